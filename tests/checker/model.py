"""Compiles the checker with the data plane's own rules, and calls it."""

import ctypes
import functools
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import hatch_build
from tests.checker.stories import NAMES, Event, Move

_HERE = Path(__file__).parent
_BPF = _HERE.parents[1] / "node-agent/bpf"


def _enum(name, path):
    body = re.search(rf"enum {name} {{(.*?)}};", path.read_text(), re.DOTALL)[1]
    return re.findall(r"\w+", re.sub(r"//.*", "", body))


*RULES, NO_RULE = _RULES = _enum("rule", _BPF / "search/decide.h")
*LIMITS, NO_LIMIT = _LIMITS = _enum("limit", _HERE / "properties.h")
PROTOCOLS = _enum("protocol", _HERE / "world.h")
_KINDS = _enum("event_kind", _HERE / "events.h")
_FINDINGS = _enum("finding", _HERE / "properties.h")
_ENDINGS = _enum("ending", _HERE / "packets.h")
MOST_HOPS = int(re.search(r"#define MOST_HOPS (\d+)", (_HERE / "packets.h").read_text())[1])


@dataclass(frozen=True)
class Bound:
    protocol: str
    nodes: int
    changes: int
    faults: int

    def __str__(self):
        return f"{self.protocol}-{self.nodes}-nodes-{self.changes}-changes-{self.faults}-faults"


@dataclass(frozen=True)
class Journey:
    # Each node that had the packet, with the last rule that it applied.
    steps: list[tuple[str, str]]
    ending: str

    def __str__(self):
        steps = [node if rule == NO_RULE else f"{node} ({_words(rule)})" for node, rule in self.steps]
        return f"{' > '.join(steps)}: {_words(self.ending)}"


@dataclass(frozen=True)
class Result:
    worlds: int
    packets: int
    longest_search: int
    counterexample: list[Move]


def _words(name):
    return name.lower().replace("_", " ")


def _struct(**fields):
    return type("Struct", (ctypes.Structure,), {"_fields_": list(fields.items())})


_int = ctypes.c_int
_Bound = _struct(protocol=_int, nodes=_int, changes=_int, faults=_int)
_Move = _struct(event=ctypes.c_ushort, meanwhile=ctypes.c_ushort, race=ctypes.c_ubyte)
_Hops = ctypes.c_ubyte * (MOST_HOPS + 1)
_Journey = _struct(ending=_int, hops=_int, nodes=_Hops, rules=_Hops)
_Result = _struct(
    finding=_int, longest=_int, length=_int, worlds=ctypes.c_long, packets=ctypes.c_long, moves=_Move * 4096
)


def _pack(event):
    return _KINDS.index(event.kind) | event.a << 8 | event.b << 10 | event.c << 12 if event else 0


def _unpack(bits):
    return Event(_KINDS[bits & 0xFF], bits >> 8 & 3, bits >> 10 & 3, bits >> 12)


def _moves_in(result):
    return [
        Move(_unpack(each.event), _unpack(each.meanwhile) if each.race else None, each.race)
        for each in result.moves[: result.length]
    ]


@functools.cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "explore.so"
        flags = ["-O2", "-shared", "-fPIC", "-Wno-sign-compare", f"-I{_BPF}"]
        subprocess.run([*hatch_build.ZIG_CC, *flags, _HERE / "explore.c", "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    library.explore.restype = ctypes.c_bool
    return library


class Model:
    """Only the latest can be used. `without` names a rule or a limit to take out."""

    def __init__(self, bound, without=None):
        self._world = ctypes.create_string_buffer(24)
        _library().prepare(
            _Bound(PROTOCOLS.index(bound.protocol), bound.nodes, bound.changes, bound.faults),
            _RULES.index(NO_RULE if without is None or without in LIMITS else without),
            _LIMITS.index(without if without in LIMITS else NO_LIMIT),
            self._world,
        )

    def explore(self, most_worlds=20_000_000):
        result = _Result()
        if not _library().explore(ctypes.c_long(most_worlds), ctypes.byref(result)):
            raise MemoryError(f"the bound has more than {most_worlds} worlds")
        return Result(result.worlds, result.packets, result.longest, _moves_in(result)[::-1])

    def possible_moves(self):
        _library().list_moves(self._world, ctypes.byref(result := _Result()))
        return _moves_in(result)

    def make(self, move):
        """Returns what the move shows, and its packet's journey if it has one."""
        raw, packed = _Journey(), _Move(_pack(move.event), _pack(move.meanwhile), move.race)
        finding = _FINDINGS[_library().make_move(self._world, packed, ctypes.byref(raw))]
        steps = [(NAMES[raw.nodes[hop]], _RULES[raw.rules[hop]]) for hop in range(raw.hops + 1)]
        return finding, Journey(steps, _ENDINGS[raw.ending]) if move.event.kind == "SEND_PACKET" else None


def tell(bound, moves, without=None):
    model, lines = Model(bound, without), ["At first a owns the slot and b stands by."]
    for move in moves:
        finding, journey = model.make(move)
        lines.append(f"- {move}" + (f"\n    {journey}" if journey else ""))
    return "\n".join([*lines, f"{_words(finding).capitalize()}."])
