"""Which pods get traffic as Services, slices and the MaglevService change."""

import pytest

from e2e.testbed.waiting import eventually


def weighted(**weights):
    return [{"service": service, "weight": weight} for service, weight in weights.items()]


@pytest.mark.long
def test_weights_set_the_shares_and_zero_keeps_open_connections(tenant, client, expose):
    pod = {}
    for name in "abc":
        [pod[name]] = tenant.deploy(name, 1)
        tenant.service(name)
    vip = expose(3, backends=weighted(a=1, b=1, c=1))

    with client.holding(vip, 90) as held:
        assert set(held.started) == set(pod.values())
        tenant.patch("mgs/web", backends=weighted(a=1, b=2, c=0))
        tenant.wait_until_serving(2)
        shares = {pod["a"]: pytest.approx(400, abs=90), pod["b"]: pytest.approx(800, abs=90)}
        assert client.requests(vip, 1200).pods == shares

        tenant.patch("mgs/web", backends=weighted(a=0, b=0, c=0))
        available = tenant.status()["conditions"]["BackendsAvailable"]
        assert available["status"] == "False"
        assert "weight" in available["message"]
        eventually(lambda: not client.requests(vip, 10, timeout=1).answers, "no new connection is served")

    assert held.endings == {"alive": 90}


def test_terminating_pods_serve_until_a_ready_one_appears(tenant, client, expose):
    [old] = tenant.deploy("old", 1, drain_seconds=300, labels={"tier": "web"})
    tenant.service("web", selector={"tier": "web"})
    vip = expose(1)

    def is_terminating():
        slices = tenant.get("endpointslices", "--selector=kubernetes.io/service-name=web")["items"]
        return any(endpoint["conditions"]["terminating"] for each in slices for endpoint in each["endpoints"])

    try:
        tenant.kubectl("delete", "deployment/old")
        eventually(is_terminating, "the slice says that the pod is terminating")
        assert client.requests(vip, 100).pods == {old: 100}
        tenant.wait_until_serving(1)
        assert client.requests(vip, 100).pods == {old: 100}

        [new] = tenant.deploy("new", 1, labels={"tier": "web"})
        eventually(lambda: client.requests(vip, 100).pods == {new: 100}, "only the ready pod is used")
    finally:
        tenant.kubectl("delete", f"pod/{old}", "--grace-period=1", "--wait=false")


def test_removing_the_udp_port_leaves_tcp_on_that_port_alone(tenant, client, vip):
    assert client.echo(vip, 10).pods.total() == 10

    with client.holding(vip, 60) as held:
        tenant.patch("mgs/web", ports=[{"port": 80, "protocol": "TCP"}])
        tenant.wait_until_serving(3)
        # kube-proxy serves what the balancer passes, until it too has heard of the change.
        eventually(lambda: not client.echo(vip, 10, timeout=1).answers, "UDP is no longer answered")
        assert client.requests(vip, 60).pods.total() == 60

    assert held.endings == {"alive": 60}


def test_a_named_port_has_each_pods_own_number(tenant, client, expose):
    [old] = tenant.deploy("old", 1, port=8080, labels={"tier": "web"})
    [new] = tenant.deploy("new", 1, port=9090, labels={"tier": "web"})
    tenant.service("web", selector={"tier": "web"})

    answers = client.requests(expose(2), 60)

    assert answers.errors == []
    assert {(answer["pod"], answer["port"]) for answer in answers.answers} == {(old, 8080), (new, 9090)}


def test_a_moved_selector_keeps_open_connections_and_touches_no_other_service(tenant, client, expose):
    [blue] = tenant.deploy("blue", 1)
    [green] = tenant.deploy("green", 1)
    tenant.service("blue")
    tenant.service("web", selector={"app": "blue"})
    vip, other_vip = expose(1, "web"), expose(1, "blue")

    with client.holding(vip, 40) as held:
        tenant.patch("service/web", selector={"app": "green"})
        eventually(lambda: client.requests(vip, 40).pods == {green: 40}, "new connections reach the new pod")
        assert client.requests(other_vip, 40).pods == {blue: 40}
        eventually(lambda: tenant.status()["backends"]["drainingConnections"] == 40, "the status counts them")

    assert held.started == {blue: 40}
    assert held.endings == {"alive": 40}


def test_hand_written_endpoints_reach_neither_another_tenant_nor_a_kubelet(cluster, tenant, client):
    with tenant.temporary(cluster) as neighbour:
        [name] = neighbour.deploy("private", 1)
        pod = neighbour.pods("private")[name]
        node = cluster.node(pod["spec"]["nodeName"])
        tenant.service("web", selector=None, ports=[{"name": "tcp", "port": 80}])
        subsets = [
            {"addresses": [{"ip": address, "nodeName": node.name}], "ports": [{"name": "tcp", "port": port}]}
            for address, port in ((pod["status"]["podIP"], 8080), (node.address(), 10250))
        ]
        tenant.apply("v1", "Endpoints", "web", subsets=subsets)
        tenant.maglev_service("web")

        def refusal():
            status = tenant.status()
            assert status["backends"]["active"] == 0
            return pod["status"]["podIP"] in str(status["conditions"]) and status

        [vip] = eventually(refusal, "the status names the refused endpoint")["addresses"]
        client.route(vip, cluster.nodes)
        with node.firewall(
            "input", f"ip saddr {client.address()} tcp dport 10250 counter"
        ) as kubelet_packets:
            assert client.requests(vip, 20, timeout=2).answers == []
            assert kubelet_packets() == 0
        assert neighbour.ask(name, "/stats")["connections"] == 0


def test_a_refused_edit_shows_in_an_event_while_the_last_good_spec_serves(tenant, client, vip):
    tenant.patch("mgs/web", addresses=["198.51.100.1"], pool=None)

    accepted = tenant.status()["conditions"]["Accepted"]
    assert accepted["status"] == "False"
    assert "198.51.100.1" in accepted["message"]
    eventually(lambda: "198.51.100.1" in tenant.kubectl("events", "--for=mgs/web"), "an Event tells of it")
    assert len(client.requests(vip, 90).pods) == 3
