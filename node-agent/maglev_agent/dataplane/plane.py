"""The loaded data plane: its programs, its maps and its settings."""

import math
import secrets
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from maglev.protocol.keys import ClusterKeys
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.loader import has_multi_buffer_xdp, load_object
from maglev_agent.bpf.objects import Map, Program, possible_cpus, u32
from maglev_agent.dataplane.flows import FlowTables, line_limits, map_sizes
from maglev_agent.dataplane.keys import derive_key
from maglev_agent.dataplane.lines import Lines
from maglev_agent.dataplane.migration import Succession, pinned_version, plan_succession
from maglev_agent.dataplane.pins import Pins
from maglev_agent.settings import AgentSettings

# The clock of bpf_ktime_get_coarse_ns, which Python has no name for.
_CLOCK_MONOTONIC_COARSE = 6
# As in bpf/state/maps.h and capture/hook.c.
_AFTER_CAPTURE = 1


def now_nanoseconds() -> int:
    return time.clock_gettime_ns(_CLOCK_MONOTONIC_COARSE)


def now_seconds() -> int:
    return now_nanoseconds() // 10**9


@dataclass(frozen=True, kw_only=True)
class Capacities:
    tcp_flows: int
    udp_flows: int
    half_open_flows: int
    tracked_flows: int
    claims: int

    @classmethod
    def of(cls, settings: AgentSettings) -> Self:
        return cls(**{field.name: getattr(settings, field.name) for field in fields(cls)})

    def of_flow_tables(self) -> dict[str, int]:
        return {
            "tcp": self.tcp_flows,
            "udp": self.udp_flows,
            "half_open": self.half_open_flows,
            "brief": self.half_open_flows,
        }

    def of_maps(self, state_version: int) -> dict[str, int]:
        return {
            **map_sizes(self.of_flow_tables(), state_version),
            "bytes_by_cpu": possible_cpus(),
            "tracking": math.ceil(self.tracked_flows / C.TRACKING_WAYS),
            "claims": self.claims,
            "quic_keys": self.udp_flows,
            "referrals": self.half_open_flows,
        }


class DataPlane:
    def __init__(
        self, maps: dict[str, Map], programs: dict[str, Program], pins: Pins | None, succession: Succession
    ) -> None:
        self.maps = maps
        self.programs = programs
        self.pins = pins
        self.state_version = succession.version
        self.flows = FlowTables(maps, succession.version)
        self.settings: Records = maps["settings"].view(layout.SETTINGS).reshape(())
        # Whether no earlier agent has had these maps.
        self.is_new = not self.settings["epoch"]
        self._succession = succession

    @classmethod
    def load(cls, capacities: Capacities, pins: Pins | None = None, state_version: int | None = None) -> Self:
        """Loads the programs onto the pinned maps, if there are any. Nothing is attached.

        With no `state_version`, pinned flows keep theirs, and new maps get the latest.
        """
        sizes = {version: capacities.of_maps(version) for version in layout.STATE_VERSIONS}
        pinned = pins.open_maps("maps") if pins else {}
        succession = plan_succession(pinned, state_version or pinned_version(pinned), sizes)
        loaded = load_object(
            layout.object_path("maglev", succession.version),
            sizes[succession.version],
            succession.adopted | succession.moved,
            ["maglev_xdp"] if has_multi_buffer_xdp() else [],
            succession.constants,
        )
        plane = cls(*loaded, pins, succession)
        if lines := plane.flows.lines:
            lines.prepare(line_limits(capacities.of_flow_tables()), may_have_spilled=bool(pinned))
        if succession.moved:
            plane._set_migration(C.MIGRATION_COPYING)
        if pins:
            succession.pin_new_maps(plane.maps, pins)
            pins.pin("programs", "maglev_explain", plane.programs["maglev_explain"])
        plane.settings["tracking_buckets"] = plane.maps["tracking"].capacity
        if not plane.settings["epoch"]:
            plane.settings["index_key"] = secrets.randbits(64) | 1
            plane.settings["epoch"] = secrets.randbits(32) | 1
        return plane

    @classmethod
    def open(cls, pins: Pins) -> Self:
        """The running agent's data plane, for another process to look into."""
        pinned = pins.open_maps("maps")
        succession = plan_succession(pinned, pinned_version(pinned), {})
        explain = Program.open_pinned(pins.state / "programs/maglev_explain")
        return cls(pinned | succession.adopted, {"maglev_explain": explain}, pins, succession)

    def load_tc_balancer(self) -> None:
        """Adds `maglev_tc` to the programs. Only a node with links needs it."""
        path = layout.object_path("maglev_tc", self.state_version)
        self.programs |= load_object(path, {}, self.maps, constants=self._succession.constants)[1]
        self.maps["tc_hook"].put(u32(_AFTER_CAPTURE), u32(self.programs["maglev_ingress"].fd))

    @property
    def is_migrating(self) -> bool:
        """Until it is False, the flow tables and the claims are not whole."""
        return bool(self._succession.moved)

    def migrate(self) -> Iterator[int]:
        """Moves flows and claims, and yields how many for each batch. No hook may have older programs."""
        self._set_migration(C.MIGRATION_MOVING)
        # The replies come last, when those that moved with their flows are gone.
        for name, outgoing in sorted(self._succession.moved.items(), key=lambda each: "replies" in each[0]):
            for keys in _flow_keys_in(name, outgoing):
                self.command(C.COMMAND_MIGRATE_REPLY if "replies" in name else C.COMMAND_MIGRATE, keys)
                yield len(keys)
        self._set_migration(C.MIGRATION_OVER)
        if self.pins:
            self._succession.unpin_outgoing(self.pins)

    def _set_migration(self, step: int) -> None:
        self.maps["migration"].view(layout.WORD)[0] = step

    def hashes_with(self, keys: ClusterKeys) -> bool:
        return bool((self.settings["hash_key"] == derive_key(keys)["hash"]).all())

    def keep_hash_key_as_former(self) -> None:
        self._other_keys()["former_hash"] = self.settings["hash_key"]

    def use_keys(self, keys: ClusterKeys) -> None:
        if keys.other:
            # Sorted, so that neither moves when the two change places.
            both = sorted(keys.accepted, key=lambda each: each.id)
            self._other_keys()["accepted"] = np.array([derive_key(each) for each in both])
        own = derive_key(keys)
        self.settings["token_key"], self.settings["probe_token"] = own["token"], own["probe"]
        self.settings["hash_key"] = own["hash"]
        if not keys.other:
            self._other_keys()["accepted"] = np.zeros(2, layout.KEY)

    def _other_keys(self) -> Records:
        return self.maps["other_keys"].view(layout.OTHER_KEYS).reshape(())

    def use_macs(self, macs: Iterable[bytes]) -> None:
        """With more than fit, no frame is turned away for its destination."""
        distinct = [int.from_bytes(mac, "little") for mac in dict.fromkeys(macs)]
        listed = distinct if len(distinct) <= C.OWN_MACS else []
        self.settings["own_macs"] = listed + [0] * (C.OWN_MACS - len(listed))

    def counters(self) -> dict[str, int]:
        """Packets by outcome, since the maps were made."""
        totals = self.maps["counters"].get_per_cpu(u32(0), layout.WORD).sum(axis=0).tolist()
        return {name: totals[number] for number, name in layout.OUTCOMES.items() if number != C.PASS_NOT_OURS}

    def execute(self, commands: Records) -> Records:
        """Applies an array of layout.COMMAND, and returns each one's result."""
        self.programs["maglev_commands"].run_in_place(commands, C.COMMANDS_PER_RUN * layout.COMMAND.itemsize)
        return commands["result"]

    def command(self, kind: int, flows: Records) -> None:
        """For the commands that need only an array of layout.FLOW_KEY."""
        commands = np.zeros(len(flows), layout.COMMAND)
        commands["kind"] = kind
        commands["flow"].view(f"V{layout.FLOW_KEY.itemsize}")[:] = flows.view(f"V{layout.FLOW_KEY.itemsize}")
        self.execute(commands)

    def explain(self, flow: Records) -> Records:
        """A layout.EXPLANATION for a layout.FLOW_KEY."""
        question = layout.record(layout.EXPLANATION, flow=flow).tobytes()
        return np.frombuffer(self.programs["maglev_explain"].run(question).frame, layout.EXPLANATION).reshape(
            ()
        )


def _flow_keys_in(name: str, outgoing: Map) -> Iterator[Records]:
    if "lines" in name:
        yield from (keys for _, keys, _ in Lines(outgoing).batches())
        return
    for keys, values in outgoing.batches(layout.FLOW_KEY, np.dtype(f"V{outgoing.info.value_size}")):
        yield _client_sides(keys, values.view(layout.REPLY)) if "replies" in name else keys


def _client_sides(pod_sides: Records, replies: Records) -> Records:
    keys = pod_sides.copy()
    keys["server"], keys["server_port"], keys["client_port"] = (
        replies["vip"],
        replies["port"],
        replies["client_port"],
    )
    return keys
