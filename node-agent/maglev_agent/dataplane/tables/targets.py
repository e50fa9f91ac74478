"""The backends that this node delivers to. A target lasts as long as its pod, not its place in a set."""

import secrets
import time
from collections import deque

import numpy as np
import xxhash

from maglev.api.options import Protocol
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.bpf.objects import SyncedMap, u32
from maglev_agent.dataplane.plane import DataPlane, NoRoomError
from maglev_agent.dataplane.tables.frontends import FrontendKey

# The `pod` of a target that is not a pod of this node.
NO_POD = 0
# As in `find_target` in bpf/lookup/tables.h.
_CLOSED = 1 << 31
_ANY_PORT = 0xFFFF


def pod_tag(uid: str) -> int:
    return xxhash.xxh3_64_intdigest(uid.encode()) | 1


def frontend_of_target(target: layout.Records) -> FrontendKey:
    """A retired target keeps its key."""
    key = target["key"]
    return FrontendKey(key["vip"].tobytes(), int(key["port"]), int(key["protocol"]))


def _filter_positions(target: layout.Records) -> list[int]:
    """As in `is_in_pod_filter` in bpf/holder/unbalanced.h."""
    address, port = target["address"].tobytes(), int(target["port"])
    high, low = int.from_bytes(address[:8], "little"), int.from_bytes(address[8:], "little")
    position = (high ^ low ^ low >> 32) * 0x9E3779B97F4A7C15 % 2**64 >> 48
    may_be_range = port == int(target["key"]["port"])
    return [position ^ each for each in {0, port, _ANY_PORT * may_be_range}]


class Targets:
    """Adopts the targets that the maps have."""

    def __init__(self, plane: DataPlane) -> None:
        self.records = plane.maps["targets"].view(layout.TARGET)
        self.handshakes = plane.maps["handshakes"].view(layout.HANDSHAKES)
        self._bytes_by_cpu = plane.maps["bytes_by_cpu"].view(layout.WORD).reshape(-1, C.TARGETS_PER_CPU)
        self._numbers = SyncedMap(plane.maps["target_numbers"])
        # The targets' numbers, by frontend and backend id.
        self.by_frontend: dict[FrontendKey, dict[int, int]] = {}
        self.frontend_of: dict[int, FrontendKey] = {}
        # The targets of this node's own pods: their numbers by pod, and their addresses by number.
        self.by_pod: dict[int, set[int]] = {}
        self.local: dict[int, tuple[str, Protocol, int]] = {}
        # For some of those, the ports that flows from before an edit may use, and when each was last noted.
        self.former_ports: dict[int, dict[int, float]] = {}
        # The frontends that have lost a target since the node's pods last changed.
        self.lost_a_target: set[FrontendKey] = set()
        # Those whose targets have changed in any way, until the firewall has been told.
        self.touched: set[FrontendKey] = set()
        # Goes up whenever a target is added, changed or retired.
        self.revision = 0

        for number in np.flatnonzero(self.records["serial"]).tolist():
            self._note(number)
        keys = {self.records["key"][number].tobytes() for number in self.frontend_of}
        self._numbers.replace({key: value for key, value in self._numbers.entries.items() if key in keys})
        self._filter = plane.maps["pod_filter"].view(np.dtype("<u2"))
        positions = [each for number in self.frontend_of for each in _filter_positions(self.records[number])]
        self._filter[:] = np.bincount(np.array(positions, np.int64), minlength=len(self._filter))
        self._free: deque[int] = deque()
        self._never_used = max(self.frontend_of, default=-1) + 1
        self._free.extend(number for number in range(self._never_used) if number not in self.frontend_of)

    @property
    def in_use(self) -> layout.Records:
        """The part of the array that has ever held a target."""
        return self.records[: self._never_used]

    def bytes_sent(self) -> layout.Records:
        """Both ways, for each target of `in_use`."""
        sent: layout.Records = self.in_use["bytes"].copy()
        sent[: C.TARGETS_PER_CPU] += self._bytes_by_cpu[:, : len(sent)].sum(axis=0)
        return sent

    def snapshot(self) -> layout.Records:
        """A copy of `in_use`, with all of each target's bytes."""
        records = self.in_use.copy()
        records["bytes"] = self.bytes_sent()
        return records

    def require_room(self, count: int) -> None:
        if count > (free := C.TARGETS - len(self.frontend_of)):
            raise NoRoomError(f"it needs {count} more local targets, and this node has room for {free}")

    def ensure(
        self, frontend: FrontendKey, backend: int, *, address: str, port: int, node: int, pod: int
    ) -> int:
        """Returns the target's number. It takes no new flow until `admit_new_flows` says so."""
        packed = layout.pack_address(address)
        number = self.by_frontend.get(frontend, {}).get(backend)
        if number is not None:
            target = self.records[number]
            if (target["address"].tobytes(), target["pod"]) == (packed, pod):
                if (target["port"], target["node"]) != (port, node):
                    # Open flows keep the port that they began with.
                    self.note_former_port(number, int(target["port"]))
                    before = _filter_positions(target)
                    target["port"], target["node"] = port, node
                    self._filter[_filter_positions(target)] += 1
                    self._filter[before] -= 1
                    self._note(number)
                return number
            self.retire(number)

        number = self._take_number()
        key = layout.record(
            layout.TARGET_KEY,
            vip=frontend.address,
            port=frontend.port,
            protocol=frontend.protocol,
            backend=backend,
        )
        self.records[number] = layout.record(
            layout.TARGET, key=key, address=packed, port=port, node=node, pod=pod
        )
        self.handshakes[number] = 0
        self._bytes_by_cpu[:, number : number + 1] = 0
        self._filter[_filter_positions(self.records[number])] += 1
        self.records["serial"][number] = secrets.randbits(32) | 1
        self._note(number)
        return number

    def admit_new_flows(self, number: int, *, admits: bool) -> None:
        """If it does not, the data plane prefers another backend to it, whichever the sender chose."""
        self._numbers.put(self.records["key"][number].tobytes(), u32(number | _CLOSED * (not admits)))

    def note_former_port(self, number: int, port: int) -> None:
        if number in self.local:
            ports = self.former_ports.setdefault(number, {})
            if port not in ports:
                self.touched.add(self.frontend_of[number])
            ports[port] = time.monotonic()

    def forget_former_ports(self, *, noted_before: float) -> None:
        for number, ports in list(self.former_ports.items()):
            for port in [port for port, noted in ports.items() if noted < noted_before]:
                del ports[port]
                self.touched.add(self.frontend_of[number])
            if not ports:
                del self.former_ports[number]

    def _note(self, number: int) -> None:
        target = self.records[number]
        frontend = frontend_of_target(target)
        self.by_frontend.setdefault(frontend, {})[int(target["key"]["backend"])] = number
        self.frontend_of[number] = frontend
        self.touched.add(frontend)
        if target["pod"] != NO_POD:
            self.by_pod.setdefault(int(target["pod"]), set()).add(number)
            address = layout.unpack_address(target["address"])
            self.local[number] = (address, layout.PROTOCOLS[frontend.protocol], int(target["port"]))
        self.revision += 1

    def retire(self, number: int) -> None:
        """From the next packet on, the target's flows are dead."""
        target = self.records[number]
        target["serial"] = 0
        self._filter[_filter_positions(target)] -= 1
        self._numbers.discard(target["key"].tobytes())
        frontend = self.frontend_of.pop(number)
        self.lost_a_target.add(frontend)
        self.touched.add(frontend)
        del self.by_frontend[frontend][int(target["key"]["backend"])]
        if not self.by_frontend[frontend]:
            del self.by_frontend[frontend]
        self.former_ports.pop(number, None)
        if self.local.pop(number, None):
            self.by_pod[int(target["pod"])].remove(number)
            if not self.by_pod[int(target["pod"])]:
                del self.by_pod[int(target["pod"])]
        self._free.append(number)
        self.revision += 1

    def retire_frontend(self, frontend: FrontendKey) -> None:
        for number in list(self.by_frontend.get(frontend, {}).values()):
            self.retire(number)

    def _take_number(self) -> int:
        if self._free:
            return self._free.popleft()
        if self._never_used == C.TARGETS - 1:
            raise NoRoomError(
                f"this node delivers to {self._never_used} pairs of backend and frontend already"
            )
        self._never_used += 1
        return self._never_used - 1
