"""The `maglev` command against the cluster, through the API server."""

import json
import secrets
import time
from collections import Counter

import pytest

from e2e.testbed.tenant import Tenant
from e2e.testbed.waiting import eventually

# Run in the agent's container, which has libbpf. The program is `r0 = XDP_PASS; exit`.
ATTACH_FOREIGN_PROGRAM = """
import ctypes, socket, struct
libbpf = ctypes.CDLL("libbpf.so.1")
code = struct.pack("<BBhiBBhi", 0xB7, 0, 0, 2, 0x95, 0, 0, 0)
program = libbpf.bpf_prog_load(6, b"someone_elses", b"GPL", code, ctypes.c_size_t(2), None)
assert libbpf.bpf_xdp_attach(socket.if_nametoindex("eth0"), program, 2, None) == 0
"""


@pytest.fixture
def findings(maglev):
    """Runs the doctor, and returns its messages of one level, by node and check."""

    def find(level):
        status, document = maglev("doctor")
        everything = document["findings"]
        assert status == any(each["level"] == "problem" for each in everything)
        assert all(each["advice"] for each in everything if each["level"] != "ok")
        return {
            (each["node"], each["check"]): each["message"] for each in everything if each["level"] == level
        }

    return find


def test_a_service_is_found_by_its_address_and_a_pods_connections_are_ended(maglev, tenant, client, vip):
    service = ("web", "-n", tenant.namespace)
    assert maglev("status", "-A", vip)[1]["items"][0]["namespace"] == tenant.namespace
    assert "try -A" in maglev("status", vip, is_refused=True)[1]

    with client.holding(vip, 30) as held:
        flows = maglev("flows", "-A", vip)[1]["flows"]
        assert Counter(each["backend"]["name"] for each in flows if each["state"] == "open") == held.started
        pod, count = Counter(held.started).most_common(1)[0]
        for options in (["--dry-run"], []):
            assert maglev("disconnect", *service, "--pod", pod, *options)[1]["connections"] == count

    assert [each["pod"] for each in held.broken] == [pod] * count


@pytest.mark.long
def test_a_node_that_has_just_died_is_named(cluster, maglev, findings, tenant, vip):
    """`pytest -s` prints how long each command takes."""
    dead = cluster.nodes[2]
    with cluster.link_cut(dead):
        for command in ("status", "flows"):
            began = time.monotonic()
            _, output = maglev(command, "web", "-n", tenant.namespace, is_refused=True)
            print(f"{command} took {time.monotonic() - began:.1f} s")
            assert f"no answer from {dead.name}" in output
        assert {node for node, _ in findings("problem")} == {dead.name}
    tenant.wait_until_serving(3)


def test_explain_flows_and_status_agree_with_what_the_client_sees(cluster, maglev, tenant, client, vip):
    service = ("web", "-n", tenant.namespace)
    address, first_port = client.address(), 20_000 + secrets.randbelow(10_000)

    def explain(port):
        [flow] = maglev("explain", *service, "--client", f"{address}:{port}", "--protocol", "tcp")[1]["flows"]
        assert sorted(flow["nodes"]) == sorted(node.name for node in cluster.nodes)
        return flow

    for port in range(first_port, first_port + 4):
        foretold = explain(port)
        answers = client.traffic("together", addresses=[vip], port=80, source_port=port)
        assert foretold["holder"] is None
        assert answers[0]["pod"] == foretold["backend"]["name"]

    def open_connections():
        backends = maglev("status", *service)[1]["backends"]
        assert all(each["bytesPerSecond"] is not None for each in backends)
        return +Counter({each["name"]: each["openConnections"] for each in backends})

    with client.holding(vip, 30) as held:
        flows = [each for each in maglev("flows", *service)[1]["flows"] if each["state"] == "open"]
        assert Counter(each["backend"]["name"] for each in flows) == held.started
        pod = flows[0]["backend"]["name"]
        assert explain(flows[0]["clientPort"])["holder"] == tenant.pods()[pod]["spec"]["nodeName"]
        eventually(lambda: open_connections() == held.started, "status counts the held connections")


def test_doctor_finds_a_firewall_that_drops_the_tunnel(cluster, findings):
    node = cluster.nodes[1]
    eventually(lambda: not findings("problem"), "the doctor finds nothing")
    with node.firewall("output", "meta l4proto gre drop; udp dport 4754 drop"):
        assert list(findings("problem")) == [(node.name, "tunnel")]


def assert_transfers_through_each_node(cluster, client, vip):
    for node in cluster.nodes:
        client.route(vip, [node])
        transfer = client.traffic("transfer", address=vip, port=80, size=2_000_000)
        assert transfer["upload_intact"] and transfer["download_intact"], node


@pytest.mark.long
def test_the_tunnel_fits_a_smaller_mtu_and_doctor_and_status_name_it(
    cluster, findings, tenant, client, expose
):
    node = cluster.nodes[1]
    tenant.deploy("web", 1, nodeName=node.name)
    tenant.service("web")
    vip = expose(1)
    mtu = int(node.run("cat", "/sys/class/net/eth0/mtu"))

    def others_have_fitted_their_tunnels():
        warnings = findings("warning")
        for other in (cluster.nodes[0], cluster.nodes[2]):
            message = warnings.get((other.name, "mtu"), "")
            assert f"lost on the way to {node.name} (" in message and "the tunnel is kept to" in message
        return True

    def status_shows(size, degraded):
        status = tenant.status()
        assert (status["nodes"].get("mtu"), status["conditions"]["Degraded"]["status"]) == (size, degraded)
        return True

    node.run("ip", "link", "set", "eth0", "mtu", str(mtu - 100))
    try:
        eventually(others_have_fitted_their_tunnels, "the doctor warns of the narrow path")
        eventually(lambda: status_shows(mtu - 100, "True"), "status gives the smaller MTU")
        assert_transfers_through_each_node(cluster, client, vip)
    finally:
        node.run("ip", "link", "set", "eth0", "mtu", str(mtu))
    eventually(lambda: status_shows(mtu, "False"), "status gives the full MTU again")


@pytest.mark.long
def test_a_node_serves_beside_another_xdp_program(cluster, release, findings, client, vip):
    node = cluster.nodes[1]
    [agent] = [
        pod["metadata"]["name"] for pod in release.pods("agent") if pod["spec"]["nodeName"] == node.name
    ]

    release.kubectl("exec", agent, "--container=agent", "--", "python3", "-c", ATTACH_FOREIGN_PROGRAM)
    try:
        release.kubectl("delete", "pod", agent)
        release.wait_for_agents()
        eventually(lambda: not findings("problem"), "the doctor finds nothing")
        assert findings("ok")[node.name, "xdp"].startswith("tc on eth0")
        assert_transfers_through_each_node(cluster, client, vip)
        assert "someone_elses" in node.run("ip", "-details", "link", "show", "eth0")
    finally:
        node.run("ip", "link", "set", "eth0", "xdpgeneric", "off")


def test_an_editor_looks_at_its_own_service_and_at_no_other(cluster, maglev, tenant, client, vip, tmp_path):
    tenant.kubectl("create", "serviceaccount", "editor")
    tenant.kubectl(
        "create", "rolebinding", "editor", "--clusterrole=edit", f"--serviceaccount={tenant.namespace}:editor"
    )
    config = json.loads(cluster.kubectl("config", "view", "--raw", "--minify", "--output=json"))
    config["users"][0]["user"] = {"token": tenant.kubectl("create", "token", "editor").strip()}
    (tmp_path / "config").write_text(json.dumps(config))
    editor = ("--kubeconfig", str(tmp_path / "config"), "-n")
    own = (*editor, tenant.namespace)

    with client.holding(vip, 12) as held:
        flows = [each for each in maglev("flows", "web", *own)[1]["flows"] if each["state"] == "open"]
        assert Counter(each["backend"]["name"] for each in flows) == held.started
        source = ("--client", f"{flows[0]['client']}:{flows[0]['clientPort']}", "--protocol", "tcp")
        assert maglev("explain", "web", *own, *source)[1]["flows"][0]["backend"] == flows[0]["backend"]
    status = maglev("status", "web", *own)[1]
    assert status["stale"] is None and all(each["bytesPerSecond"] is not None for each in status["backends"])
    assert "static" in {each["name"] for each in maglev("pools", *own)[1]["pools"]}

    with Tenant.temporary(cluster) as other:
        other.service("web")
        other.maglev_service("web")
        for command in (("flows", "web"), ("explain", "web", *source), ("pools",)):
            code, printed = maglev(*command, *editor, other.namespace, is_refused=True)
            assert code == 1 and "forbidden" in printed


def test_each_node_proves_its_path_and_preflight_reads_its_links(cluster, maglev, findings, vip):
    passed = findings("ok")
    assert all("left by eth0 as the VIP" in passed[node.name, "delivery"] for node in cluster.nodes)
    with cluster.nodes[1].firewall("forward", "iifname eth0 tcp dport 8080 drop"):
        assert "dropped on its way" in findings("warning")[cluster.nodes[1].name, "delivery"]

    code, document = maglev("doctor", "--preflight", "--image", cluster.toolbox_image)
    said = {(each["node"], each["check"]): each["message"] for each in document["findings"]}
    assert code == 0 and said[None, "kube-proxy"].endswith(" mode")
    for node in cluster.nodes:
        assert said[node.name, "mtu"].startswith(
            f"{node.run('cat', '/sys/class/net/eth0/mtu').strip()} on eth0"
        )
