"""What a large cluster asks of the operator and the API server. Its agents are stand-ins."""

import json
import os
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from bench.cluster.cases import Figure, pid_of, start_operator
from bench.cluster.crowd import crowd_nodes
from bench.cluster.rig import DEADLINE_SECONDS, Rig, running_rig
from bench.cluster.usage import cpu_seconds, resident_mib
from bench.cluster.workload import WRITERS, Service, Workload
from maglev.protocol.roster import ROSTER_CONFIG_MAP
from maglev_kube.resources import BACKEND_SETS, CONFIG_MAPS, MAGLEV_SERVICES
from tests.apiserver.harness import objects
from tests.apiserver.harness.server import NAMESPACE, eventually

BACKENDS_PER_SERVICE = 10
CHANGES = 60
SECONDS_BETWEEN_CHANGES = 1


def many_nodes(count: int) -> Iterator[Figure]:
    """As many services as nodes, all with traffic, and one change a second."""
    with running_rig(node_count=0) as rig:
        nodes = crowd_nodes(count)
        with ThreadPoolExecutor(WRITERS) as pool:
            list(pool.map(lambda name: objects.add_node(rig.client, name, [nodes[name]]), nodes))
        workload = Workload(rig, list(nodes), with_pods=False)
        workload.add_services(count, BACKENDS_PER_SERVICE)
        start_operator(rig, count)
        environment = os.environ | {"KUBECONFIG": str(rig.server.kubeconfig("admin"))}
        crowd = rig.router.spawn(sys.executable, "-m", "bench.cluster.crowd", count, env=environment)
        started = time.monotonic()
        eventually(lambda: _ready_services(rig) == count, DEADLINE_SECONDS)
        yield "all agents start at once, to every service Ready", time.monotonic() - started, "s"

        operator = pid_of(rig.operator.process)
        started, spent, writes = time.monotonic(), cpu_seconds(operator), len(rig.server.operator_writes())
        times = [_change(workload, workload.services[number % count]) for number in range(CHANGES)]
        elapsed = time.monotonic() - started
        yield "operator: busy", 100 * (cpu_seconds(operator) - spent) / elapsed, "% of a core"
        written = Counter(write.split()[1] for write in rig.server.operator_writes()[writes:])
        for resource, number in written.most_common():
            yield f"operator: writes of {resource}", number / elapsed, "a second"
        yield "operator: resident", resident_mib(operator), "MiB"
        yield "slice written to set published, median", 1000 * statistics.median(times), "ms"
        yield f"slice written to set published, worst of {CHANGES}", 1000 * max(times), "ms"
        first = workload.services[0]
        yield "a backend set", _size(rig.client.get(BACKEND_SETS, first.namespace, first.name)), "bytes"
        yield "a status", _size(rig.client.get(MAGLEV_SERVICES, first.namespace, first.name)), "bytes"
        yield "the roster", _size(rig.client.get(CONFIG_MAPS, NAMESPACE, ROSTER_CONFIG_MAP)), "bytes"
        crowd.kill()


def _ready_services(rig: Rig) -> float | None:
    time.sleep(2)
    return rig.operator.metric("maglev_operator_service_condition", condition="Ready")


def _change(workload: Workload, service: Service) -> float:
    time.sleep(SECONDS_BETWEEN_CHANGES)
    service.endpoints[0] = workload.add_pod(service.namespace)
    before, started = workload.generation(service), time.monotonic()
    workload.write_first_slice(service)
    while workload.generation(service) == before:
        time.sleep(0.005)
    return time.monotonic() - started


def _size(obj: object) -> int:
    return len(json.dumps(obj, separators=(",", ":")))
