"""Writes established TCP flows into a node's flow table, as if clients had opened them."""

import numpy as np

from maglev.api.backendset import BackendSet
from maglev.api.options import Protocol
from maglev.tables import build_frontends
from maglev.tables.handoff import slot_of
from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_nanoseconds, now_seconds
from maglev_agent.bpf.loader import has_multi_buffer_xdp, load_object
from maglev_agent.dataplane.flows.store import set_births
from maglev_agent.dataplane.keys import flow_hashes
from maglev_agent.dataplane.tables.targets import frontend_of_target
from maglev_agent.services.entries import key_of
from tests.lab.harness.node import Node

FIRST_CLIENT = 0x64400000
_AGE_NANOSECONDS = 10 * 10**9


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

    commands = np.zeros(count, layout.COMMAND)
    commands["kind"], commands["flow"], flows = layout.C.COMMAND_COPY_LASTING, keys, commands["record"]
    flows["target"], flows["target_serial"] = numbers, targets["serial"][numbers]
    flows["pod_port"], flows["client_port"], flows["seen"] = targets["port"][numbers], 40000, now_seconds()
    flows["flags"] = layout.C.FLOW_ESTABLISHED | layout.C.FLOW_ANSWERED
    set_births(flows, np.array(now_nanoseconds() - _AGE_NANOSECONDS))
    # The node's map of tail calls takes only programs that are like its own.
    multi_buffer = ["maglev_xdp"] if has_multi_buffer_xdp() else []
    plane.programs |= load_object(layout.object_path("maglev"), {}, plane.maps, multi_buffer)[1]
    plane.execute(commands)
