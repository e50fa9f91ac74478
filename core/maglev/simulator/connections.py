"""The open connections, and the way of their packets: ingress node, tracking, claims, holder."""

import numpy as np
from numpy.typing import NDArray

from maglev.api.options import Tracking
from maglev.simulator.choosing import Chooser
from maglev.simulator.cluster import Cluster, NumberedTable
from maglev.simulator.scenario import Scenario
from maglev.simulator.workload import Hashes, Times
from maglev.tables.handoff import NOBODY, Integers, claim_nodes, slot_of

Mask = NDArray[np.bool_]
Records = NDArray[np.void]

_CONNECTION = np.dtype(
    [
        ("end", np.float64),
        ("slot", np.int32),
        # What the router hashes to pick an ingress node.
        ("path", np.uint16),
        ("backend", np.int16),
        ("holder", np.int16),
        # The ingress node with an entry for it, and the backend in that entry.
        ("tracked_at", np.int16),
        ("tracked_to", np.int16),
        # The nodes that have its claim.
        ("first_claim", np.int16),
        ("second_claim", np.int16),
    ],
    align=True,
)


class Connections:
    def __init__(self, scenario: Scenario, cluster: Cluster, random: np.random.Generator) -> None:
        self._scenario = scenario
        self._cluster = cluster
        self._chooser = Chooser(scenario.algorithm, scenario.nodes, random)
        self._tracks_all = scenario.algorithm.chooses_per_flow or scenario.tracking is Tracking.FULL
        self.open: Records = np.empty(0, _CONNECTION)
        self.started = self.broken = self.lost = self.delayed = 0

    def start(self, hashes: Hashes, ends: Times) -> None:
        table, is_up = self._cluster.table, self._cluster.is_up
        new = np.empty(len(hashes), _CONNECTION)
        new["end"], new["path"] = ends, hashes >> np.uint64(48)
        new["slot"] = slot_of(hashes.astype(np.uint32), len(table.owner))
        ingress, backends = self._ingress_of(new), table.usable_owner(new["slot"], is_up)
        if self._scenario.algorithm.chooses_per_flow:
            tracked = self.open.compress(self.open["tracked_at"] != NOBODY)
            chosen = self._chooser.choose(table, ingress, tracked["tracked_at"], tracked["tracked_to"])
            backends = np.where(is_up[table.node_of[chosen]], chosen, backends)
        new["backend"] = new["tracked_to"] = backends
        new["holder"] = table.node_of[backends]
        new["tracked_at"] = np.where(self._is_recorded(new["slot"]), ingress, NOBODY)
        # While every backend's node is down, none can open.
        new = new.compress(is_up[new["holder"]])
        self._claim(new)
        self.open = np.concatenate((self.open, new))
        self.started += len(new)

    def close_until(self, now: float) -> None:
        self._remove(self.open["end"] < now)

    def lose_backend(self, backend: int) -> None:
        self.lost += self._remove(self.open["backend"] == backend)

    def lose_node(self, node: int) -> None:
        self.lost += self._remove(self.open["holder"] == node)
        for field in ("tracked_at", "first_claim", "second_claim"):
            self.open[field][self.open[field] == node] = NOBODY

    def send_packets(self, former: NumberedTable) -> None:
        """Each sends a packet before any holder has reacted to the last event, and again afterwards."""
        sent_to = self._balance(self.open)
        astray = np.flatnonzero(sent_to != self.open["holder"])
        if self._scenario.handoff:
            late = astray[~self._is_handed_off(self.open.take(astray), sent_to[astray], former)]
            self._claim(self.open)
            astray = late[~self._is_handed_off(self.open.take(late), sent_to[late], former)]
            self.delayed += len(late) - len(astray)
        if len(astray):
            self.open = np.delete(self.open, astray)
            self.broken += len(astray)

    def _ingress_of(self, connections: Records) -> Integers:
        """Plain ECMP: when the number of next hops changes, nearly every flow moves."""
        next_hops = np.flatnonzero(self._cluster.is_up)
        return np.take(next_hops, connections["path"].astype(np.intp) % len(next_hops))

    def _is_recorded(self, slots: Integers) -> Mask:
        if self._tracks_all or self._scenario.tracking is Tracking.NONE:
            return np.full(len(slots), self._tracks_all)
        return self._cluster.table.unsafe.take(slots)

    def _balance(self, connections: Records) -> Integers:
        """The node that each ingress node sends to. Entries that serve no purpose any more are dropped."""
        table, is_up = self._cluster.table, self._cluster.is_up
        slots, entry = connections["slot"].astype(np.intp), connections["tracked_to"]
        ingress = self._ingress_of(connections)
        is_known = (connections["tracked_at"] == ingress) & is_up[table.node_of].take(entry)
        backends = np.where(is_known, entry, table.usable_owner(slots, is_up))
        is_kept = self._is_recorded(slots) | (is_known & (backends != table.owner.take(slots)))
        connections["tracked_at"], connections["tracked_to"] = np.where(is_kept, ingress, NOBODY), backends
        return table.node_of.take(backends)

    def _is_handed_off(self, connections: Records, sent_to: Integers, former: NumberedTable) -> Mask:
        """A node that does not know a flow asks the slot's owner, and then its former owner."""
        table, slots = self._cluster.table, connections["slot"]
        asked = sent_to, table.node_of[table.usable_owner(slots, self._cluster.is_up)], former.node[slots]
        knowing = connections["holder"], connections["first_claim"], connections["second_claim"]
        return np.asarray(np.logical_or.reduce([node == knower for node in asked for knower in knowing]))

    def _claim(self, connections: Records) -> None:
        table = self._cluster.table
        connections["first_claim"] = connections["second_claim"] = NOBODY
        if self._scenario.handoff:
            misplaced = np.flatnonzero(table.node.take(connections["slot"]) != connections["holder"])
            slots, sizes = connections["slot"][misplaced], np.full(len(misplaced), len(table.owner))
            first, second = claim_nodes(slots, sizes, table, self._cluster.is_up)
            connections["first_claim"][misplaced], connections["second_claim"][misplaced] = first, second

    def _remove(self, gone: Mask) -> int:
        self.open = self.open.compress(~gone)
        return int(gone.sum())
