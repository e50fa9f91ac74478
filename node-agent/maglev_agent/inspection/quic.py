"""What this node's maps have of one service's QUIC connections."""

import asyncio
from collections.abc import Sequence

import numpy as np

from maglev.api.backendset import BackendSet
from maglev.api.options import Protocol
from maglev.protocol.inspection import Flow
from maglev_agent.bpf import layout
from maglev_agent.dataplane.flows.quic import read_keys, slice_in
from maglev_agent.dataplane.plane import DataPlane


async def with_quic_keys(flows: Sequence[Flow], spec: BackendSet, plane: DataPlane) -> list[Flow]:
    """Gives each flow the key that its client was the last to use."""
    slices = {
        (flow.client, flow.client_port, flow.address, flow.port): quic
        for flow in flows
        if (quic := spec.quic_at(flow.port, flow.protocol))
    }
    clients = np.array([layout.pack_address(each[0]) for each in slices], "S16")
    ports, found = [each[1] for each in slices], {}
    for keys, connections in read_keys(plane.maps) if slices else ():
        may_match = np.isin(connections["client_port"], ports)
        may_match &= np.isin(np.frombuffer(connections["client"].tobytes(), "S16"), clients)
        for key, connection in zip(keys[may_match], connections[may_match], strict=True):
            name = (
                *(layout.unpack_address(connection["client"]), int(connection["client_port"])),
                *(layout.unpack_address(key["server"]), int(key["server_port"])),
            )
            if name in slices:
                found[(*name, Protocol.UDP)] = slice_in(key, slices[name]).hex()
        await asyncio.sleep(0)
    return [
        flow.model_copy(update={"quic_key": quic_key})
        if (quic_key := found.get((flow.client, flow.client_port, flow.address, flow.port, flow.protocol)))
        else flow
        for flow in flows
    ]
