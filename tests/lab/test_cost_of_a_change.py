"""For one change, a real agent runs no loop over its services. Nothing here is timed."""

import asyncio
import sys
from collections import Counter
from contextlib import closing, contextmanager

import pytest

from maglev.api.backendset import Backend, BackendSet, Group, HealthCheck, Port
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.report import ReportRequest, Settlement
from maglev.protocol.roster import AnnouncedRanges, Roster, RosterNode, Rule
from maglev_agent.desired.snapshots import Snapshots
from maglev_agent.desired.wanted import LocalPod, PublishedSet, Wanted
from maglev_agent.health.probe_plan import ProbePlan
from maglev_agent.host.firewall import Firewall
from maglev_agent.settings import AgentSettings
from maglev_agent.startup import Startup
from tests.lab.harness.node import Node
from tests.lab.harness.router import Router

SERVICES, CHANGES = 400, 5
PORTS = (Port(port=80, protocol="TCP", idle_timeout_seconds=60),)
POOL = AnnouncedRanges(addresses=("198.18.0.0/16",), rules=(Rule(type="L2", check_addresses=False),))


@pytest.fixture
def node(tmp_path):
    with (
        closing(Router(1500)) as router,
        closing(Node("a", 1, router, tmp_path, routed=False)) as node,
        node.entered(),
    ):
        yield node


@contextmanager
def counting_lines():
    lines = Counter()

    def count(frame, event, _):
        lines[frame.f_code.co_filename, frame.f_lineno] += event == "line"
        return count if frame.f_globals.get("__name__", "").startswith("maglev") else None

    sys.settrace(count)
    try:
        yield lines
    finally:
        sys.settrace(None)


class Driver:
    """Takes the place of the watches and of the operator's requests."""

    def __init__(self, node):
        settings = AgentSettings(node_name="a", pin_path=node.path("/sys/fs/bpf/maglev"), **node.settings)
        self.startup = Startup(settings, Firewall(), {}, {})
        self._roster = Roster(nodes=(RosterNode(name="a", addresses=node.addresses),), announced=(POOL,))
        self._sets, self._pods, self._plan = Snapshots(), Snapshots(), ProbePlan("a")
        self._version, self._cursor = 0, None

    def give_new_pod(self, service):
        self._version += 1
        uid, address = f"pod-{self._version}", f"10.244.{self._version >> 8}.{self._version & 255}"
        self._pods.put(uid, LocalPod("shop", uid, uid, (address,)))
        spec = BackendSet(
            addresses=(f"198.18.{service >> 8}.{service & 255}",),
            ports=PORTS,
            table_size=251,
            groups=(Group(name="web"),),
            backends=(Backend(id=self._version, addresses=(address,), ports=(80,), node="a", uid=uid),),
            health_check=HealthCheck(type="TCP"),
        )
        self._sets.put(
            f"shop/{service}", PublishedSet("shop", str(service), str(service), self._version, spec)
        )

    async def until_reported(self):
        wanted = Wanted(
            ClusterKeys(bytes(32)), self._roster, self._sets.take(), {}, self._pods.take(), self._version
        )
        self.startup.update(wanted)
        self._plan.follow(wanted)
        while not any(each.generation == self._version and each.settled for each in self._read()):
            await asyncio.sleep(0.02)

    async def until_settled(self):
        while not all(each.settled for _, each in self.startup.inspected().services.programmed()):
            self._read()
            await asyncio.sleep(0.1)

    def _read(self):
        request = ReportRequest(since=self._cursor, settlement=Settlement(age_seconds=0), laggards=())
        report = self.startup.reporter().report(request)
        self._cursor = report.cursor
        return report.services.values()


def test_no_line_runs_once_for_each_service(node, monkeypatch):
    monkeypatch.setattr("maglev_agent.handoff.settling.HANDSHAKE_SECONDS", 0)

    async def busiest_lines():
        driver, found = Driver(node), []
        async with asyncio.timeout(120), asyncio.TaskGroup() as tasks:
            agent = tasks.create_task(driver.startup.run())
            for service in range(SERVICES):
                driver.give_new_pod(service)
            await driver.until_reported()
            await driver.until_settled()
            for service in range(CHANGES):
                with counting_lines() as lines:
                    driver.give_new_pod(service)
                    await driver.until_reported()
                found += lines.most_common(1)
            agent.cancel()
        return found

    # The least of several, since the agent's other tasks run too.
    line, runs = min(asyncio.run(busiest_lines()), key=lambda each: each[1])

    assert 0 < runs < SERVICES / 2, line
