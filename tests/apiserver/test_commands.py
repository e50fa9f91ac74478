"""The `maglev` command's kubectl habits. No agent's container runs here, so every exec fails."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from maglev.protocol.keys import KEYS_SECRET
from maglev_kube.resources import CONFIG_MAPS, LEASES, NODES, OPERATOR_LEASE, PODS, QUERIES, SECRETS
from tests.apiserver.harness import objects
from tests.apiserver.harness.server import NAMESPACE, eventually

MAGLEV = Path(sys.executable).with_name("maglev")
OTHER_USERS = ("agent", "editor")


@pytest.fixture
def environment(server, tenant, tmp_path):
    """Its kubeconfig's current context is the tenant's namespace, and `agent` is a user who cannot exec."""
    config = json.loads(server.kubeconfig("admin").read_text())
    for user in OTHER_USERS:
        config["users"] += json.loads(server.kubeconfig(user).read_text())["users"]
    config["contexts"][0]["context"]["namespace"] = tenant.name
    config["contexts"] += [{"name": user, "context": {"cluster": "c", "user": user}} for user in OTHER_USERS]
    (tmp_path / "config").write_text(json.dumps(config))
    return os.environ | {"KUBECONFIG": str(tmp_path / "config")}


@pytest.fixture
def maglev(environment):
    return lambda *arguments: subprocess.run(
        [MAGLEV, *arguments], env=environment, capture_output=True, text=True, timeout=120
    )


def test_status_follows_the_context_and_does_without_the_agents(maglev, tenant):
    tenant.serve(3)
    [address] = tenant.addresses()
    assert maglev("status").stdout.splitlines()[1].split()[:3] == ["web", address, "Ready"]
    listed = yaml.safe_load(maglev("status", "-A", "-n", "default", "-o", "yaml").stdout)["items"]
    assert (tenant.name, "web") in {(each["namespace"], each["name"]) for each in listed}

    shown = maglev("status", "web").stdout
    assert "3 of 3" in shown and shown.count("33.3% █") == 3 and "without rates" in shown
    assert (
        "no MaglevService 'web' in the namespace default" in maglev("status", "web", "-n", "default").stderr
    )


def test_a_user_who_may_not_ask_is_told_so(maglev, client, tenant):
    tenant.serve(1)
    refused = maglev("flows", "web", "--context", "agent", "-n", tenant.name)
    assert refused.returncode == 1 and "forbidden" in refused.stderr and not refused.stdout
    elsewhere = maglev("doctor", "-n", "default")
    assert elsewhere.returncode == 1 and "--maglev-namespace" in elsewhere.stderr

    objects.add_pod(client, tenant.name, "agent", "a", labels=objects.AGENT_LABELS)
    running = {"name": "agent", "state": {"running": {}}, "image": "i", "imageID": "i", "restartCount": 0}
    client.patch(PODS, tenant.name, "agent", status={"containerStatuses": [running | {"ready": True}]})
    assert "pods/exec" in maglev("doctor", "-n", tenant.name, "--context", "agent").stderr


def test_watching_prints_each_change(environment, tenant):
    pods = tenant.serve(2)
    command = [MAGLEV, "status", "--watch", "-o", "json"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as watch:
        try:
            counts = (json.loads(line)["items"][0]["status"]["backends"]["active"] for line in watch.stdout)
            assert next(counts) == 2
            tenant.set_pods("web", pods[:1])
            assert 1 in counts
        finally:
            watch.kill()


def test_kubectl_completes_the_names_of_services(environment, tenant):
    tenant.serve(1)
    code = "from maglev_cli.main import complete_for_kubectl; complete_for_kubectl()"
    offered = subprocess.check_output(
        [sys.executable, "-c", code, "explain", "w"], env=environment, text=True
    )
    assert offered.split() == ["web", ":4"]


def test_rotate_key_names_what_it_waits_for_and_ends_with_only_the_new_key(maglev, client, tenant, agents):
    tenant.serve(1)
    before = client.get(SECRETS, NAMESPACE, KEYS_SECRET)["data"]
    agents["b"].follows = False

    held_back = maglev("rotate-key", "--timeout=5")
    assert held_back.returncode == 1 and "b (it has yet to read the Secret)" in held_back.stderr
    offered = client.get(SECRETS, NAMESPACE, KEYS_SECRET)["data"]
    assert offered["key"] == before["key"]

    agents["b"].reset()
    eventually(lambda: client.get(SECRETS, NAMESPACE, KEYS_SECRET)["data"] == {"key": offered["next"]})
    again = maglev("rotate-key")
    assert again.returncode == 0 and "Every node uses the new key" in again.stdout
    assert client.get(SECRETS, NAMESPACE, KEYS_SECRET)["data"]["key"] not in offered.values()
    assert "--maglev-namespace" in maglev("rotate-key", "-n", "default").stderr


def test_doctor_names_a_node_that_has_no_agent_pod(maglev, client, tenant):
    tenant.serve(1)
    client.delete(PODS, NAMESPACE, "agent-c")
    try:
        findings = json.loads(maglev("doctor", "-o", "json").stdout)["findings"]
    finally:
        objects.add_agent_pod(client, "c")
    assert [each["level"] for each in findings if "no agent pod" in each["message"]] == ["problem"]


def test_an_editor_learns_its_own_pools_and_may_ask_in_no_other_namespace(maglev, client, tenant, new_tenant):
    other = new_tenant()
    tenant.serve(1)
    objects.make_editor(client, tenant.name)
    editor = ("--context", "editor", "-n")

    [pool] = json.loads(maglev("pools", *editor, tenant.name, "-o", "json").stdout)["pools"]
    assert (pool["name"], pool["available"]) == (tenant.name, 7)
    assert "forbidden" in maglev("pools", *editor, other.name).stderr
    assert maglev("status", *editor, tenant.name).stdout.startswith("NAME")
    assert client.list(QUERIES, tenant.name) == []


@pytest.mark.parametrize(
    ("spec", "refusal"),
    [
        ({"service": "web", "question": '{"kind": "checkup"}'}, "no question about a service"),
        ({"service": "web", "question": "{"}, "no question about a service"),
        ({"service": "db", "question": '{"kind": "traffic", "service": "a/b"}'}, "no MaglevService db"),
    ],
)
def test_a_query_is_refused_unless_it_is_about_a_service_of_its_namespace(client, tenant, spec, refusal):
    tenant.serve(1)
    client.create(QUERIES, {"metadata": {"namespace": tenant.name, "name": "query"}, "spec": spec})
    status = eventually(lambda: tenant.get(QUERIES, "query").get("status"))
    assert refusal in status["refusal"] and not status["answers"]


def test_status_says_first_that_nobody_updates_it(maglev, client, tenant, operator):
    tenant.serve(1)
    objects.make_editor(client, tenant.name)
    assert maglev("status", "web").stdout.startswith(f"{tenant.name}/web")
    operator.stop(signal.SIGTERM)
    for user in ((), ("--context", "editor", "-n", tenant.name)):
        assert maglev("status", *user).stdout.startswith("Nobody is updating this: the operator was last")
    client.delete(LEASES, NAMESPACE, OPERATOR_LEASE)
    assert maglev("status", "web").stdout.startswith("Nobody is updating this: no operator runs")


def test_status_and_doctor_name_a_service_that_lacks_our_class(maglev, tenant):
    for name, named in {"plain": None, "typo": "maglev.io/maglev", "foreign": "example.com/other"}.items():
        tenant.add_service(name, type="LoadBalancer", loadBalancerClass=named)
    for printed in (maglev("status").stdout, maglev("doctor").stdout):
        assert f"{tenant.name}/plain has no address" in printed and "maglev.lb/enabled=true" in printed
        assert "class maglev.io/maglev is not ours" in printed and "foreign" not in printed
    assert "maglev.lb/enabled=true" in maglev("status", "plain").stderr


def test_doctor_leaves_no_node_out_and_says_what_each_pool_needs(maglev, client, tenant):
    tenant.add_pool(f"{tenant.name}-twin", [tenant.vip(8)])
    client.create(NODES, {"metadata": {"name": "bare"}})
    try:
        findings = json.loads(maglev("doctor", "-o", "json").stdout)["findings"]
    finally:
        client.delete(NODES, None, "bare")
    said = {(each["node"], each["message"].partition(",")[0]) for each in findings}
    assert {
        ("bare", "it runs no agent"),
        (None, f"the pool {tenant.name} has no announcements"),
        (None, f"the pools {tenant.name} and {tenant.name}-twin both have {tenant.vip(8)}-{tenant.vip(8)}"),
    } <= said


def test_preflight_reads_the_cluster_and_needs_no_release(maglev, client, tenant):
    info = {"kernelVersion": "5.10.0-9", "operatingSystem": "linux", "architecture": "amd64"}
    client.patch(NODES, None, "a", status={"nodeInfo": info})
    settings = {"config.conf": "ipvs:\n  strictARP: false\nmode: ipvs\n"}
    client.create(
        CONFIG_MAPS, {"metadata": {"namespace": tenant.name, "name": "kube-proxy"}, "data": settings}
    )

    done = maglev("doctor", "--preflight", "--node", "a", "-n", "absent", "-o", "json")

    problems = {
        (it["node"], it["check"]) for it in json.loads(done.stdout)["findings"] if it["level"] == "problem"
    }
    assert (done.returncode, problems) == (1, {("a", "kernel"), (None, "kube-proxy")})
    assert "no node 'z'" in maglev("doctor", "--preflight", "--node", "z").stderr
