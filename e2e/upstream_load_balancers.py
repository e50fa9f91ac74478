"""Kubernetes' own `[sig-network] LoadBalancers` tests. `make upstream` runs them."""

import json

import pytest

from e2e.testbed import cluster_dns
from e2e.testbed.cluster import resource
from e2e.testbed.pod_networks.manifests import chosen_images, path_in

# How many tests each pattern finds in Kubernetes 1.34.
GROUPS = {
    "change the type and ports|without NodePort": 3,
    "source ranges": 1,
    "session affinity": 4,
    "preserve UDP traffic": 2,
    "ExternalTrafficPolicy: Local": 4,
    "rolling update with externalTrafficPolicy=Cluster": 1,
    "rolling update with externalTrafficPolicy=Local": 1,
}
SECONDS = 1200


@pytest.fixture(scope="module")
def suite(cluster, release):
    program = path_in("MAGLEV_TEST_E2E")
    cluster_dns.ensure(cluster)
    for wanted in cluster.engine.run(program, "--list-images").split():
        if image := chosen_images().get(wanted.rpartition(":")[0]):
            cluster.load(image, also_as=wanted)
    with release.changed({"operator": {"defaultLoadBalancer": True}}):
        yield program


@pytest.mark.timeout(SECONDS + 60, func_only=True)
@pytest.mark.parametrize("pattern", GROUPS)
def test_they_pass(cluster, suite, apply, tmp_path, pattern):
    apply(
        resource("MaglevPool", "link", addresses=[cluster.spare_addresses()], announcements=[{"type": "L2"}])
    )
    report = tmp_path / "report.json"
    options = (
        f"--ginkgo.focus=LoadBalancers.*({pattern})",
        f"--ginkgo.json-report={report}",
        "--ginkgo.no-color",
    )

    print(cluster.engine.run(suite, *options, timeout=SECONDS, check=False))

    specs = json.loads(report.read_text())[0]["SpecReports"]
    states = [each["State"] for each in specs if each["LeafNodeType"] == "It" and each["State"] != "skipped"]
    assert states == ["passed"] * GROUPS[pattern]
