"""The loaded data plane: its programs, its maps and its settings."""

import math
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np

from maglev.protocol.keys import ClusterKeys
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.loader import has_multi_buffer_xdp, load_object
from maglev_agent.bpf.objects import Map, Program, possible_cpus, u32
from maglev_agent.dataplane.commands import commands_for
from maglev_agent.dataplane.flows.store import FlowTables, line_limits, map_sizes
from maglev_agent.dataplane.keys import derive_key
from maglev_agent.dataplane.pinned.maps import PinnedMaps
from maglev_agent.dataplane.pinned.migration import Migration
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.settings import AgentSettings


class NoRoomError(Exception):
    """A map is full. The message says which."""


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

    def of_maps(self) -> dict[str, int]:
        return {
            **map_sizes(self.of_flow_tables()),
            "bytes_by_cpu": possible_cpus(),
            "tracking": math.ceil(self.tracked_flows / C.TRACKING_WAYS),
            "claims": self.claims,
            "quic_keys": self.udp_flows,
            "referrals": self.half_open_flows,
        }


class DataPlane:
    def __init__(
        self, maps: dict[str, Map], programs: dict[str, Program], pins: Pins | None, pinned: PinnedMaps
    ) -> None:
        self.maps = maps
        self.programs = programs
        self.pins = pins
        self.flows = FlowTables(maps)
        self.settings: Records = maps["settings"].view(layout.SETTINGS).reshape(())
        self.migration = Migration(pinned, maps, programs, partial(_execute, programs))

    @classmethod
    def load(cls, capacities: Capacities, pins: Pins | None = None) -> Self:
        """Loads the programs onto the pinned maps, if there are any. Nothing is attached."""
        sizes = capacities.of_maps()
        pinned = PinnedMaps(pins, sizes)
        multi_buffer = ["maglev_xdp"] if has_multi_buffer_xdp() else []
        plane = cls(
            *load_object(layout.object_path("maglev"), sizes, pinned.adopted, multi_buffer), pins, pinned
        )
        plane.flows.lines.prepare(line_limits(capacities.of_flow_tables()))
        pinned.pin_new(plane.maps)
        if pins:
            pins.pin("programs", "maglev_explain", plane.programs["maglev_explain"])
        plane.maps["tracking_size"].view(layout.WORD)[0] = plane.maps["tracking"].capacity
        if not plane.settings["epoch"]:
            plane.settings["index_key"] = secrets.randbits(64) | 1
            plane.settings["epoch"] = secrets.randbits(32) | 1
        return plane

    @classmethod
    def open(cls, pins: Pins) -> Self:
        """The running agent's data plane, for another process to look into."""
        pinned = PinnedMaps(pins, {})
        explain = Program.open_pinned(pins.state / "programs/maglev_explain")
        return cls(pinned.adopted, {"maglev_explain": explain}, pins, pinned)

    def load_tc_balancer(self) -> None:
        """Adds the programs of maglev_tc.c. Only a node with links needs them."""
        self.programs |= load_object(layout.object_path("maglev_tc"), {}, self.maps)[1]
        places = {"maglev_ingress": C.TC_INGRESS, "maglev_relay": C.TC_RELAY, "maglev_tc": C.TC_BALANCER}
        for name, place in places.items():
            self.maps["tc_hook"].put(u32(place), u32(self.programs[name].fd))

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
        return _execute(self.programs, commands)

    def command(self, kind: int, flows: Records, records: Records | None = None) -> None:
        """For the commands that need only an array of layout.FLOW_KEY, and perhaps one of layout.FLOW."""
        self.execute(commands_for(kind, flows, records))

    def explain(self, flow: Records) -> Records:
        """A layout.EXPLANATION for a layout.FLOW_KEY."""
        question = layout.record(layout.EXPLANATION, flow=flow).tobytes()
        return np.frombuffer(self.programs["maglev_explain"].run(question).frame, layout.EXPLANATION).reshape(
            ()
        )


def _execute(programs: dict[str, Program], commands: Records) -> Records:
    programs["maglev_commands"].run_in_place(commands, C.COMMANDS_PER_RUN * layout.COMMAND.itemsize)
    return commands["result"]
