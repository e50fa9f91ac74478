"""Brings the node in line with each new view. A round takes time for what changed, and not for the rest."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from maglev.api.backendset import BackendSet
from maglev.api.options import Algorithm
from maglev.base.waiting import wait_at_most
from maglev_agent.attach.attachments import Attachments
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.latest import Latest
from maglev_agent.desired.wanted import PublishedSet, Wanted
from maglev_agent.handoff.freshness import Freshness
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.reconcile.changes import RETRY_SECONDS, Changes
from maglev_agent.reconcile.firewall import FirewallReconciler
from maglev_agent.reconcile.former_ports import FormerPorts
from maglev_agent.reconcile.nodes import NodeReconciler
from maglev_agent.reconcile.programmer import Programmer
from maglev_agent.services.entries import entries_of
from maglev_agent.services.registry import Services

log = logging.getLogger(__name__)

# Up to here a table takes a few milliseconds, and a thread would only add to that.
QUICK_SLOTS, QUICK_BACKENDS = 100_000, 500


class Reconciler:
    def __init__(
        self,
        plane: DataPlane,
        services: Services,
        network: HostNetwork,
        firewall: Firewall,
        attachments: Attachments,
        on_change: Callable[[str | None], None],
        on_view: Callable[[], None],
    ) -> None:
        """`on_change` gets the key of each service that changed, or None when nodes or targets did.

        `on_view` is called when the maps have come in line with a later view of the cluster.
        """
        self.programmer = Programmer(plane, services)
        self.freshness = Freshness(plane)
        self.former_ports = FormerPorts(plane, services)
        # Whether the maps have been brought in line once.
        self.has_run = False
        self._changes = Changes(services, self.programmer.owners, self.freshness.digest)
        self._nodes = NodeReconciler(plane, services, network)
        self._firewall = FirewallReconciler(services, network, firewall, attachments)
        self._services = services
        self._network = network
        self._attachments = attachments
        self._on_change = on_change
        self._on_view = on_view
        self._wake = asyncio.Event()

    def wake(self) -> None:
        self._wake.set()

    async def run(self, latest: Latest) -> None:
        await self.former_ports.look()
        while True:
            self._wake.clear()
            await self._reconcile(latest.wanted)
            self.has_run = True
            await wait_at_most(self._wake, RETRY_SECONDS if self._services.errors() else None)

    async def _reconcile(self, wanted: Wanted) -> None:
        if self.programmer.settling.use_keys(wanted.keys):
            for service, _ in self._services.programmed():
                self._on_change(service.key)
        targets_before = self._services.targets.revision
        changed = self._changes.find(wanted)
        if (affected := self._nodes.update(wanted, changed)) is not None:
            changed |= affected
            self.freshness.choose_next_searchers(self._services.nodes)
            self._on_change(None)
        self._nodes.route()

        self.programmer.admissions.use_pods(wanted.pods, but_for=changed)
        if changed or not self.has_run:
            await self._firewall.masquerade_ahead_of(wanted, changed)
            await self._program(wanted, changed)
        if self._services.targets.revision != targets_before:
            self._on_change(None)
        if self.freshness.note_programmed(wanted):
            self._on_view()

        if self._network.settled:
            await self._firewall.update()
            self._attachments.update()
        if self.programmer.settling.update_more_nodes_to_ask():
            self.wake()
            await asyncio.sleep(0)

    async def _program(self, wanted: Wanted, changed: set[str]) -> None:
        programmer = self.programmer
        if not self.has_run:
            programmer.keep_only(changed)
        for key in changed:
            if key not in wanted.sets and key not in wanted.unreadable:
                programmer.remove(key)
        self._changes.postpone_retries()
        for key in sorted(changed):
            programmer.owners.new_owners.discard(key)
            if key in wanted.unreadable:
                self._services.note_error(self._services.record(key), wanted.unreadable[key])
            elif key in wanted.sets:
                await self._attempt(key, wanted.sets[key])
            if (service := self._services.get(key)) and service.error:
                programmer.settling.mark_outdated(service)
            self._on_change(key)
            await asyncio.sleep(0)
        programmer.tidy()
        # A service that was given another's frontend in this round is programmed in the next.
        if programmer.owners.new_owners:
            self.wake()

    async def _attempt(self, key: str, published: PublishedSet) -> None:
        services, spec = self._services, published.spec
        service = services.record(key)
        build = partial(entries_of, key, spec, services.nodes.numbers, services.surroundings)
        try:
            entries = build() if _is_quick(spec) else await asyncio.to_thread(build)
            for _ in self.programmer.write(key, published, entries):
                await asyncio.sleep(0)
            self._services.note_error(service, None)
        except Exception as error:
            # Whatever is wrong with one set must not hold back the others.
            if (text := str(error) or repr(error)) != service.error:
                log.exception("cannot program %s", key)
            self._services.note_error(service, text)


def _is_quick(spec: BackendSet) -> bool:
    is_small = spec.table_size <= QUICK_SLOTS and len(spec.backends) * len(spec.ports) <= QUICK_BACKENDS
    return is_small and spec.algorithm not in (Algorithm.RENDEZVOUS, Algorithm.RING_HASH)
