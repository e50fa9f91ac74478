"""A pod with the gate `maglev.lb/serving`. The test writes what its kubelet would."""

import pytest

from maglev_kube.resources import PODS
from maglev_operator.publish.gates import GATE
from tests.apiserver.harness import objects
from tests.apiserver.harness.server import eventually


@pytest.fixture
def gated(tenant, client):
    """Starts pod-2 on node b, and lists it after pod-1 in a slice."""

    def start(service="web", gates=(GATE,), labels=None):
        spec = {"readinessGates": [{"conditionType": each} for each in gates]}
        pod = objects.add_pod(client, tenant.name, "pod-2", "b", f"10.244.{tenant.number}.2", labels, **spec)
        tenant.add_slice("gated", service, [objects.endpoint_of(pod, ready=False, serving=False)])
        return pod

    return start


def conditions(tenant):
    return {each["type"]: each for each in tenant.get(PODS, "pod-2")["status"].get("conditions", ())}


def set_condition(tenant, kind, status):
    listed = conditions(tenant) | {kind: {"type": kind, "status": status}}
    tenant.client.patch(PODS, tenant.name, "pod-2", status={"conditions": list(listed.values())})


def wait_for_gate(tenant, status):
    return eventually(lambda: (it := conditions(tenant).get(GATE)) and it["status"] == status and it)


def test_it_opens_once_the_pod_takes_traffic_and_not_before_its_containers_and_other_gates(
    tenant, gated, after_more_reports
):
    tenant.serve(1)
    pod = gated(gates=(GATE, "example.com/other"))
    set_condition(tenant, "ContainersReady", "True")
    after_more_reports()
    tenant.wait_for_states("Active", "Warming")
    assert GATE not in conditions(tenant)

    set_condition(tenant, "example.com/other", "True")
    wait_for_gate(tenant, "True")
    assert tenant.states()["pod-2"] == "Active"
    assert conditions(tenant).keys() == {GATE, "ContainersReady", "example.com/other"}

    # From here on, Kubernetes' word counts again: a dead node's pods keep their ContainersReady.
    tenant.set_pods("gated", [pod])
    after_more_reports()
    tenant.set_endpoints("gated", [objects.endpoint_of(pod, ready=False, serving=False)])
    tenant.wait_for_states("Active", "Down")


@pytest.mark.parametrize(
    ("node", "said"), [("b", "agent on b cannot deliver"), ("c", "yet to learn of it: c")]
)
def test_it_waits_for_every_live_node_and_says_for_which(tenant, gated, agents, node, said):
    tenant.serve(1)
    agents[node].stop()
    gated()
    set_condition(tenant, "ContainersReady", "True")

    assert said in wait_for_gate(tenant, "False")["message"]

    agents[node].start()
    wait_for_gate(tenant, "True")


def test_a_services_first_pod_does_not_wait_for_itself(tenant, gated):
    tenant.add_service("web")
    tenant.apply()
    gated()
    set_condition(tenant, "ContainersReady", "True")

    wait_for_gate(tenant, "True")
    tenant.wait_for("Ready")


@pytest.mark.parametrize("why", ["standby", "weight"])
def test_a_pod_that_is_meant_to_get_no_traffic_is_not_held_up(tenant, gated, why):
    tenant.add_service("standby")
    tenant.serve(1, backends=[{"service": "web"}, {"service": "standby", "priority": 1}])
    gated("standby") if why == "standby" else gated(labels={"maglev.lb/weight": "0"})
    set_condition(tenant, "ContainersReady", "True")

    wait_for_gate(tenant, "True")
    assert tenant.states()["pod-2"] != "Active"


def test_a_pod_without_the_gate_is_left_alone(tenant, gated, after_more_reports):
    tenant.serve(1)
    gated(gates=("example.com/other",))
    set_condition(tenant, "ContainersReady", "True")

    after_more_reports()

    tenant.wait_for_states("Active", "Warming")
    assert conditions(tenant).keys() == {"ContainersReady"}
