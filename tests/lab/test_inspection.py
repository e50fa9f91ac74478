"""`maglev explain`, `flows` and `doctor` against real agents."""

import asyncio
import json
import sys
from collections import Counter
from contextlib import suppress
from functools import partial

import pytest
import typer

from maglev.protocol.inspection import ExplainQuestion, FrontendName, Lookups
from maglev_cli.live.cluster import LiveCluster
from maglev_cli.live.disconnect import end_connections
from maglev_cli.live.doctor import show_findings
from maglev_cli.live.explain import show_explanation
from maglev_cli.live.flows import show_flows
from maglev_cli.live.options import flow_filter
from maglev_cli.output import Format, endpoint
from maglev_kube.api import ApiError
from maglev_kube.resources import PODS
from tests.lab.harness.direct import forwarding_nothing, wait_until_direct
from tests.lab.harness.herd import Herd


class LabApi:
    """Stands where the API server does. What it is told to exec, it runs on the node."""

    def __init__(self, lab):
        self.lab = lab

    async def get(self, resource, namespace, name):
        return await self.lab.kubernetes.api.get(resource, namespace, name)

    async def list(self, selection):
        if selection.resource != PODS:
            return (
                list(self.lab.kubernetes.api.objects[selection.resource].values())
                if not selection.fields
                else []
            )
        status = {
            "containerStatuses": [{"name": "agent", "state": {"running": {}}}],
            "conditions": [{"type": "Ready", "status": "True"}],
        }
        names = [node.name for node in self.lab.nodes]
        return [{"metadata": {"name": name}, "spec": {"nodeName": name}, "status": status} for name in names]

    async def execute(self, _namespace, pod, _container, command):
        [node] = [node for node in self.lab.nodes if node.name == pod]
        if not node.link_is_up:
            raise ApiError(0, "its kubelet does not answer")
        setting = f"MAGLEV_INSPECTION_SOCKET={node.settings['inspection_socket']}"
        try:
            return await asyncio.to_thread(node.run, "env", setting, sys.executable, *command[1:])
        except RuntimeError as error:
            raise ApiError(0, str(error)) from None


class Commands:
    def __init__(self, lab, capsys):
        self.api, self.capsys = LabApi(lab), capsys

    def run(self, show, namespace, *arguments, output=Format.JSON):
        self.capsys.readouterr()
        with suppress(typer.Exit):
            asyncio.run(show(LiveCluster(self.api, namespace, "maglev-system"), *arguments, output))
        printed = self.capsys.readouterr().out
        return json.loads(printed) if output is Format.JSON else printed

    def explain(self, service, address, port, **options):
        wanted = flow_filter(endpoint(address, port), None, None, "TCP")
        return self.run(show_explanation, service.namespace, service.name, wanted, None, **options)

    def flows(self, service, client=None, protocol=None, pod=None, limit=1000, **options):
        wanted = flow_filter(client, None, None, protocol)
        return self.run(show_flows, service.namespace, service.name, wanted, pod, None, limit, **options)

    def disconnect(self, service, client=None, pod=None, *, dry_run=False):
        end, wanted = partial(end_connections, dry_run=dry_run), flow_filter(client, None, None, None)
        return self.run(end, service.namespace, service.name, wanted, pod)["connections"]

    def findings(self, level="problem"):
        found = self.run(show_findings, "", None)["findings"]
        return {(each["node"], each["check"]): each for each in found if each["level"] == level}


@pytest.fixture
def commands(lab, capsys):
    return Commands(lab, capsys)


def test_explain_foretells_the_pod_and_follows_a_flow_whose_slot_has_moved(lab, commands, family):
    old = lab.add_pod(lab.nodes[0])
    service = lab.add_service([old], connectionTracking="Full")
    vip, address, port = service.vips[family], lab.client.addresses[family], lab.client.unused_port()
    lab.route_via(lab.nodes[2])
    lab.client.connect(vip, source_port=port).ask()
    service.pods[:] = [lab.add_pod(lab.nodes[1]), lab.add_pod(lab.nodes[1])]
    lab.sync()

    def claimed():
        [flow] = commands.explain(service, address, port)["flows"]
        return flow["nodes"]["node-2"]["claimedBy"] == "node-1" and flow

    flow = lab.wait_until(claimed, "the slot's node has the claim")
    assert (flow["backend"]["name"], flow["holder"]) == (old.name, "node-1")
    assert flow["nodes"]["node-3"]["tracked"]["name"] == old.name
    assert {each["owner"]["node"] for each in flow["nodes"].values()} == {"node-2"}
    assert "stays with its pod" in commands.explain(service, address, port, output=Format.TEXT)

    for port in (lab.client.unused_port() for _ in range(6)):
        [flow] = commands.explain(service, address, port)["flows"]
        assert lab.client.connect(vip, source_port=port).ask().pod == flow["backend"]["name"]


def test_flows_lists_one_service_and_filters(lab, commands):
    pods = lab.add_pods(3)
    service, other = lab.add_service(pods), lab.add_service(pods)
    lab.client.connect(other.vip).ask()
    over_ipv4 = {(each := lab.client.connect(service.vip)).source_port: each.ask().pod for _ in range(12)}
    lab.client.connect(service.vip6).ask()
    lab.client.udp(service.vip).ask()

    def listed(**options):
        return {
            each["clientPort"]: each["backend"]["name"]
            for each in commands.flows(service, **options)["flows"]
        }

    port, pod = next(iter(over_ipv4.items()))
    assert listed(client="0.0.0.0/0", protocol="TCP") == over_ipv4
    assert listed(client=f"{lab.client.addresses[0]}:{port}") == {port: pod}
    assert listed(client="192.0.2.0/24") == {}
    assert len(listed(client=f"{lab.client.addresses[1]}/64")) == len(listed(protocol="UDP")) == 1
    by_pod = listed(client="0.0.0.0/0", protocol="TCP", pod=pod)
    assert Counter(by_pod.values()) == {pod: Counter(over_ipv4.values())[pod]}
    few = commands.flows(service, limit=2)
    assert (len(few["flows"]), few["matched"]) == (2, 14)
    assert len(commands.flows(service, output=Format.TEXT).splitlines()) == 1 + 14


def test_flows_lists_an_address_or_every_service(lab, commands):
    here, there = (
        lab.add_service(lab.add_pods(1)),
        lab.add_service(lab.add_pods(1, namespace="b"), namespace="b"),
    )
    for vip in (*here.vips, there.vip):
        lab.client.connect(vip).ask()
    lab.wait_until(lambda: lab.operator.status(there.key).addresses, "status has the addresses")

    def listed(word):
        show = partial(show_flows, all_namespaces=True)
        flows = commands.run(show, "default", word, flow_filter(None, None, None, None), None, None, 10)[
            "flows"
        ]
        return {(each["service"], each["address"]) for each in flows}

    assert listed(None) == {(here.key, here.vip), (here.key, here.vip6), (there.key, there.vip)}
    assert listed(here.vip6.upper()) == {(here.key, here.vip6)}
    assert listed(there.vip) == {(there.key, there.vip)}


def test_explain_names_a_clients_last_pod(lab, commands):
    service = lab.add_service(lab.add_pods(1), affinity={})
    (first,) = service.pods
    lab.client.get(service.vip)
    service.pods.extend(lab.add_pods(3))
    lab.sync()

    [flow] = commands.explain(service, lab.client.addresses[0], 1)["flows"]

    assert flow["backend"]["name"] == first.name and "By affinity" in flow["summary"]


@pytest.mark.parametrize("is_tenant", [False, True])
def test_disconnect_ends_the_connections_that_it_names_and_no_others(lab, commands, is_tenant):
    commands.api = TenantApi(lab) if is_tenant else commands.api
    first, *others = pods = lab.add_pods(3)
    service, other = lab.add_service(pods), lab.add_service(pods)
    with Herd(lab, service.vips, 60) as herd, Herd(lab, other.vips, 12) as bystanders:
        assert commands.disconnect(service, dry_run=True) == 60
        assert commands.disconnect(service, "192.0.2.0/24") == 0
        assert herd.broken() == []

        assert commands.disconnect(service, pod=first.name) == len(herd.of(first))
        lab.wait_until(lambda: all(each.error for each in herd.of(first)), "its clients are reset")
        lab.wait_until(
            lambda: len(first.server.connections) == len(bystanders.of(first)), "and so is the pod"
        )
        assert herd.unanswered(herd.of(*others)) == []

        ended = commands.disconnect(service, f"{lab.client.addresses[1]}/64")
        assert 0 < ended == len(herd.unanswered(herd.of(*others))) < len(herd.of(*others))
        assert bystanders.broken() == []


def test_doctor_blames_a_dead_node_and_nothing_else(lab, commands):
    lab.add_service(lab.add_pods(3))
    lab.nodes[1].set_link(up=False)

    found = commands.findings()

    assert {key for key in found if key[0]} == {("node-2", "node")}
    assert "seems to be down" in found["node-2", "node"]["message"]


def test_doctor_tells_apart_what_the_network_does_to_the_tunnel(new_lab, capsys):
    lab = new_lab(routed=True).start()
    lab.add_service(lab.add_pods(1))
    commands, odd = Commands(lab, capsys), lab.nodes[1].addresses[0]
    assert commands.findings() == {}
    assert set(commands.findings("warning")) == {(None, "pools")}

    with lab.router.firewall("forward", f"ip daddr {odd} meta l4proto gre drop"):
        assert commands.findings() == {}
        assert set(commands.findings("warning")) == {(None, "pools")}
    with lab.router.firewall("forward", f"ip daddr {odd} meta l4proto {{ gre, udp }} drop"):
        found = commands.findings()
    assert set(found) == {(node.name, "tunnel") for node in lab.nodes}
    assert found["node-1", "tunnel"]["message"] == "neither a UDP nor a GRE packet to node-2 gets an answer"
    assert "UDP port 4754" in found["node-1", "tunnel"]["advice"]

    with lab.router.firewall("forward", f"ip daddr {odd} ip length > 1337 drop"):
        assert "node-2 (1337 of 1500 bytes pass)" in commands.findings()["node-1", "mtu"]["message"]

    lab.nodes[1].stop_agent()
    assert set(commands.findings()) == {("node-2", "agent"), ("node-1", "claims"), ("node-3", "claims")}
    assert "-> " in commands.run(show_findings, "", None, output=Format.TEXT)


def test_doctor_names_the_step_at_which_a_clients_packet_is_lost(new_lab, capsys):
    lab = new_lab(nodes=1).start()
    [node], [pod] = lab.nodes, lab.add_pods(1)
    lab.add_service([pod])
    commands = Commands(lab, capsys)

    def path():
        found = commands.run(show_findings, "", None)["findings"]
        return [
            (it["level"], it["check"], it["message"]) for it in found if it["check"] in ("delivery", "reply")
        ]

    def assert_both_families(level, check, words):
        assert [(*each[:2], words in each[2]) for each in path()] == [(level, check, True)] * 2, path()

    assert_both_families("ok", "delivery", f"reached {pod.name}, whose reply left by eth0 as the VIP")
    assert pod.server.accepted == 0
    with node.firewall("forward", "iifname eth0 drop"):
        assert_both_families("warning", "delivery", "was dropped on its way")
    with pod.host.firewall("input", "tcp flags syn drop"):
        assert_both_families("warning", "delivery", "which did not answer")
    with node.firewall("forward", "oifname eth0 drop"):
        assert_both_families("problem", "reply", "never left the node")
    with node.firewall("postrouting", "tcp sport 8080 tcp sport set 9"):
        assert_both_families("problem", "reply", "left by eth0 with the source")


class TenantApi(LabApi):
    """May not look into Maglev's namespace, and so asks through the lab's operator."""

    async def list(self, selection):
        raise ApiError(403, "forbidden")

    async def create(self, resource, obj):
        obj["metadata"]["name"] = obj["metadata"]["generateName"] + "query"
        return self.lab.background.run(self.lab.kubernetes.api.create(resource, obj))

    async def delete(self, *arguments):
        self.lab.background.run(self.lab.kubernetes.api.delete(*arguments))


def test_a_tenant_sees_its_own_flows_and_nothing_of_anothers(lab, commands):
    own = lab.add_service(lab.add_pods(3, namespace="own"), name="web", namespace="own")
    other = lab.add_service(lab.add_pods(3, namespace="other"), name="web", namespace="other")
    mine, theirs = lab.client.connect(own.vip), lab.client.connect(other.vip)
    pod, _ = mine.ask().pod, theirs.ask()
    commands.api = TenantApi(lab)

    assert [each["clientPort"] for each in commands.flows(own)["flows"]] == [mine.source_port]
    [flow] = commands.explain(own, lab.client.addresses[0], mine.source_port)["flows"]
    assert flow["backend"]["name"] == pod

    prying = ExplainQuestion(
        service=other.key,
        client=lab.client.addresses[0],
        client_port=theirs.source_port,
        frontends=[FrontendName(address=other.vip, port=80, protocol="TCP")],
    )
    answers = asyncio.run(LiveCluster(commands.api, "own", "maglev-system").ask(prying, Lookups, None))
    assert [each.lookups[0].model_dump(exclude_defaults=True) for each in answers.by_node.values()] == [
        {"served": False}
    ] * 3


def test_the_doctors_syn_takes_a_direct_path_and_only_the_pod_can_lose_it(lab, commands):
    pod = lab.add_pod(lab.nodes[0])
    wait_until_direct(lab, lab.add_service([pod], delivery="Direct"))
    with forwarding_nothing(pod.node):
        assert "as the VIP" in commands.findings("ok")[pod.node.name, "delivery"]["message"]
    with pod.host.firewall("input", "meta l4proto tcp drop"):
        assert "did not answer" in commands.findings("warning")[pod.node.name, "delivery"]["message"]
