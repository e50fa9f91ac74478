"""Decides which nodes a frontend asks for a flow that no table and no claim leads to."""

from collections.abc import Set

from maglev.api.backendset import BackendSet, BackendState
from maglev.api.options import Forwarding
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.nodes import Nodes

# A frontend keeps the tables of its last two generations. Flows that began under others may be anywhere.
TOO_MANY_UNCONFIRMED = 2


class NodesToAsk:
    """The other nodes that have a service's backends, the likeliest to hold an unclaimed flow first."""

    def __init__(self, spec: BackendSet, nodes: Nodes, laggards: Set[str], unconfirmed: int) -> None:
        self.unconfirmed = unconfirmed
        backends = () if spec.forwarding is Forwarding.NAT else spec.backends
        names = {backend.node or "" for backend in backends} & nodes.peers.keys()
        # No table leads to these backends, so only this list can.
        without_slots = {backend.node for backend in backends if backend.state is not BackendState.ACTIVE}
        listed = sorted(names, key=lambda name: (name not in laggards, name not in without_slots, name))
        numbers = [nodes.peers[name].number for name in listed[: C.LISTED_HOLDERS]]
        self._numbers = numbers + [C.THIS_NODE] * (C.LISTED_HOLDERS - len(numbers))
        self._to_ask = min(
            len(numbers), len(names if unconfirmed >= TOO_MANY_UNCONFIRMED else names & laggards)
        )

    def write_into(self, frontend: Records) -> None:
        frontend["holders"], frontend["holders_to_ask"] = self._numbers, self._to_ask
