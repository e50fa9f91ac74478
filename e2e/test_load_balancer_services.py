"""Services of type LoadBalancer, and clients inside the cluster."""

import json
import re
from contextlib import contextmanager

from e2e.testbed.release import STATIC_POOL
from e2e.testbed.waiting import eventually

OURS = {"type": "LoadBalancer", "loadBalancerClass": "maglev.lb/maglev"}
FROM_STATIC_POOL = {"annotations": {"metallb.io/address-pool": STATIC_POOL["name"]}}


def addresses_once_ready(tenant):
    tenant.kubectl("wait", "--for=condition=maglev.lb/Ready", "service/web", "--timeout=90s")
    tenant.wait_until_serving(3)
    return [entry["ip"] for entry in tenant.get("service/web")["status"]["loadBalancer"]["ingress"]]


def requests_from_pod(tenant, pod, address):
    arguments = json.dumps({"address": address, "port": 80, "count": 60, "timeout": 2})
    result = json.loads(
        tenant.kubectl("exec", pod, "--", "python3", "/toolbox/traffic.py", "requests", arguments)
    )
    assert not result["errors"], result["errors"]
    return {answer["pod"] for answer in result["answers"]}


@contextmanager
def other_proxy_mode(cluster):
    """Runs kube-proxy with nftables if it has iptables, and the other way round."""

    def kubectl(*arguments):
        return cluster.kubectl("--namespace=kube-system", *arguments)

    def restart(config):
        kubectl("patch", "configmap/kube-proxy", f"--patch={json.dumps({'data': {'config.conf': config}})}")
        kubectl("delete", "pods", "--selector=k8s-app=kube-proxy")
        mode = re.search(r"^mode: (\w+)", config, re.MULTILINE)[1]

        def started():
            logs = kubectl("logs", "--selector=k8s-app=kube-proxy", "--tail=-1")
            return logs.count(f"Using {mode} Proxier") == len(cluster.nodes)

        eventually(started, f"kube-proxy runs in {mode} mode")

    config = cluster.get("--namespace=kube-system", "configmap/kube-proxy")["data"]["config.conf"]
    other = "iptables" if "\nmode: nftables" in config else "nftables"
    try:
        restart(re.sub(r"^mode: .*", f"mode: {other}", config, flags=re.MULTILINE))
        yield
    finally:
        restart(config)


def test_a_dual_stack_load_balancer_service_is_served_by_the_data_plane(cluster, tenant, client):
    pods = tenant.deploy("web", 3)
    tenant.service("web", metadata=FROM_STATIC_POOL, ipFamilyPolicy="RequireDualStack", **OURS)
    for version, address in zip((4, 6), addresses_once_ready(tenant), strict=True):
        client.route(address, cluster.nodes)
        answers = client.requests(address, 90)
        assert sorted(answers.pods) == pods
        # kube-proxy would have hidden the client's address.
        assert answers.clients == {client.address(version)}

    tenant.patch("service/web", sessionAffinity="ClientIP")
    eventually(lambda: len(client.requests(address, 60).pods) == 1, "one client keeps to one pod")
    tenant.kubectl("delete", "service/web")
    eventually(lambda: not tenant.get("mgs,maglevbackendsets")["items"], "what the Service owned is gone")


def test_pods_nodes_and_backends_reach_the_addresses_with_either_proxy_mode(cluster, tenant, client, expose):
    pods = tenant.deploy("web", 3)
    (other_pod,) = tenant.deploy("other", 1)
    # It dials from the node's own network namespace.
    (node,) = tenant.deploy("node", 1, port=18080, hostNetwork=True)
    tenant.service("web", metadata=FROM_STATIC_POOL, **OURS)
    addresses = [*addresses_once_ready(tenant), expose(3, "own", backends=[{"service": "web"}])]
    client.route(addresses[0], cluster.nodes)

    def all_are_served():
        for address in addresses:
            for caller in (other_pod, node, pods[0]):
                assert sorted(requests_from_pod(tenant, caller, address)) == pods, (caller, address)
            assert client.requests(address, 30, timeout=2).clients == {client.address()}
        return True

    eventually(all_are_served, "every caller reaches every backend")
    with other_proxy_mode(cluster):
        eventually(all_are_served, "every caller reaches every backend in the other mode")


def test_a_pod_that_an_annotation_denies_cannot_reach_the_address(tenant):
    pods = tenant.deploy("web", 3)
    (denied,), (other,) = tenant.deploy("denied", 1), tenant.deploy("other", 1)
    ranges = {"maglev.lb/deniedSourceRanges": f"{tenant.get(f'pod/{denied}')['status']['podIP']}/32"}
    tenant.service("web", metadata={"annotations": FROM_STATIC_POOL["annotations"] | ranges}, **OURS)
    [address] = addresses_once_ready(tenant)

    eventually(lambda: sorted(requests_from_pod(tenant, other, address)) == pods, "another pod is served")
    arguments = json.dumps({"address": address, "port": 80, "count": 2, "timeout": 1})
    result = tenant.kubectl("exec", denied, "--", "python3", "/toolbox/traffic.py", "requests", arguments)
    assert json.loads(result)["answers"] == []
