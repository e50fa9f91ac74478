"""The measurements. Each yields (what, value, unit)."""

import statistics
import subprocess
import time
from collections.abc import Iterator

from bench.cluster.rig import DEADLINE_SECONDS, POLL_SECONDS, Rig, running_rig
from bench.cluster.usage import MIB, cpu_seconds, maps_mib, resident_mib
from bench.cluster.workload import Service, Workload
from maglev.api.backendset import BackendSet, BackendState
from maglev_kube.resources import BACKEND_SETS
from tests.apiserver.harness.server import eventually
from tests.lab.harness.flows import hold_flows
from tests.lab.harness.node import Node

Figure = tuple[str, float, str]

BACKENDS_PER_SERVICE = 5
CHANGES = 200
SECONDS_BETWEEN_CHANGES = 0.2
IDLE_SECONDS = 30
STAGES = ("slice written to every node forwarding", "slice written to the new pod Active on every node")


def many_services(
    count: int, backends: int = BACKENDS_PER_SERVICE, *, in_cluster: bool = False
) -> Iterator[Figure]:
    # With 10,000 cluster IPs given out, the API server takes a fifth of a second for each further Service.
    with running_rig(in_cluster_services=in_cluster) as rig:
        workload = Workload(rig)
        workload.add_services(count, backends)
        yield "operator: first start, to every set published", start_operator(rig, count), "s"
        rig.wait_until_operator_rests()
        rig.operator.stop()
        # One at a time and while the operator is stopped, as real nodes do not share a processor with these.
        starts = [_start_agent(rig, node, count) for node in rig.nodes]
        yield "agent: first start, to forwarding for all", max(starts), "s"
        yield "operator: restart, to every set checked", start_operator(rig, count), "s"
        rig.wait_until_operator_rests()

        changes = [_replace_pod(rig, workload, workload.services[n * 7 % count]) for n in range(CHANGES)]
        for what, times in zip(STAGES, zip(*changes, strict=True), strict=True):
            yield f"{what}, median", 1000 * statistics.median(times), "ms"
            yield f"{what}, p99", 1000 * statistics.quantiles(times, n=100)[98], "ms"

        yield "operator: resident", resident_mib(pid_of(rig.operator.process)), "MiB"
        yield "agent: resident", max(resident_mib(pid_of(node.agent)) for node in rig.nodes), "MiB"
        yield "agent: maps, without tables", max(maps_mib(pid_of(node.agent)) for node in rig.nodes), "MiB"
        yield "agent: tables", rig.nodes[0].metric("maglev_agent_slot_memory_bytes") / MIB, "MiB"
        rig.wait_until_operator_rests()
        yield from _idle_cpu(rig)


def large_service(backends: int) -> Iterator[Figure]:
    with running_rig() as rig:
        workload = _serve_one(rig, backends, tableSize=655_373)
        changes = []
        for _ in range(10):
            rig.wait_until_operator_rests()
            changes.append(_replace_pod(rig, workload, workload.services[0]))
        for what, times in zip(STAGES, zip(*changes, strict=True), strict=True):
            yield f"{what}, median", statistics.median(times), "s"
            yield f"{what}, worst of 10", max(times), "s"


def claims(flows: int) -> Iterator[Figure]:
    with running_rig() as rig:
        workload = _serve_one(rig, 9)
        (service,), holder = workload.services, rig.nodes[0]
        published = eventually(lambda: rig.client.get(BACKEND_SETS, service.namespace, service.name))
        # An agent does not sweep an empty table until its program has seen a flow begin.
        holder.stop_agent()
        hold_flows(holder, BackendSet.model_validate(published["spec"]), flows)
        _start_agent(rig, holder, 1)
        eventually(lambda: holder.metric("maglev_agent_open_connections") == flows)

        service.endpoints += [workload.add_pod(service.namespace) for _ in rig.nodes]
        yield from _claim(rig, workload, holder, "9 pods become 12")
        service.endpoints = [each for each in service.endpoints if each["nodeName"] != holder.name]
        yield from _claim(rig, workload, holder, "all the holder's pods drain")


def _claim(rig: Rig, workload: Workload, holder: Node, change: str) -> Iterator[Figure]:
    (service,) = workload.services
    rig.wait_until_operator_rests()
    before, started = workload.generation(service), time.monotonic()
    workload.write_first_slice(service)
    confirmed = _generation_with_none_warming(rig, service, before)
    rig.wait_for_service(service.key, lambda found: found.generation >= confirmed and found.settled)
    yield f"{change}: slice written to all claims acknowledged", time.monotonic() - started, "s"
    yield f"{change}: claims standing", holder.metric("maglev_agent_claims_made"), "claims"
    yield f"{change}: holder's agent, resident", resident_mib(pid_of(holder.agent)), "MiB"


def _serve_one(rig: Rig, backends: int, **spec: object) -> Workload:
    workload = Workload(rig)
    workload.add_services(1, backends, **spec)
    start_operator(rig, 1)
    for node in rig.nodes:
        _start_agent(rig, node, 1)
    return workload


def start_operator(rig: Rig, services: int) -> float:
    started = time.monotonic()
    rig.operator.launch()
    while (rig.operator.metric("maglev_operator_backend_sets_checked") or 0) < services:
        if time.monotonic() > started + DEADLINE_SECONDS:
            raise TimeoutError(rig.operator.log_file.read_text()[-2000:])
        time.sleep(0.2)
    elapsed = time.monotonic() - started
    assert len(rig.client.list(BACKEND_SETS)) == services
    return elapsed


def _start_agent(rig: Rig, node: Node, services: int) -> float:
    started = time.monotonic()
    rig.start_agent(node)
    rig.wait_for_node(
        node,
        lambda report: sum(bool(each and each.digest) for each in report.services.values()) == services,
        0.1,
    )
    return time.monotonic() - started


def _replace_pod(rig: Rig, workload: Workload, service: Service) -> tuple[float, float]:
    """Times each of the STAGES, from before the write is sent."""
    new = workload.add_pod(service.namespace)
    service.endpoints[0] = new
    time.sleep(SECONDS_BETWEEN_CHANGES)
    before = _generation_at_rest(rig, service)
    started = time.monotonic()
    workload.write_first_slice(service)
    rig.wait_for_service(service.key, lambda found: found.generation > before)
    forwarding = time.monotonic() - started
    confirmed = _generation_with_none_warming(rig, service, before)
    rig.wait_for_service(service.key, lambda found: found.generation >= confirmed)
    return forwarding, time.monotonic() - started


def _generation_with_none_warming(rig: Rig, service: Service, after: int) -> int:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while time.monotonic() < deadline:
        published = rig.client.get(BACKEND_SETS, service.namespace, service.name)
        assert published
        states = {backend.get("state") for backend in published["spec"]["backends"]}
        if published["metadata"]["generation"] > after and BackendState.WARMING not in states:
            return int(published["metadata"]["generation"])
        time.sleep(4 * POLL_SECONDS)
    raise TimeoutError(f"a pod of {service.key} is still Warming")


def _generation_at_rest(rig: Rig, service: Service) -> int:
    """Waits until no pod of an earlier change is draining, so that the next generation is this change's."""

    def generation() -> int | None:
        published = rig.client.get(BACKEND_SETS, service.namespace, service.name)
        is_at_rest = published and len(published["spec"]["backends"]) == len(service.endpoints)
        return published["metadata"]["generation"] if published and is_at_rest else None

    return eventually(generation)


def _idle_cpu(rig: Rig) -> Iterator[Figure]:
    pids = [pid_of(rig.operator.process), *(pid_of(node.agent) for node in rig.nodes)]
    before = [cpu_seconds(pid) for pid in pids]
    time.sleep(IDLE_SECONDS)
    operator, *agents = (
        100 * (cpu_seconds(pid) - was) / IDLE_SECONDS for pid, was in zip(pids, before, strict=True)
    )
    yield "operator: idle", operator, "% of a core"
    yield "agent: idle", max(agents), "% of a core"


def pid_of(process: "subprocess.Popen[bytes] | None") -> int:
    assert process is not None
    return process.pid
