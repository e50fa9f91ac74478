"""Brings the node in line with each new view. A round takes time for what changed, and not for the rest."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping

from maglev.api.backendset import BackendSet
from maglev.api.options import Algorithm, Forwarding, Protocol
from maglev.base.counting import recount
from maglev.base.waiting import until_next_interval, wait_at_most
from maglev.protocol.roster import Roster
from maglev.tables import build_frontends
from maglev_agent.attach.attachments import Attachments
from maglev_agent.dataplane.nodes import NO_NODE
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.latest import Latest
from maglev_agent.desired.snapshots import changed_keys
from maglev_agent.desired.wanted import PublishedSet, Wanted
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.host.ruleset import Kind, Ruleset
from maglev_agent.reconcile.digest import ViewDigest
from maglev_agent.reconcile.listings import Listings
from maglev_agent.reconcile.programmer import Programmer
from maglev_agent.services.registry import Services

log = logging.getLogger(__name__)

RETRY_SECONDS = 3.0
UPKEEP_SECONDS = 3.0
# How long an attached agent waits for its neighbours before it calls itself ready without some.
NEIGHBOUR_SECONDS = 3.0
# Up to here a table takes a few milliseconds, and a thread would only add to that.
QUICK_SLOTS, QUICK_BACKENDS = 100_000, 500


class Reconciler:
    def __init__(
        self,
        latest: Latest,
        plane: DataPlane,
        services: Services,
        network: HostNetwork,
        firewall: Firewall,
        attachments: Attachments,
        on_change: Callable[[str | None], None],
        on_view: Callable[[], None],
    ) -> None:
        """`on_change` is told of each service that changed, and with None of nodes or targets that did.

        `on_view` is called when the maps have come in line with a later view of the cluster.
        """
        self._latest = latest
        self._plane = plane
        self._services = services
        self._network = network
        self._firewall = firewall
        self._on_change = on_change
        self._on_view = on_view
        self._attachments = attachments

        self.programmer = Programmer(plane, services)
        # Whether the maps have been brought in line once.
        self.has_run = False
        self._wake = asyncio.Event()
        self._retry_due = 0.0
        # Of the last view.
        self._version = 0
        self._sets: Mapping[str, PublishedSet] = {}
        self._unreadable: Mapping[str, str] = {}
        self._roster: Roster | None = None
        self._digest = ViewDigest()
        self._outside_hosts: Counter[str] = Counter()
        self._listings = Listings(services)
        self._routed: object = None
        self._steered_by: object = None
        self._is_firewalled = False

    @property
    def forwarding_modes(self) -> set[Forwarding]:
        return set(self._services.forwarding_modes)

    @property
    def forwards(self) -> bool:
        since = self._attachments.since
        if since is None or not self._attachments.are_whole:
            return False
        return time.monotonic() > since + NEIGHBOUR_SECONDS or not self._services.nodes.without_next_hop()

    def wake(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            await self._reconcile(self._latest.wanted)
            self.has_run = True
            await wait_at_most(self._wake, RETRY_SECONDS if self._services.errors() else None)

    async def keep_up_tracking(self) -> None:
        while True:
            began = time.thread_time()
            if self.has_run:
                self._services.tracking.run()
            await asyncio.sleep(max(until_next_interval(UPKEEP_SECONDS), 20 * (time.thread_time() - began)))

    async def _reconcile(self, wanted: Wanted) -> None:
        if self.programmer.standing.use_keys(wanted.keys):
            for service, _ in self._services.programmed():
                self._on_change(service.key)
        targets_before = self._services.targets.revision
        changed = self._find_changed(wanted)
        changed |= self._update_nodes(wanted, changed)
        self._route()

        self.programmer.admissions.use_pods(wanted.pods, but_for=changed)
        if changed or not self.has_run:
            await self._masquerade_ahead_of(wanted, changed)
            await self._program(wanted, changed)
        if self._services.targets.revision != targets_before:
            self._on_change(None)
        if wanted.version != self._version:
            self._version = wanted.version
            if self._services.nodes.view.advance(self._digest.under(wanted.keys), wanted.version):
                self._on_view()

        if self._network.settled:
            await self._update_firewall()
            self._attachments.update()
        if self.programmer.standing.list_more_holders():
            self.wake()
            await asyncio.sleep(0)

    def _find_changed(self, wanted: Wanted) -> set[str]:
        handover, changed = self.programmer.handover, changed_keys(self._sets, wanted.sets)
        for key in changed:
            old, new = self._sets.get(key), wanted.sets.get(key)
            self._digest.note_set(old, new)
            handover.note_wanted(key, old.spec if old else None, new.spec if new else None)
        changed |= changed_keys(self._unreadable, wanted.unreadable) | handover.heirs
        if time.monotonic() >= self._retry_due:
            changed.update(key for key in self._services.errors() if key in wanted.sets)
        self._sets, self._unreadable = wanted.sets, wanted.unreadable
        return changed

    def _update_nodes(self, wanted: Wanted, changed: set[str]) -> set[str]:
        """Returns the services whose nodes have new numbers."""
        gone: list[str] = []
        come: list[str] = []
        for key in changed:
            service = self._services.record(key)
            if key not in wanted.unreadable:
                gone += service.outside_hosts
                service.outside_hosts = _outside_hosts_of(wanted.sets.get(key))
                come += service.outside_hosts
        is_same_roster = wanted.roster is self._roster or wanted.roster == self._roster
        if not recount(self._outside_hosts, gone, come) and is_same_roster:
            return set()

        nodes = self._services.nodes
        before = {name: peer.number for name, peer in nodes.peers.items()}
        nodes.update(wanted.roster, self._outside_hosts)
        self._roster, self._routed = wanted.roster, None
        self._network.want(nodes.own_addresses, nodes.destinations)
        self._on_change(None)
        moved = {
            name
            for name in before.keys() | nodes.peers.keys()
            if before.get(name, NO_NODE) != nodes.number_of_node(name)
        }
        return {
            key
            for key, published in (wanted.sets.items() if moved else ())
            if any(backend.node in moved for backend in published.spec.backends)
        }

    def _route(self) -> None:
        view = (self._network.next_hops, self._network.uplinks)
        if view != self._routed:
            self._services.nodes.route(*view)
            # A restarted agent knows no uplink at first, which must not undo what the last one found.
            if view[1]:
                self._plane.settings["pass_tagged_frames"] = any(uplink.carries_vlans for uplink in view[1])
                self._plane.use_macs(uplink.mac for uplink in view[1])
            self._routed = (dict(view[0]), view[1])

    async def _program(self, wanted: Wanted, changed: set[str]) -> None:
        programmer = self.programmer
        if not self.has_run:
            programmer.keep_only(changed)
        for key in changed:
            if key not in wanted.sets and key not in wanted.unreadable:
                programmer.remove(key)
        self._retry_due = time.monotonic() + RETRY_SECONDS
        for key in sorted(changed):
            programmer.handover.heirs.discard(key)
            if key in wanted.unreadable:
                self._services.note_error(self._services.record(key), wanted.unreadable[key])
            elif key in wanted.sets:
                await self._attempt(key, wanted.sets[key])
            if (service := self._services.get(key)) and service.error:
                programmer.standing.mark_outdated(service)
            self._on_change(key)
            await asyncio.sleep(0)
        programmer.tidy()
        # A service that was left a frontend has its turn in another round.
        if programmer.handover.heirs:
            self.wake()

    async def _attempt(self, key: str, published: PublishedSet) -> None:
        service, spec = self._services.record(key), published.spec
        try:
            frontends = (
                build_frontends(spec) if _is_quick(spec) else await asyncio.to_thread(build_frontends, spec)
            )
            for _ in self.programmer.program_in_steps(key, published, frontends):
                await asyncio.sleep(0)
            self._services.note_error(service, None)
        except Exception as error:
            # Whatever is wrong with one set must not hold back the others.
            if (text := str(error) or repr(error)) != service.error:
                log.exception("cannot program %s", key)
            self._services.note_error(service, text)

    async def _masquerade_ahead_of(self, wanted: Wanted, changed: set[str]) -> None:
        """Conntrack would keep a flow that began before the rule untranslated for good."""
        modes = {wanted.sets[key].spec.forwarding for key in changed if key in wanted.sets}
        if self._is_firewalled and Forwarding.NAT in modes - self.forwarding_modes:
            await self._update_firewall(masquerade=True)

    async def _update_firewall(self, *, masquerade: bool = False) -> None:
        network, listings, turned = self._network, self._listings, self._listings.catch_up()
        if network.rule_sources != self._steered_by or any(each.kind is Kind.VIP for each in turned):
            self._steered_by = network.rule_sources
            self._attachments.steer(self._services.frontends.vips)
        self._is_firewalled = True
        ruleset = Ruleset(
            uplinks=frozenset(uplink.routed_name for uplink in network.uplinks),
            masquerade=masquerade or Forwarding.NAT in self.forwarding_modes,
            vip_prefixes=listings.vip_prefixes,
            reply_links=frozenset(link.name for link in network.reply_links),
            serves_udp=Protocol.UDP in listings.protocols,
            udp_idle_seconds=max(self._services.udp_idle_seconds, default=1),
            guarded=frozenset(uplink.name for uplink in network.uplinks if not uplink.bridge),
            protocols_with_ranges=tuple(
                each.lower() for each in Protocol if each in listings.range_protocols
            ),
        )
        await self._firewall.apply(ruleset, turned)


def _outside_hosts_of(published: PublishedSet | None) -> frozenset[str]:
    if published is None or published.spec.forwarding is Forwarding.NAT:
        return frozenset()
    outside = (backend for backend in published.spec.backends if backend.node is None)
    return frozenset(address for backend in outside for address in backend.addresses)


def _is_quick(spec: BackendSet) -> bool:
    is_small = spec.table_size <= QUICK_SLOTS and len(spec.backends) * len(spec.ports) <= QUICK_BACKENDS
    return is_small and spec.algorithm not in (Algorithm.RENDEZVOUS, Algorithm.RING_HASH)
