"""Publishes the roster: the nodes that run an agent, and what they announce."""

import asyncio
import time
from collections.abc import Mapping

from pydantic import ValidationError

from maglev.api.pool import AnnouncementType
from maglev.protocol.roster import ROSTER_CONFIG_MAP, ROSTER_KEY, Roster, RosterNode, Withdrawal
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import CONFIG_MAPS, Object
from maglev_kube.store import Store
from maglev_operator.nodes import announcements
from maglev_operator.nodes.reports import Reports
from maglev_operator.runtime import metrics
from maglev_operator.runtime.ownership import MANAGED_LABELS
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.settings import OperatorSettings
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import PublishedSet, WatchedNode, WatchedPeer, WatchedPool, is_same_spec

ZONE_LABEL = "topology.kubernetes.io/zone"
# Every node reads every roster, so a wave of joining nodes is published in a few batches.
PAUSE_SECONDS_PER_NODE = 0.005


class RosterKeeper:
    def __init__(
        self,
        api: Api,
        settings: OperatorSettings,
        cluster: WatchedCluster,
        sets: Store[PublishedSet],
        reports: Reports,
    ) -> None:
        # Set once `reports` knows the nodes.
        self.published = asyncio.Event()
        self._api = api
        self._settings = settings
        self._cluster = cluster
        self._sets = sets
        self._reports = reports
        self._key = f"{settings.namespace}/{ROSTER_CONFIG_MAP}"
        selection = Selection(CONFIG_MAPS, settings.namespace, fields=f"metadata.name={ROSTER_CONFIG_MAP}")
        self._config_map = Informer(api, selection, lambda obj: obj)
        self._queue = WorkQueue("roster", self._reconcile)
        self._without_agent_since: dict[str, float] = {}
        self._agentless: set[str] = set()
        self._unheard_since: dict[str, float] = {}

    def wake(self, *_: object) -> None:
        self._queue.add(self._key)

    def _note_spec(
        self, _: str, old: WatchedPool | WatchedPeer | None, new: WatchedPool | WatchedPeer | None
    ) -> None:
        if not is_same_spec(old, new):
            self.wake()

    def _note_set(self, _: str, old: PublishedSet | None, new: PublishedSet | None) -> None:
        keeps_addresses = not (old and old.spec) or (
            new and new.spec and new.spec.addresses == old.spec.addresses
        )
        if self._agentless or not keeps_addresses:
            self.wake()

    async def run(self) -> None:
        self._reports.on_contact.append(self.wake)
        with (
            self._config_map.subscribed(self.wake),
            self._cluster.nodes.subscribed(self.wake),
            self._cluster.agent_pods.subscribed(self.wake),
            self._cluster.pools.subscribed(self._note_spec),
            self._cluster.bgp_peers.subscribed(self._note_spec),
            self._sets.subscribed(self._note_set),
        ):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._config_map.run())
                await self._config_map.synced.wait()
                await self._sets.synced.wait()
                self.wake()
                await self._queue.run()

    async def _reconcile(self, key: str) -> None:
        config_map = self._config_map.items.get(key)
        published = _read(config_map)
        known = {node.name: node for node in published.nodes} if published else {}
        answering = self._reports.answering_probes()
        members = self._members(known, answering)
        held = (address for each in self._sets.items.values() if each.spec for address in each.spec.addresses)
        announced = announcements.announced_ranges(self._cluster, held, published or Roster())
        peers = announcements.bgp_peers(self._cluster, published or Roster())
        keys = announcements.label_keys(announced, peers)
        isolated = self._isolated(known, answering)
        has_layer2 = any(rule.type is AnnouncementType.L2 for each in announced for rule in each.rules)
        nodes = tuple(
            self._describe(
                node,
                known.get(node.name),
                keys,
                answering,
                isolated=node.name in isolated,
                has_layer2=has_layer2,
            )
            for node in members
        )
        roster = Roster(nodes=nodes, announced=announced, bgp_peers=peers)
        if roster != published:
            await self._write(config_map, roster)
        self._reports.set_roster(roster)
        self.published.set()
        reporting = sum(state.is_answering for state in self._reports.nodes.values())
        metrics.NODES.labels("reporting").set(reporting)
        metrics.NODES.labels("silent").set(len(members) - reporting)
        await asyncio.sleep(PAUSE_SECONDS_PER_NODE * len(members))

    def _members(self, published: Mapping[str, RosterNode], answering: set[str] | None) -> list[WatchedNode]:
        """A node with no agent pod goes on forwarding, so it stays while it answers and may hold flows."""
        members = set(self._cluster.agent_pods.items.values())
        now = time.monotonic()
        self._without_agent_since = {
            name: self._without_agent_since.get(name, now)
            for name in (published.keys() | self._reports.nodes.keys()) - members
        }
        self._agentless = set()
        for name, since in self._without_agent_since.items():
            left = since + self._settings.agent_absence_seconds - now
            if left > 0 and not (name in published and published[name].agentless):
                members.add(name)
                self._queue.add_after(self._key, left)
            elif (answering is None or name in answering) and self._may_hold_flows(name):
                members.add(name)
                self._agentless.add(name)
        nodes = self._cluster.nodes.items
        return [nodes[name] for name in sorted(members) if name in nodes and nodes[name].addresses]

    def _may_hold_flows(self, name: str) -> bool:
        specs = (each.spec for each in self._sets.items.values() if each.spec)
        return any(backend.node == name for spec in specs for backend in spec.backends)

    def _isolated(self, published: Mapping[str, RosterNode], answering: set[str] | None) -> set[str]:
        """The nodes that report, but that no tunnel has reached for a while. None, if that is true of all."""
        now, patience = time.monotonic(), self._settings.unreachable_after_seconds
        reporting = {name for name, state in self._reports.nodes.items() if state.is_answering}
        self._unheard_since = {
            name: self._unheard_since.get(name, now)
            for name in (reporting - answering if answering and answering & reporting else ())
        }
        isolated = set()
        for name, since in self._unheard_since.items():
            if now >= since + patience or (name in published and published[name].isolated):
                isolated.add(name)
            else:
                self._queue.add_after(self._key, since + patience - now)
        return isolated

    def _describe(
        self,
        node: WatchedNode,
        published: RosterNode | None,
        label_keys: set[str],
        answering: set[str] | None,
        *,
        isolated: bool,
        has_layer2: bool,
    ) -> RosterNode:
        # A node that has lost its kubelet or the control plane holds its flows while anyone hears it.
        state = self._reports.nodes.get(node.name)
        is_heard = state is not None and state.is_answering
        is_missed = (
            state is not None and state.silent and answering is not None and node.name not in answering
        )
        ready = node.ready or is_heard or (published is not None and published.ready and not is_missed)
        withdrawal = announcements.withdrawal_of(
            node, ignore_exclude_label=self._settings.ignore_exclude_label
        )
        said = state.reading.report if state and state.reading else published
        return RosterNode(
            name=node.name,
            addresses=node.addresses,
            ready=ready,
            zone=node.labels.get(ZONE_LABEL) or None,
            labels={key: value for key, value in node.labels.items() if key in label_keys},
            withdrawal=withdrawal or (Withdrawal.CORDONED if isolated else None),
            impaired=announcements.is_impaired(state, published),
            agentless=node.name in self._agentless,
            isolated=isolated,
            macs=said.macs if said and has_layer2 else (),
            # A new node has none until it reports. With None, it would change every address's owner.
            links=(said.links if said else ()) if has_layer2 else None,
        )

    async def _write(self, config_map: Object | None, roster: Roster) -> None:
        data = {"data": {ROSTER_KEY: roster.model_dump_json(exclude_defaults=True)}}
        if config_map:
            written = await self._api.replace(CONFIG_MAPS, config_map | data)
        else:
            metadata = {
                "namespace": self._settings.namespace,
                "name": ROSTER_CONFIG_MAP,
                "labels": MANAGED_LABELS,
            }
            written = await self._api.create(CONFIG_MAPS, {"metadata": metadata} | data)
        self._config_map.note_write(written)


def _read(config_map: Object | None) -> Roster | None:
    try:
        return Roster.model_validate_json((config_map or {})["data"][ROSTER_KEY])
    except (KeyError, ValidationError):
        return None
