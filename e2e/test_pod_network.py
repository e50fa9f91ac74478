"""What must hold on every pod network. `make pod-networks` runs this file on each."""

import json
from contextlib import ExitStack
from ipaddress import ip_address, ip_network

import pytest

from e2e.testbed import pod_networks
from e2e.testbed.tenant import Tenant
from e2e.testbed.waiting import eventually

NETWORK = pod_networks.chosen()
HELD = 200

# On kind's own network, other files test the same at more length.
pytestmark = pytest.mark.skipif(isinstance(NETWORK, pod_networks.Routed), reason="needs another pod network")
with_policies = pytest.mark.skipif(not NETWORK.applies_policies, reason="it has no NetworkPolicy")
on_native_cilium = pytest.mark.skipif(
    not (isinstance(NETWORK, pod_networks.Cilium) and NETWORK.routes_natively), reason="needs cilium-native"
)


@pytest.fixture(scope="module")
def tenant(cluster, release):
    """Starting pods takes most of the time, so the tests share theirs."""
    with Tenant.temporary(cluster) as tenant:
        yield tenant


@pytest.fixture
def serve(tenant, expose):
    """Gives a pod on each node a VIP of each family. Returns those, by IP version."""

    def serve(name="web", **spec):
        tenant.deploy("web", 3)
        tenant.service("web", ipFamilyPolicy="RequireDualStack")
        expose(3, name, backends=[{"service": "web"}], **spec)
        vips = {ip_address(address).version: address for address in tenant.status(name)["addresses"]}
        assert sorted(vips) == [4, 6]
        return vips

    yield serve
    tenant.kubectl("delete", "networkpolicies", "--all")


def admit_only(tenant, addresses):
    sources = [{"ipBlock": {"cidr": str(ip_network(address))}} for address in addresses]
    spec = {"podSelector": {}, "ingress": [{"from": sources}]}
    tenant.apply("networking.k8s.io/v1", "NetworkPolicy", "clients", spec=spec)


def faults(maglev):
    return [each for each in maglev("doctor")[1]["findings"] if each["level"] != "ok"]


def test_every_pod_sees_the_client_through_every_node(cluster, tenant, client, serve, maglev):
    for version, vip in serve().items():
        for node in cluster.nodes:
            client.route(vip, [node])
            for answers in (client.requests(vip, 40), client.echo(vip, 40)):
                assert answers.pods.keys() == tenant.pods().keys(), node
                assert answers.clients == {client.address(version)}, node
            transfer = client.traffic("transfer", address=vip, port=80, size=2_000_000)
            assert transfer["upload_intact"] and transfer["download_intact"], node
    assert tenant.status()["conditions"]["Degraded"]["status"] == "False"
    assert [each for each in faults(maglev) if each["level"] == "problem"] == []


@with_policies
def test_a_network_policy_selects_clients_by_their_address(cluster, tenant, client, serve):
    vips = serve()
    with cluster.host("stranger") as stranger:
        for vip in vips.values():
            stranger.route(vip, cluster.nodes)
            eventually(lambda vip=vip: len(stranger.requests(vip, 40).pods) == 3, "anyone is served")
        admit_only(tenant, map(client.address, vips))
        for vip in vips.values():
            eventually(lambda vip=vip: not stranger.echo(vip, 40, timeout=1).answers, "the policy applies")
            assert not stranger.requests(vip, 20, timeout=1).answers
            assert len(client.requests(vip, 40).pods) == len(client.echo(vip, 40).pods) == 3


def test_nat_forwarding_hides_the_client_from_every_pod(cluster, tenant, client, serve):
    # At `web`, a datagram from a port that an earlier test has used would go on with that test's flow.
    vips = serve("hidden", forwarding="NAT")
    for version, vip in vips.items():
        client.route(vip, cluster.nodes[1:2])
        eventually(lambda vip=vip: len(client.echo(vip, 40, timeout=2).pods) == 3, "no policy is left")
        for answers in (client.requests(vip, 40), client.echo(vip, 40)):
            assert answers.pods.keys() == tenant.pods().keys()
            assert client.address(version) not in answers.clients
    # Calico with iptables judges a packet for a local pod before it is masqueraded, as it does kube-proxy's.
    if isinstance(NETWORK, pod_networks.Cilium):
        admit_only(tenant, map(client.address, vips))
        for vip in vips.values():
            eventually(lambda vip=vip: not client.echo(vip, 40, timeout=1).answers, "no pod admits it")


def test_a_pod_outside_the_source_ranges_is_shut_out_or_doctor_says_that_it_is_not(
    tenant, client, serve, maglev
):
    vip = serve()[4]
    [caller] = tenant.deploy("caller", 1)

    def is_served():
        command = ("curl", "--silent", "--max-time", "2", f"http://{vip}/")
        return "pod" in json.loads(tenant.kubectl("exec", caller, "--", *command, check=False) or "{}")

    eventually(is_served, "a pod reaches the VIP")
    tenant.maglev_service(sourceRanges=[f"{client.address()}/32"])
    eventually(
        lambda: tenant.get("service/maglev-web")["spec"].get("loadBalancerSourceRanges"), "it has ranges"
    )
    tenant.wait_until_serving(3)
    assert len(client.requests(vip, 40).pods) == 3
    if any("NetworkPolicy" in each["advice"] for each in faults(maglev)):
        assert is_served()
        admit_only(tenant, [client.address()])
    eventually(lambda: not is_served(), "the pod is shut out")


def test_connections_live_through_a_moved_route_and_a_rollout(cluster, tenant, client, serve):
    vips = serve()
    with client.holding(vips[4], HELD) as first_ipv4, client.holding(vips[6], HELD) as first_ipv6:
        with client.holding(vips[4], HELD) as ipv4, client.holding(vips[6], HELD) as ipv6:
            tenant.scale(5)
            tenant.wait_until_serving(5)
            for vip in vips.values():
                client.route(vip, cluster.nodes[1:] + cluster.nodes[:1])
        assert ipv4.endings == ipv6.endings == {"alive": HELD}
        tenant.roll()
        tenant.wait_for_pods("web", 5)
    assert first_ipv4.endings == first_ipv6.endings == {"ended by its pod": HELD}


@on_native_cilium
def test_ciliums_host_firewall_is_no_problem(cluster, tenant, client, serve, maglev):
    with NETWORK.changed(cluster, {"hostFirewall": {"enabled": True}}) as wait:
        wait()
        for version, vip in serve().items():
            answers = client.requests(vip, 60)
            assert (len(answers.pods), answers.clients) == (3, {client.address(version)})
        tenant.wait_for_reason("Degraded", "AsExpected")
        assert [each for each in faults(maglev) if each["level"] == "problem"] == []


@on_native_cilium
@pytest.mark.timeout(1200, func_only=True)
def test_ciliums_acceleration_gets_the_hook_and_is_named_as_the_cause(
    cluster, release, tenant, client, serve, maglev
):
    vips = serve()
    # That is generic XDP. On a veth, its native mode would lose the packets that it sends back.
    acceleration = {"loadBalancer": {"acceleration": "testing-only"}}

    def has_asked_for_the_hook(node):
        return "cilium_xdp_scratch" in node.run("ls", "/sys/fs/bpf/tc/globals")

    def set_mode(mode):
        # Helm would wait for a pod of its own, which cannot start while Cilium is down.
        release.kubectl(
            "set",
            "env",
            "daemonset/maglev-agent",
            "-c=agent",
            f"MAGLEV_XDP_MODE={mode}",
            "--field-manager=helm",
        )
        release.wait_for_agents()

    with ExitStack() as stack:
        # On a veth, only this mode holds the hook. tests/dataplane/test_xdp_hook.py has `auto` let go.
        try:
            set_mode("generic")
            assert not any(map(has_asked_for_the_hook, cluster.nodes))
            wait = stack.enter_context(NETWORK.changed(cluster, acceleration))
            eventually(lambda: all(map(has_asked_for_the_hook, cluster.nodes)), "Cilium asks", timeout=300)
        finally:
            set_mode("auto")
        wait()
        eventually(lambda: client.requests(vips[4], 60).clients != {client.address()}, "Cilium balances")
        assert "loadBalancer.acceleration" in tenant.wait_for_reason("Ready", "NodeFailed")
        eventually(lambda: tenant.status()["nodes"].get("programmed", 0) == 0, "every node has noticed")
        findings = maglev("doctor")[1]["findings"]
        blamed = {each["node"] for each in findings if "loadBalancer.acceleration" in (each["advice"] or "")}
        assert blamed == {None, *(node.name for node in cluster.nodes)}
        assert sum("left to Cilium" in each["message"] for each in findings) == len(cluster.nodes)

    tenant.wait_until_serving(3)
    assert client.requests(vips[4], 60).clients == {client.address()}
