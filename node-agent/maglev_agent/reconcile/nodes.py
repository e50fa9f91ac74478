"""Keeps the map of nodes in line with the roster, the services' outside hosts, and the host's routes."""

from collections import Counter
from collections.abc import Set

from maglev.api.options import Forwarding
from maglev.base.counting import recount
from maglev.protocol.roster import Roster
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.wanted import PublishedSet, Wanted
from maglev_agent.host.client_links import Layer2Pools
from maglev_agent.host.network import HostNetwork
from maglev_agent.services.registry import Services
from maglev_agent.services.surroundings import Surroundings, may_prefer_near


class NodeReconciler:
    def __init__(self, plane: DataPlane, services: Services, network: HostNetwork) -> None:
        self._plane = plane
        self._services = services
        self._network = network
        # What the map was last written from.
        self._roster: Roster | None = None
        self._outside_hosts: Counter[str] = Counter()
        self._routes: object = None

    def update(self, wanted: Wanted, changed: Set[str]) -> set[str] | None:
        """Returns the services whose entries change with the nodes, or None if nothing changed."""
        is_same_roster = wanted.roster is self._roster or wanted.roster == self._roster
        if not self._recount_outside_hosts(wanted, changed) and is_same_roster:
            return None
        nodes, before = self._services.nodes, self._services.nodes.numbers
        nodes.update(wanted.roster, self._outside_hosts)
        self._roster, self._routes = wanted.roster, None
        self._network.want(nodes.own_addresses, nodes.destinations)
        self._network.want_layer2(Layer2Pools.of(wanted.roster, nodes.own_name))
        renumbered = {name for name, _ in before.nodes.items() ^ nodes.numbers.nodes.items()}
        surroundings = Surroundings.of(wanted.roster, nodes.own_name)
        has_moved, self._services.surroundings = surroundings != self._services.surroundings, surroundings
        return {
            key
            for key, published in (wanted.sets.items() if renumbered or has_moved else ())
            if (has_moved and may_prefer_near(published.spec))
            or any(backend.node in renumbered for backend in published.spec.backends)
        }

    def route(self) -> None:
        next_hops, uplinks = self._network.next_hops, self._network.uplinks
        if (next_hops, uplinks) == self._routes:
            return
        self._services.nodes.route(next_hops, uplinks)
        # A restarted agent knows no uplink at first, which must not undo what the last one found.
        if uplinks:
            self._plane.settings["pass_tagged_frames"] = any(uplink.carries_vlans for uplink in uplinks)
            self._plane.use_macs(uplink.mac for uplink in uplinks)
        self._routes = (dict(next_hops), uplinks)

    def _recount_outside_hosts(self, wanted: Wanted, changed: Set[str]) -> bool:
        """Returns whether any came or went."""
        gone: list[str] = []
        come: list[str] = []
        for key in changed:
            service = self._services.record(key)
            if key not in wanted.unreadable:
                gone += service.outside_hosts
                service.outside_hosts = _outside_hosts_of(wanted.sets.get(key))
                come += service.outside_hosts
        return bool(recount(self._outside_hosts, gone, come))


def _outside_hosts_of(published: PublishedSet | None) -> frozenset[str]:
    if published is None or published.spec.forwarding is Forwarding.NAT:
        return frozenset()
    outside = (backend for backend in published.spec.backends if backend.node is None)
    return frozenset(address for backend in outside for address in backend.addresses)
