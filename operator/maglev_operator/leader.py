"""Everything that only the leader does. Each term starts afresh from what the API server has."""

import asyncio

from maglev.base.waiting import wait_at_most
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import BACKEND_SETS
from maglev_operator.nodes.keys import KeyKeeper
from maglev_operator.nodes.reports import Reports
from maglev_operator.nodes.roster import RosterKeeper
from maglev_operator.nodes.rotation import KeyRotation
from maglev_operator.publish.addressbook import AddressBook
from maglev_operator.publish.publisher import Publisher
from maglev_operator.runtime import metrics
from maglev_operator.runtime.events import Recorder
from maglev_operator.services.incluster import InClusterServices
from maglev_operator.services.loadbalancers import LoadBalancers
from maglev_operator.settings import OperatorSettings
from maglev_operator.status.bgp_peers import PeerStatusWriter
from maglev_operator.status.pools import PoolStatusWriter
from maglev_operator.status.queries import QueryAnswerer
from maglev_operator.status.writer import StatusWriter
from maglev_operator.watch import objects
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.zones.steering import Steering

# Until nodes have reported, a new leader would take backends that are down to be up.
FIRST_REPORTS_SECONDS = 5
# Traffic waits for backend sets, so after a start they have the API server to themselves.
HEAD_START_SECONDS = 90
# A status that is written before the names are judged lacks its `dns`.
NAMES_SECONDS = 3


async def lead(api: Api, settings: OperatorSettings, cluster: WatchedCluster, identity: str) -> None:
    # After an outage the Lease can be had before the watches are back, and older slices would be published.
    while cluster.stale_seconds():
        await asyncio.sleep(0.1)
    await Leader(api, settings, cluster, identity).run()


class Leader:
    """The parts of one term, in the order that data takes through them."""

    def __init__(self, api: Api, settings: OperatorSettings, cluster: WatchedCluster, identity: str) -> None:
        self._api = api
        self._settings = settings
        self._cluster = cluster
        self._recorder = Recorder(api, identity)
        # Listed anew in each term, so that no address that the last leader gave out is missed.
        self.sets = Informer(api, Selection(BACKEND_SETS), objects.published_set)
        self.keys = KeyKeeper(api, settings)
        self.reports = Reports(settings, self.keys)
        self.roster = RosterKeeper(api, settings, cluster, self.sets, self.reports)
        self.book = AddressBook(cluster)
        self.publisher = Publisher(api, cluster, self.sets, self.book, self.reports)
        self.status = StatusWriter(
            api, settings, cluster, self.sets, self.publisher, self.reports, self._recorder
        )

    async def run(self) -> None:
        metrics.LEADER.set(1)
        try:
            with self.book.following():
                async with asyncio.TaskGroup() as tasks:
                    await self._start_publishing(tasks)
                    await self._start_the_rest(tasks)
        finally:
            metrics.step_down()

    async def _start_publishing(self, tasks: asyncio.TaskGroup) -> None:
        for part in (self.sets, self._recorder, self.keys, self.roster):
            tasks.create_task(part.run())
        for done in (self.sets.synced, self.keys.checked, self.roster.published):
            await done.wait()
        self.publisher.adopt_published_sets()
        tasks.create_task(self.reports.run())
        await wait_at_most(self.reports.asked_all, FIRST_REPORTS_SECONDS)
        tasks.create_task(self.publisher.run())
        await wait_at_most(self.publisher.caught_up, HEAD_START_SECONDS)

    async def _start_the_rest(self, tasks: asyncio.TaskGroup) -> None:
        api, cluster, recorder = self._api, self._cluster, self._recorder
        tasks.create_task(PoolStatusWriter(api, cluster, self.book, recorder).run())
        tasks.create_task(LoadBalancers(api, self._settings, cluster, self.book, recorder).run())
        if self._settings.in_cluster_services:
            tasks.create_task(InClusterServices(api, cluster, self.sets, recorder).run())
        await self.reports.asked_all.wait()
        tasks.create_task(KeyRotation(api, self.keys, self.reports).run())
        steering = Steering(api, self._settings, cluster, self.sets, self.reports, self.status, recorder)
        tasks.create_task(steering.run())
        await wait_at_most(steering.caught_up, NAMES_SECONDS)
        tasks.create_task(self.status.run())
        tasks.create_task(
            QueryAnswerer(api, self._settings, cluster, self.keys, self.reports, self.book).run()
        )
        tasks.create_task(PeerStatusWriter(api, cluster, self.reports, recorder).run())
