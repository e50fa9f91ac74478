import time

import pytest
import yaml
from lupa.lua51 import LuaRuntime

from devtools import tools
from devtools.process import run
from maglev.api.status import MAX_BACKENDS_IN_STATUS
from maglev_kube.resources import MAGLEV_SERVICES
from tests.apiserver.harness import objects
from tests.apiserver.harness.server import PROJECT, eventually


def test_ready_waits_for_every_live_node(tenant, agents):
    agents["b"].follows = False
    agents["c"].stop()
    tenant.add_service("web", tenant.add_pods(1))
    tenant.apply()
    assert "Node c: its agent is not running" in tenant.wait_for("Ready", "False", "NodeFailed")["message"]
    assert tenant.status()["nodes"] == {"programmed": 1, "wanted": 3, "summary": "1/3"}
    agents["c"].start()
    eventually(lambda: tenant.wait_for("Ready", "False", "Pending")["message"] == "Waiting for b")
    agents["b"].follows = True
    tenant.wait_for("Ready")
    assert tenant.status()["nodes"]["programmed"] == 3


def test_ready_waits_until_the_nodes_have_the_first_backend(tenant, agents):
    tenant.add_service("web")
    tenant.apply()
    tenant.wait_for("Programmed")
    tenant.wait_for("Ready", "False", "NoEndpoints")
    agents["b"].follows = False
    tenant.set_pods("web", tenant.add_pods(1))
    tenant.wait_for("BackendsAvailable")
    assert tenant.condition("Ready")["reason"] == "Pending"


def test_an_unreachable_node_sets_degraded_and_does_not_hold_back_ready(tenant, agents):
    agents["c"].answers = False
    tenant.serve(2)
    assert "Node c: no answer" in tenant.wait_for("Degraded", reason="NodeUnreachable")["message"]
    assert tenant.status()["nodes"]["summary"] == "2/3"
    assert tenant.event("NodeUnreachable")["type"] == "Warning"
    agents["c"].answers = True
    tenant.wait_for("Degraded", "False")


def test_a_nodes_warning_sets_degraded_and_the_narrowest_path_is_shown(tenant, agents):
    tenant.serve()
    agents["a"].path_mtu, agents["b"].path_mtu, agents["b"].warnings = 1500, 1400, ("narrow: widen it",)
    assert tenant.wait_for("Degraded", reason="NodeWarning")["message"] == "Node b: narrow: widen it"
    assert (tenant.status()["nodes"]["mtu"], tenant.condition("Ready")["status"]) == (1400, "True")
    agents["b"].warnings = ()
    tenant.wait_for("Degraded", "False")


def test_nodes_get_their_turns_at_native_xdp_one_after_another(tenant, agents):
    waiting = list(agents.values())
    for agent in waiting:
        agent.wants_turn = True

    def told():
        return [agent for agent in waiting if any(request.has_turn for request in agent.requests)]

    while waiting:
        (holder,) = eventually(told)
        for agent in waiting:
            asked = len(agent.requests)
            eventually(lambda agent=agent, asked=asked: len(agent.requests) > asked + 1)
        assert told() == [holder]
        holder.wants_turn = False
        waiting.remove(holder)


def test_a_node_with_other_tables_or_a_problem_is_named(tenant, agents, operator):
    tenant.serve()
    agents["b"].wrong_digest = True
    assert tenant.wait_for("Programmed", "False", "TablesDisagree")["message"].startswith("b made")
    assert operator.metric("maglev_operator_service_nodes_disagreeing", service_namespace=tenant.name) == 1
    agents["a"].problems = ("eth0 has another XDP program",)
    assert (
        tenant.wait_for("Ready", "False", "NodeFailed")["message"] == "Node a: eth0 has another XDP program"
    )
    tenant.delete(MAGLEV_SERVICES)
    eventually(lambda: tenant.name not in operator.get("/metrics").replace(f'pool="{tenant.name}"', ""))


def test_balance_shows_what_the_nodes_counted_and_what_a_change_moved(tenant, agents):
    pods = tenant.serve(2)
    ready = tenant.condition("Ready")
    agents["a"].backends[pods[0]["status"]["podIP"]] = {
        "connections": 300,
        "bytes": 100,
        "open_connections": 7,
    }
    agents["b"].backends[pods[1]["status"]["podIP"]] = {"connections": 100, "bytes": 900}
    eventually(lambda: tenant.status()["balance"]["connections"] == 400)
    balance = tenant.status()["balance"]
    assert [(each["pod"], each["connectionShare"], each["byteShare"]) for each in balance["backends"]] == [
        ("pod-1", 0.75, 0.1),
        ("pod-2", 0.25, 0.9),
    ]
    assert (balance["maxOversubscription"], balance["openConnections"]) == (1.5, 7)

    tenant.set_pods("web", pods + tenant.add_pods(1))
    eventually(lambda: tenant.status()["backends"]["active"] == 3)
    balance = tenant.status()["balance"]
    assert balance["lastChangeMoved"] == pytest.approx(1 / 3, abs=0.01)
    assert "maxOversubscription" not in balance
    assert tenant.condition("Ready") == ready


def test_counters_alone_rewrite_status_at_a_bounded_rate(
    tenant, agents, server, quick_settings, after_more_reports
):
    (pod,) = tenant.serve(1)
    write = f"update maglevservices/status {tenant.name}/web"
    started, before = time.monotonic(), server.operator_writes().count(write)
    for count in range(1, 7):
        agents["a"].backends[pod["status"]["podIP"]] = {"connections": count}
        after_more_reports(1)
    eventually(lambda: tenant.status()["balance"]["connections"] == 6)
    allowed = (time.monotonic() - started) // quick_settings["status_interval_seconds"] + 1
    assert server.operator_writes().count(write) - before <= allowed


def test_with_balance_by_counters_leave_room_for_the_writes_of_corrections(tenant, agents, quick_settings):
    started = time.monotonic()
    (pod,) = tenant.serve(1, balanceBy={"signal": "Connections"})
    agents["a"].backends[pod["status"]["podIP"]] = {"connections": 6}
    eventually(lambda: tenant.status()["balance"]["connections"] == 6)
    assert time.monotonic() - started >= 4 * quick_settings["status_interval_seconds"]


def test_status_stays_small_with_thousands_of_pods(tenant, agents):
    tenant.add_service("web")
    for part in range(2):
        addresses = [f"10.{100 + part}.{number // 250}.{number % 250 + 1}" for number in range(1000)]
        tenant.add_slice(
            f"part-{part}", "web", [{"addresses": [each], "nodeName": "a"} for each in addresses]
        )
    agents["a"].backends["10.101.3.250"] = {"connections": 5}
    tenant.apply()
    eventually(lambda: tenant.status().get("backends", {}).get("active") == 2000)
    eventually(lambda: tenant.status()["balance"]["connections"] == 5)
    balance = tenant.status()["balance"]
    assert (len(balance["backends"]), balance["omittedBackends"]) == (MAX_BACKENDS_IN_STATUS, 1950)
    assert "10.101.3.250" in [each["address"] for each in balance["backends"]]
    tenant.wait_for("Degraded", reason="TableTooSmall")


def test_a_node_that_kubernetes_has_given_up_on_is_not_waited_for(tenant, agents, client):
    agents["c"].stop()
    objects.set_node_ready(client, "c", ready=False)
    tenant.serve(2)
    tenant.wait_for("Degraded", reason="NodeUnreachable")


def test_a_restarting_agent_costs_neither_ready_nor_the_counts(tenant, agents):
    (pod,) = tenant.serve(1)
    agents["a"].backends[pod["status"]["podIP"]] = {"connections": 5}
    eventually(lambda: tenant.status()["balance"]["connections"] == 5)
    ready = tenant.condition("Ready")
    agents["a"].is_starting = True
    assert tenant.wait_for("Degraded")["message"] == "Node a: starting"
    assert (tenant.condition("Ready"), tenant.status()["balance"]["connections"]) == (ready, 5)


def test_the_documented_argo_cd_health_check_reads_real_status(tenant):
    documented = (PROJECT / "docs/gitops.md").read_text().split("```yaml\n")[1].split("```")[0]
    (script,) = yaml.safe_load(documented)["data"].values()

    def health(obj=None):
        lua = LuaRuntime()
        lua.globals().obj = lua.table_from(obj or tenant.get(MAGLEV_SERVICES), recursive=True)
        return lua.execute(script).status

    assert health({"metadata": {"generation": 1}}) == "Progressing"
    tenant.add_service("web")
    tenant.apply()
    tenant.wait_for("Ready", "False", "NoEndpoints")
    assert health() == "Progressing"
    tenant.set_pods("web", tenant.add_pods(1))
    eventually(lambda: health() == "Healthy")
    tenant.edit(addresses=["192.0.2.99"])
    eventually(lambda: health() == "Degraded")


def test_a_canarys_share_is_that_of_the_time_since_it_was_promoted(tenant, agents):
    [old], [new] = tenant.add_pods(1), tenant.add_pods(1)
    tenant.add_service("web", [old])
    tenant.add_service("canary", [new])
    tenant.apply(backends=[{"service": "web", "weight": 90}, {"service": "canary", "weight": 10}])

    def count(*connections):
        for pod, number in zip((old, new), connections, strict=True):
            agents[pod["spec"]["nodeName"]].backends = {pod["status"]["podIP"]: {"connections": number}}

    def shares():
        return [each["connectionShare"] for each in tenant.status()["balance"]["backends"]]

    tenant.wait_for("Ready")
    count(900, 100)
    eventually(lambda: shares() == [0.9, 0.1])
    tenant.edit(backends=[{"service": "web", "weight": 0}, {"service": "canary", "weight": 100}])
    tenant.wait_for("Ready")
    count(900, 600)
    eventually(lambda: shares() == [0, 1])


def test_kubectl_shows_degraded_and_its_reason(server, tenant):
    tenant.serve(1, backends=[{"service": "web"}, {"service": "canry"}])
    kubectl = (
        tools.path("kubectl"),
        f"--kubeconfig={server.kubeconfig('admin')}",
        f"--cache-dir={server.directory}",
    )
    shown = dict(
        zip(*map(str.split, run(*kubectl, "get", "mgs", "-n", tenant.name).splitlines()), strict=True)
    )
    assert (shown["READY"], shown["DEGRADED"], shown["CAUSE"]) == ("True", "True", "ServiceNotFound")
