"""Runs `spec.healthCheck` against this node's own pods, and against its share of the outside hosts."""

import asyncio
import logging
import random
import time

import aiohttp
from yarl import URL

from maglev.api.backendset import BackendState, HealthCheck
from maglev_agent.desired.wanted import Wanted
from maglev_agent.health.loads import ReportedLoad
from maglev_agent.health.probe_plan import BackendKey, Probe, ProbePlan
from maglev_agent.health.sockets import SocketLimit

log = logging.getLogger(__name__)

# Well under the usual limit of 1024 open files. Past it, checks wait and their timeout has not begun.
MAX_CHECKS_AT_ONCE = 256
USER_AGENT = "maglev-health-check"


class Health:
    """Turns only after the threshold of results in a row."""

    def __init__(self, check: HealthCheck, healthy: bool | None) -> None:
        self.healthy = healthy
        self.load = ReportedLoad()
        self._thresholds = {True: check.healthy_threshold, False: check.unhealthy_threshold}
        self._last: bool | None = None
        self._in_a_row = 0

    def record(self, passed: bool) -> bool:
        """Returns whether the verdict changed."""
        self._in_a_row = self._in_a_row + 1 if passed == self._last else 1
        self._last = passed
        if passed == self.healthy or self._in_a_row < self._thresholds[passed]:
            return False
        self.healthy = passed
        return True


class Checks:
    def __init__(self, node_name: str, health: dict[BackendKey, bool]) -> None:
        """Keeps `health` filled with a verdict for each backend that has one."""
        # By service and backend id.
        self.loads: dict[str, dict[int, float]] = {}
        self._health = health
        self._wanted: asyncio.Queue[Wanted] = asyncio.Queue(maxsize=1)
        self._plan = ProbePlan(node_name)
        self._backends = self._plan.backends
        self._verdicts: dict[Probe, Health] = {}
        self._sockets = SocketLimit(MAX_CHECKS_AT_ONCE)

    def update(self, wanted: Wanted) -> None:
        if self._wanted.full():
            self._wanted.get_nowait()
        self._wanted.put_nowait(wanted)

    async def run(self) -> None:
        running: dict[Probe, asyncio.Task[None]] = {}
        # A new connection each time, as a new client would make.
        connector = aiohttp.TCPConnector(force_close=True, limit=0)
        async with (
            aiohttp.ClientSession(connector=connector, cookie_jar=aiohttp.DummyCookieJar()) as session,
            asyncio.TaskGroup() as tasks,
        ):
            while True:
                probes: set[Probe] = set()
                for key, before in self._plan.follow(await self._wanted.get()).items():
                    probes.update(before.values(), self._plan.probes.get(key, {}).values())
                    self.loads.pop(key, None)
                    for backend_id in before:
                        self._health.pop((key, backend_id), None)
                for probe in probes:
                    if probe not in self._backends:
                        running.pop(probe).cancel()
                        del self._verdicts[probe]
                        continue
                    if probe not in running:
                        # A restarting agent must not bring back what it had found dead.
                        down = any(each.state is BackendState.DOWN for each in self._backends[probe].values())
                        self._verdicts[probe] = Health(probe.check, healthy=False if down else None)
                        running[probe] = tasks.create_task(self._repeat(session, probe))
                    self._publish(probe)

    async def _repeat(self, session: aiohttp.ClientSession, probe: Probe) -> None:
        interval = probe.check.interval_seconds
        await asyncio.sleep(random.uniform(0, min(interval, 1)))
        while True:
            started = time.monotonic()
            service, _ = next(iter(self._backends[probe]))
            async with self._sockets.taken_by(service.partition("/")[0]):
                failure = await run_probe(session, probe, load := self._verdicts[probe].load)
            if probe.load_header:
                if failure:
                    load.record(None)
                self._publish(probe)
            if self._verdicts[probe].record(failure is None):
                log.info("%s port %d: %s", probe.address, probe.port, failure or "healthy")
                self._publish(probe)
            await asyncio.sleep(started + interval - time.monotonic())

    def _publish(self, probe: Probe) -> None:
        healthy = self._verdicts[probe].healthy
        if healthy is not None:
            self._health.update(dict.fromkeys(self._backends[probe], healthy))
        if probe.load_header:
            load = self._verdicts[probe].load.value
            for key, backend in self._backends[probe]:
                if load is None:
                    self.loads.get(key, {}).pop(backend, None)
                else:
                    self.loads.setdefault(key, {})[backend] = load


async def run_probe(
    session: aiohttp.ClientSession, probe: Probe, load: ReportedLoad | None = None
) -> str | None:
    """Returns why the check failed, or None if it passed."""
    try:
        async with asyncio.timeout(probe.check.timeout_seconds):
            if probe.check.type in ("HTTP", "HTTPS"):
                return await _request(session, probe, load)
            loop = asyncio.get_running_loop()
            transport, _ = await loop.create_connection(asyncio.Protocol, probe.address, probe.port)
            transport.close()
            return None
    except TimeoutError:
        return f"no answer in {probe.check.timeout_seconds} s"
    except (aiohttp.ClientError, OSError, ValueError) as error:
        return str(error) or type(error).__name__


async def _request(session: aiohttp.ClientSession, probe: Probe, load: ReportedLoad | None) -> str | None:
    """As the kubelet does, takes 200 to 399 for health and verifies no certificate."""
    check = probe.check
    origin = URL.build(scheme=check.type.lower(), host=probe.address, port=probe.port)
    request = session.get(
        URL(f"{origin}/{check.path.removeprefix('/')}", encoded=True),
        headers={"User-Agent": USER_AGENT} | ({"Host": check.host} if check.host else {}),
        ssl=False,
        server_hostname=URL(f"//{check.host}").host if check.host else None,
        # A redirect could lead anywhere that the node can reach.
        allow_redirects=False,
    )
    async with request as reply:
        if load and probe.load_header:
            load.record(reply.headers.get(probe.load_header))
        return None if 200 <= reply.status < 400 else f"HTTP status {reply.status}"
