"""Kubernetes' own `[sig-network] LoadBalancers` tests. `make upstream` runs them."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from devtools import tools
from e2e.testbed import cluster_dns
from e2e.testbed.cluster import NAME, resource
from e2e.testbed.pod_networks.manifests import chosen_images, path_in

# They run side by side, since each rolling update takes as long as all the others.
GROUPS = [
    ("--ginkgo.focus=LoadBalancers.*rolling update.*=Cluster",),
    ("--ginkgo.focus=LoadBalancers.*rolling update.*=Local",),
    ("--ginkgo.focus=sig-network. LoadBalancers", "--ginkgo.skip=rolling update|cleanup finalizer"),
]
SECONDS = 1500
# The suite takes any client in the nodes' /16 for a masqueraded one.
SOURCE = "198.51.100.77"


@pytest.fixture
def suites_host(cluster):
    program = path_in("MAGLEV_TEST_E2E")
    cluster_dns.ensure(cluster)
    for wanted in cluster.engine.run(program, "--list-images").split():
        if image := chosen_images().get(wanted.rpartition(":")[0]):
            cluster.load(image, also_as=wanted)
    with cluster.host("suite") as host:
        for path, name in ((program, "e2e.test"), (tools.path("kubectl"), "kubectl")):
            cluster.engine.run("docker", "cp", "--follow-link", path, f"{host.name}:/usr/bin/{name}")
        kubeconfig = cluster.engine.run("kind", "get", "kubeconfig", "--internal", f"--name={NAME}")
        kubeconfig = kubeconfig.replace(f"//{cluster.nodes[0]}:", f"//{cluster.nodes[0].address()}:")
        host.run("tee", "/kubeconfig", stdin=kubeconfig)
        link = host.run("ip", "route", "show", "scope", "link").split()[0]
        host.run("ip", "address", "add", SOURCE, "dev", "eth0")
        host.run("ip", "route", "replace", link, "dev", "eth0", "src", SOURCE)
        for node in cluster.nodes:
            node.route(SOURCE, [host])
        yield host


@pytest.mark.timeout(SECONDS + 400, func_only=True)
def test_all_pass_but_the_one_that_wants_a_finalizer(cluster, release, suites_host, apply):
    def run(number, choice):
        report = f"/report-{number}.json"
        options = ("--kubeconfig=/kubeconfig", f"--ginkgo.json-report={report}", "--ginkgo.no-color", *choice)
        print(
            cluster.engine.run(
                "docker", "exec", suites_host.name, "e2e.test", *options, timeout=SECONDS, check=False
            )
        )
        specs = json.loads(suites_host.run("cat", report))[0]["SpecReports"]
        return [
            each["State"] for each in specs if each["LeafNodeType"] == "It" and each["State"] != "skipped"
        ]

    apply(
        resource("MaglevPool", "link", addresses=[cluster.spare_addresses()], announcements=[{"type": "L2"}])
    )
    with release.changed({"operator": {"defaultLoadBalancer": True}}), ThreadPoolExecutor() as pool:
        states = Counter(state for group in pool.map(run, range(len(GROUPS)), GROUPS) for state in group)

    assert states == {"passed": 16}
