"""Addresses are reached with no hand-made route: through a BIRD router, and on the nodes' own link."""

import re
from contextlib import ExitStack, contextmanager

from e2e.testbed.cluster import resource
from e2e.testbed.release import NAMESPACE
from e2e.testbed.router import NODE_ASN, ROUTER_ASN, Router
from e2e.testbed.waiting import eventually

EXCLUDE_LABEL = "node.kubernetes.io/exclude-from-external-load-balancers"
ROUTED = "203.0.113.128/28"
PASSWORD = "a b;} #{ $x"
HELD = 300


def serve(tenant, pool):
    tenant.deploy("web", 3)
    tenant.service("web")
    tenant.maglev_service("web", pool=pool)
    return tenant.wait_until_serving(3)[0]


@contextmanager
def failing_over(cluster, node, watcher, pattern, *command):
    """Cuts a node's link, and yields the seconds until the watcher's command stopped showing `pattern`."""
    with watcher.spawn("python3", "/toolbox/failover.py", node.address(), pattern, *command) as timer:
        assert timer.stdout.readline(), timer.stderr.read()
        with cluster.link_cut(node):
            output, errors = timer.communicate(timeout=120)
            assert timer.returncode == 0, errors
            print(f"failed over in {float(output):.2f} s")
            yield float(output)


def broken_elsewhere(held, pods, node):
    return [each for each in held.broken if pods[each["pod"]]["spec"]["nodeName"] != node.name]


def test_bgp(cluster, release, tenant, apply):
    control_plane, worker, lost = cluster.nodes
    with Router.running(cluster, ROUTED, PASSWORD) as router, ExitStack() as stack:
        secret = {"name": "maglev-bgp", "namespace": NAMESPACE}
        apply(
            {"apiVersion": "v1", "kind": "Secret", "metadata": secret, "stringData": {"password": PASSWORD}}
        )
        numbers = {"address": router.host.address(), "asn": ROUTER_ASN, "localASN": NODE_ASN}
        apply(
            resource("MaglevBGPPeer", "router", **numbers, bfd={}, passwordSecretRef={"name": "maglev-bgp"})
        )
        apply(resource("MaglevPool", "bgp", addresses=[ROUTED], announcements=[{"type": "BGP"}]))
        vip = serve(tenant, "bgp")

        # kubeadm has labelled the control plane.
        router.wait_for_route(vip, worker, lost)
        cluster.kubectl("label", "node", control_plane.name, f"{EXCLUDE_LABEL}-")
        stack.callback(cluster.kubectl, "label", "node", control_plane.name, f"{EXCLUDE_LABEL}=")
        router.wait_for_route(vip, *cluster.nodes)
        cluster.kubectl("wait", "--for=condition=Established", "maglevbgppeer/router")

        for node in cluster.nodes:
            rule = f"ip daddr {vip} rt ip nexthop {node.address()} tcp flags syn counter"
            with router.host.firewall("postrouting", rule) as counted:
                answers = router.client.requests(vip, 150)
                assert 20 < counted() < 90
            assert (len(answers.pods), answers.clients) == (3, {router.client.address()})

        with router.client.holding(vip, HELD) as held:
            before = {pod["metadata"]["uid"] for pod in release.pods("agent") + release.pods("speaker")}
            rolled = {"maxUnavailable": 1, "podAnnotations": {"upgraded-for": tenant.namespace}}
            release.install({"agent": rolled, "speaker": rolled})
            release.kubectl("rollout", "status", "daemonset/maglev-speaker", "--timeout=180s")
            after = {pod["metadata"]["uid"] for pod in release.pods("agent") + release.pods("speaker")}
            assert len(after - before) == 6
            router.wait_for_route(vip, *cluster.nodes)
        assert held.endings == {"alive": HELD}

        pods = tenant.pods()
        eventually(lambda: router.host.run("birdc", "show bfd sessions").count(" 0.600") == 3, "BFD runs")
        with router.client.holding(vip, HELD) as held:
            with failing_over(cluster, lost, router.host, lost.address(), "ip", "route", "show", vip) as took:
                assert took < 1
            router.wait_for_route(vip, *cluster.nodes)
        assert broken_elsewhere(held, pods, lost) == []

        tenant.scale(0)
        router.wait_for_route(vip)


def test_layer_2(cluster, tenant, client, apply):
    addresses = [cluster.spare_addresses()]
    apply(resource("MaglevPool", "link", addresses=addresses, announcements=[{"type": "L2"}]))
    vip = serve(tenant, "link")
    message = tenant.status()["conditions"]["Announced"]["message"]
    owner = cluster.node(re.fullmatch(rf"{vip} by layer 2 from (\S+)", message)[1])
    mac, cache = owner.run("cat", "/sys/class/net/eth0/address").strip(), ("ip", "neighbour", "show", vip)
    pods = tenant.pods()
    elsewhere = {name for name, pod in pods.items() if pod["spec"]["nodeName"] != owner.name}

    assert len(client.requests(vip, 90).pods) == 3
    assert mac in client.run(*cache)
    with client.holding(vip, HELD) as held:
        with failing_over(cluster, owner, client, mac, *cache) as took:
            assert set(client.requests(vip, 90).pods) == elsewhere
            assert took < 3
        eventually(lambda: mac in client.run(*cache), "the owner has its address back")

    assert broken_elsewhere(held, pods, owner) == []


def test_an_address_that_a_live_host_has_is_left_to_it(cluster, tenant, client, apply):
    with cluster.host("bystander") as host:
        address, mac = host.address(), host.run("cat", "/sys/class/net/eth0/address").strip()
        apply(resource("MaglevPool", "typo", addresses=[address], announcements=[{"type": "L2"}]))
        tenant.deploy("web", 1)
        tenant.service("web")
        with client.trickling(address) as traffic:
            tenant.maglev_service("web", pool="typo")
            assert mac in tenant.wait_for_reason("Ready", "AddressConflict")
            client.run("ip", "neighbour", "flush", address)
            assert set(client.requests(address, 20).errors) == {"ConnectionRefusedError"}
        # Only the host itself refuses: a node would have passed them to the pod.
        assert {each.get("error") for each in traffic.result} == {"ConnectionRefusedError"}
        assert mac in client.run("ip", "neighbour", "show", address)
