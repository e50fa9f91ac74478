"""Writes established TCP flows into a node's flow table, as if clients had opened them."""

import numpy as np

from maglev.api.backendset import BackendSet
from maglev.api.options import Protocol
from maglev.tables import build_frontends
from maglev.tables.handoff import slot_of
from maglev_agent.bpf import layout, libbpf
from maglev_agent.bpf.layout import Records
from maglev_agent.bpf.loader import has_multi_buffer_xdp, load_object
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.keys import flow_hashes
from maglev_agent.dataplane.plane import DataPlane, now_nanoseconds, now_seconds
from maglev_agent.dataplane.tables import key_of
from maglev_agent.dataplane.targets import frontend_of_target
from tests.lab.harness.node import Node

FIRST_CLIENT = 0x64400000
_HASH = 1


def hold_flows(node: Node, backend_set: BackendSet, count: int) -> None:
    """Each flow is where its slot says, so none has a claim yet."""
    plane = node.data_plane()
    targets = plane.maps["targets"].view(layout.TARGET)
    frontend = next(each for each in build_frontends(backend_set) if each.protocol is Protocol.TCP)
    number_of = {
        int(targets["key"]["backend"][each]): each
        for each in np.flatnonzero(targets["serial"])
        if frontend_of_target(targets[each]) == key_of(frontend)
    }
    target_at_slot = np.array([number_of.get(each.backend.id, -1) for each in frontend.targets])[
        frontend.table.slots
    ]

    draws = int(1.2 * count / np.mean(target_at_slot >= 0))
    clients = np.tile(np.frombuffer(layout.pack_address("0.0.0.0"), ">u4"), (draws, 1))
    clients[:, 3] = FIRST_CLIENT + np.arange(draws)
    keys = np.zeros(draws, layout.FLOW_KEY)
    keys["client"] = np.frombuffer(clients.tobytes(), keys.dtype["client"])
    keys["server"] = layout.pack_address(frontend.address)
    keys["client_port"], keys["server_port"] = 40000, frontend.port
    keys["protocol"] = layout.PROTOCOL_NUMBERS[Protocol.TCP]
    hashes = flow_hashes(plane.settings["hash_key"], keys)
    numbers = target_at_slot[slot_of(hashes, len(target_at_slot))]
    chosen = np.flatnonzero(numbers >= 0)[:count]
    keys, numbers = keys[chosen], numbers[chosen]

    flows = np.zeros(count, layout.FLOW)
    flows["pod"], flows["pod_port"] = targets["address"][numbers], targets["port"][numbers]
    flows["target"], flows["target_serial"] = numbers, targets["serial"][numbers]
    flows["born"], flows["seen"], flows["client_port"] = now_nanoseconds(), now_seconds(), 40000
    flows["flags"] = layout.C.FLOW_ESTABLISHED | layout.C.FLOW_ANSWERED
    _migrate_into(plane, keys, flows)


def _migrate_into(plane: DataPlane, keys: Records, flows: Records) -> None:
    """The programs store the flows themselves, in whichever form the node has, as if from version 2."""
    sizes = (layout.FLOW_KEY.itemsize, layout.FLOW.itemsize, len(keys))
    source = Map(libbpf.call("bpf_map_create", _HASH, b"flows", *sizes, None))
    source.put_all(keys, flows)
    maps, programs = load_object(
        layout.object_path("maglev", plane.state_version),
        {},
        plane.maps | {"outgoing_tcp_flows": source},
        # The node's map of tail calls takes only programs that are like its own.
        ["maglev_xdp"] if has_multi_buffer_xdp() else [],
        constants={"has_outgoing_maps": True, "outgoing_versions": 2 << 8 * layout.C.TABLE_TCP},
    )
    maps["migration"].view(layout.WORD)[0] = layout.C.MIGRATION_COPYING
    plane.programs |= programs
    plane.command(layout.C.COMMAND_MIGRATE, keys)
