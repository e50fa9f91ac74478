"""Which other nodes count as dead when this node decides what to announce."""

from typing import NamedTuple

import numpy as np

from maglev_agent.dataplane.nodes import Nodes
from maglev_agent.health.liveness import Liveness


class MissingNodes(NamedTuple):
    """By their names."""

    # This node announces in their place.
    down: set[str]
    # They have not answered a probe since they became known, so they may be dead or alive.
    unconfirmed: set[str]
    # They do not answer probes. A node that answers again stays `down` for a while longer.
    unreachable: set[str]


class Reachability:
    def __init__(self, nodes: Nodes, liveness: Liveness) -> None:
        self._nodes = nodes
        self._liveness = liveness
        # Until this agent finds a node unreachable, the marks in the map are those of the agent before it.
        self._has_marked_a_node = False

    def is_cut_off(self) -> bool:
        return 0 < len(self._liveness.unreachable) == len(self._nodes.peers)

    def fingerprint(self) -> object:
        """Changes whenever a node joins, leaves, goes down, comes up, or answers for the first time."""
        peers = self._nodes.peers
        records = self._nodes.records[: max((peer.number for peer in peers.values()), default=0) + 1]
        return peers, self._unreachable(), records["down"].tobytes(), np.count_nonzero(records["answered"])

    def missing(self, *, is_isolated: bool) -> MissingNodes:
        """`is_isolated` is the operator's finding that no other node reaches this one."""
        peers, unreachable = self._nodes.peers, self._unreachable()
        is_down, answered = self._nodes.records["down"], self._nodes.records["answered"]
        down = {name for name, peer in peers.items() if is_down[peer.number]}
        if len(down) == len(peers) and self._has_marked_a_node:
            # All seem down, so it was this node's own link that failed. Each counts as soon as it answers.
            down = unreachable
        self._has_marked_a_node |= bool(unreachable)
        if is_isolated:
            # This node's probes prove nothing, so it goes by what Kubernetes says of the others.
            return MissingNodes({name for name, peer in peers.items() if not peer.ready}, set(), unreachable)
        unconfirmed = {name for name, peer in peers.items() if not answered[peer.number]}
        return MissingNodes(down, unconfirmed, unreachable)

    def _unreachable(self) -> set[str]:
        return {peer.name for peer in self._liveness.unreachable}
