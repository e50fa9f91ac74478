"""What lies outside Maglev and keeps clients from being served: status names it, and its cure works."""

import re
from contextlib import suppress
from functools import partial

from maglev_cli.live.doctor.findings import Level
from maglev_cli.live.doctor.resources import diagnose_services
from maglev_kube.resources import MAGLEV_SERVICES
from maglev_operator.status.conditions import find
from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.client import Client
from tests.lab.harness.firewalld import Firewalld
from tests.lab.test_bridge_guests import set_bridge_netfilter
from tests.lab.test_networks import serve

POD_RANGES = ("10.244.0.0/16", "fd00:244::/32")


def wait_for(lab, service, kind, reason):
    def message():
        found = find(lab.operator.status(service.key).conditions, kind)
        return found and found.reason == reason and found.message

    return lab.wait_until(message, f"{kind} has the reason {reason}")


def doctors_problem(lab, service):
    (finding,) = diagnose_services([lab.kubernetes.api.objects[MAGLEV_SERVICES][service.key]])
    assert finding.level is Level.PROBLEM
    return finding.message


def command_in(message):
    return re.search("`(.*?)`", message)[1]


def test_a_service_that_firewalld_rejects_is_not_ready_until_the_command_in_its_status_is_run(new_lab):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    firewalld = Firewalld(lab, node)
    node.start_agent()
    firewalld.run(
        command_in(
            lab.wait_until(lambda: "`" in (said := lab.operator.failure(node)) and said, "it is shut out")
        )
    )
    service = serve(lab)
    on_host = lab.add_service([lab.add_pod(node, host_network=True)])
    assert not any(lab.client.can_connect(vip, 1) for vip in (*service.vips, *on_host.vips))

    message = wait_for(lab, service, "Ready", "FirewalldRejects")
    assert message in doctors_problem(lab, service)
    sources = " ".join(f"--add-source={each}" for each in POD_RANGES)
    firewalld.run(command_in(message).replace("--add-source=POD_CIDR", sources))
    wait_for(lab, service, "Ready", "Ready")
    assert_serves(lab, service)

    firewalld.run(command_in(wait_for(lab, on_host, "Ready", "FirewalldRejects")))
    wait_for(lab, on_host, "Ready", "Ready")
    assert_serves(lab, on_host)


def test_a_router_that_sees_only_the_requests_of_a_client_beside_the_nodes_is_named(new_lab):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    neighbour = Client("neighbour", lab.router, routed=False)
    lab.cleanup.callback(neighbour.close)
    service = serve(lab)
    # The switch is no part of the router.
    set_bridge_netfilter(lab.router, on=False)

    def is_served(vip):
        with suppress(TimeoutError):
            return neighbour.get(vip, timeout=1)

    with lab.router.firewall("forward", "ct state invalid drop"):
        for family, vip in enumerate(service.vips):
            assert lab.client.get(vip).pod and not is_served(vip)
            message = wait_for(lab, service, "Degraded", "RepliesBypassRouter")
            assert neighbour.addresses[family] in message and message in doctors_problem(lab, service)

            node.run("sh", "-c", command_in(message).replace("ROUTER", node.port.gateways[family]))
            lab.wait_until(partial(is_served, vip), "the replies pass the router")
            wait_for(lab, service, "Degraded", "AsExpected")
