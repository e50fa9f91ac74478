"""Runs `spec.healthCheck` against this node's own pods, and against its share of the outside hosts."""

import asyncio
import functools
import heapq
import logging
import random
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import aiohttp
import xxhash
from yarl import URL

from maglev.api.backendset import Backend, BackendSet, BackendState, HealthCheck
from maglev.api.options import Protocol
from maglev.base.addresses import is_ipv6
from maglev_agent.desired.wanted import LocalPod, Wanted
from maglev_agent.health.loads import ReportedLoad

log = logging.getLogger(__name__)

# A service's "namespace/name" and a backend's id.
BackendKey = tuple[str, int]

CHECKERS_PER_OUTSIDE_HOST = 3
# Well under the usual limit of 1024 open files. Past it, checks wait and their timeout has not begun.
MAX_CHECKS_AT_ONCE = 256
USER_AGENT = "maglev-health-check"


@dataclass(frozen=True, slots=True)
class Probe:
    """Services that ask for the same probe share it."""

    address: str
    port: int
    check: HealthCheck
    load_header: str | None = None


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
        self._node_name = node_name
        self._health = health
        self._wanted: asyncio.Queue[Wanted] = asyncio.Queue(maxsize=1)
        self._backends: dict[Probe, dict[BackendKey, Backend]] = {}
        self._verdicts: dict[Probe, Health] = {}
        self._at_once = asyncio.Semaphore(MAX_CHECKS_AT_ONCE)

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
                self._backends = plan_probes(await self._wanted.get(), self._node_name)
                for probe in running.keys() - self._backends.keys():
                    running.pop(probe).cancel()
                    del self._verdicts[probe]
                for probe in self._backends.keys() - running.keys():
                    # A restarting agent must not bring back what it had found dead.
                    down = any(found.state is BackendState.DOWN for found in self._backends[probe].values())
                    self._verdicts[probe] = Health(probe.check, healthy=False if down else None)
                    running[probe] = tasks.create_task(self._repeat(session, probe))
                self._health.clear()
                self.loads.clear()
                for probe in self._backends:
                    self._publish(probe)

    async def _repeat(self, session: aiohttp.ClientSession, probe: Probe) -> None:
        interval = probe.check.interval_seconds
        await asyncio.sleep(random.uniform(0, min(interval, 1)))
        while True:
            started = time.monotonic()
            async with self._at_once:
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


def plan_probes(wanted: Wanted, node_name: str) -> dict[Probe, dict[BackendKey, Backend]]:
    probes: dict[Probe, dict[BackendKey, Backend]] = {}
    checked = {key: published for key, published in wanted.sets.items() if published.spec.health_check}
    if not checked:
        return probes
    ready_nodes = frozenset(node.name for node in wanted.roster.nodes if node.ready)
    pods: defaultdict[str, list[LocalPod]] = defaultdict(list)
    for pod in wanted.pods.values():
        pods[pod.namespace].append(pod)
    for key, published in checked.items():
        spec = published.spec
        assert spec.health_check
        header = spec.balance_by.header if spec.balance_by else None
        for backend in _ours_to_check(spec, node_name, pods[published.namespace], ready_nodes):
            address, port = _address_of(spec, backend), spec.health_check.port or _tcp_port_of(spec, backend)
            if address and port:
                probes.setdefault(Probe(address, port, spec.health_check, header), {})[key, backend.id] = (
                    backend
                )
    return probes


def _ours_to_check(
    spec: BackendSet, node_name: str, pods: list[LocalPod], ready_nodes: frozenset[str]
) -> Iterator[Backend]:
    for backend in spec.backends:
        if not backend.groups or not backend.addresses:
            continue
        if backend.node is None:
            if node_name in _checkers(backend.addresses[0], ready_nodes):
                yield backend
        elif backend.node == node_name and any(_stands_for(backend, pod) for pod in pods):
            yield backend


def _stands_for(backend: Backend, pod: LocalPod) -> bool:
    """Hand-written Endpoints must not aim our probes at another tenant, or at a kubelet."""
    return backend.uid in (None, pod.uid) and set(backend.addresses) <= set(pod.addresses)


@functools.lru_cache(maxsize=8192)
def _checkers(address: str, nodes: frozenset[str]) -> list[str]:
    def score(node: str) -> int:
        return xxhash.xxh3_64_intdigest(f"{address} {node}".encode())

    return heapq.nlargest(CHECKERS_PER_OUTSIDE_HOST, nodes, key=score)


def _address_of(spec: BackendSet, backend: Backend) -> str | None:
    """The first in a family that the service has."""
    served = {is_ipv6(vip) for vip in spec.addresses}
    return next((address for address in backend.addresses if is_ipv6(address) in served), None)


def _tcp_port_of(spec: BackendSet, backend: Backend) -> int | None:
    pairs = zip(spec.ports, backend.ports, strict=False)
    return next((target for port, target in pairs if target and port.protocol is Protocol.TCP), None)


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
