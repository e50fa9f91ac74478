"""The agent's HTTP port, which anyone who can reach the node can call."""

import select
import socket
import sys
import zlib
from contextlib import ExitStack, suppress

import pytest

from devtools import tools
from maglev.protocol.auth import Authenticator
from maglev.protocol.keys import ClusterKeys
from maglev_kube.listening import MAX_UNAUTHENTICATED_CONNECTIONS
from tests.lab.harness.client import dial
from tests.lab.harness.herd import Herd
from tests.lab.harness.kubernetes import KEYS
from tests.lab.harness.node import AGENT_PORT, ENTRY
from tests.malformed_http import send_malformed_requests


def test_health_is_open_and_readiness_waits_for_a_first_view(new_lab):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    node.watching = False
    lab.background.call(lambda: node.view_file.unlink(missing_ok=True))
    node.start_agent()
    lab.wait_until(node.agent_listens, "the agent listens")

    assert node.http("/healthz", headers={}) == (200, "ok\n")
    assert node.http("/readyz", headers={}) == (503, "not ready\n")
    for path in ("/v1/report", "/v1/inspect", "/v1/claims"):
        status, text = node.http(path, b"", headers={})
        assert status == 503 and node.view_file.name not in text
    assert node.metric("maglev_agent_ready") == 0

    node.watching = True
    lab.add_service(lab.add_pods(1))
    assert node.http("/readyz", headers={}) == (200, "ok\n")
    assert node.metric("maglev_agent_ready") == 1


@pytest.mark.parametrize("path", ["/v1/report", "/v1/inspect", "/v1/claims"])
def test_a_request_without_the_clusters_signature_is_refused(lab, path):
    node = lab.nodes[0]
    other_cluster = Authenticator(ClusterKeys(b"x" * 32), "operator")
    for_another_node = Authenticator(KEYS, "operator").seal(path, lab.nodes[1].name, b"{}")
    refused = node.metric("maglev_agent_refused_messages_total")

    for body in (b"", b"{}", other_cluster.seal(path, node.name, b"{}"), for_another_node):
        assert node.http(path, body)[0] == 401
    assert node.metric("maglev_agent_refused_messages_total") == refused + 4


def test_a_datagram_that_is_forged_or_replayed_is_refused(lab):
    node, counter = lab.nodes[0], "maglev_agent_refused_messages_total"
    forged, real = (
        Authenticator(keys, "operator").seal("datagram", node.name, b"")
        for keys in (ClusterKeys(b"x" * 32), KEYS)
    )
    refused = node.metric(counter)

    with lab.client.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for message in (real, real, b"unsigned", forged):
            sender.sendto(message, (node.addresses[0], AGENT_PORT))
    lab.wait_until(lambda: node.metric(counter) == refused + 3, "all but the first are refused")


def test_metrics_count_traffic_name_no_client_and_pass_promtool(lab):
    node = lab.nodes[0]
    service = lab.add_service([lab.add_pod(node)])
    lab.route_via(lab.nodes[1])
    balanced = lab.packets("forward", "balanced")
    lab.client.spread(service.vip, 10)

    assert lab.packets("forward", "balanced") >= balanced + 30
    lab.wait_until(
        lambda: node.metric("maglev_agent_connections_total", service_name=service.name) == 10,
        "ten are counted",
    )
    for each in lab.nodes:
        assert lab.client.addresses[0] not in each.http("/metrics")[1]
    node.run(tools.path("promtool"), "check", "metrics", stdin=node.http("/metrics")[1])


def test_metrics_name_a_service_only_to_those_with_the_token(lab):
    node = lab.nodes[0]
    service = lab.add_service([lab.add_pod(node)])

    assert service.name in node.http("/metrics")[1]
    for headers in ({}, {"Authorization": "Bearer wrong"}):
        assert node.http("/metrics", headers=headers) == (401, "this needs the metrics token\n")


def test_malformed_requests_are_counted_and_not_logged(lab):
    node = lab.nodes[0]
    sent = send_malformed_requests(lambda: dial(node, "127.0.0.1", AGENT_PORT))

    assert "Traceback" not in node.log_file.read_text()
    assert node.metric("maglev_agent_malformed_requests_total") == sent


def test_an_agent_serves_ipv4_where_the_kernel_has_no_ipv6(new_lab):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    node.start_agent(entry=("-m", "tests.lab.harness.without_ipv6", sys.executable, *ENTRY))
    service = lab.add_service(lab.add_pods(1))

    assert lab.client.get(service.vip).pod == service.pods[0].name
    assert node.metric("maglev_agent_ready") == 1


def crowd(node, count, opening=b""):
    """Connections that send just this. The agent may cut them off at any time."""
    for _ in range(count):
        caller = dial(node, "127.0.0.1", AGENT_PORT)
        with suppress(ConnectionError):
            caller.sendall(opening)
        yield caller


def is_open(caller):
    poll = select.poll()
    poll.register(caller, select.POLLIN)
    return not poll.poll(0)


def unfinished_post(body, *headers):
    lines = ("POST /v1/claims HTTP/1.1", "Host: node", f"Content-Length: {len(body) + 1}", *headers, "", "")
    return "\r\n".join(lines).encode() + body


def test_a_compressed_body_is_refused_unread(lab):
    request = unfinished_post(zlib.compress(bytes(7_000_000)), "Content-Encoding: deflate")

    for caller in crowd(lab.nodes[0], 60, request):
        with caller:
            assert caller.recv(100).split()[1] == b"415"


@pytest.mark.parametrize(
    ("count", "opening", "most_left"),
    [
        (3000, b"", MAX_UNAUTHENTICATED_CONNECTIONS),
        (3000, b"GET /met", MAX_UNAUTHENTICATED_CONNECTIONS),
        (30, unfinished_post(bytes(4_000_000)), 4),
    ],
    ids=["idle", "slow", "large"],
)
def test_claims_and_reports_get_through_a_crowd_of_unauthenticated_connections(
    lab, count, opening, most_left
):
    service = lab.add_service(lab.add_pods(3), connectionTracking="None")
    with Herd(lab, service.vips, 60) as herd, ExitStack() as stack:
        callers = [stack.enter_context(each) for each in crowd(lab.nodes[0], count, opening)]
        lab.nodes[1].stop_agent()
        service.pods.append(lab.add_pod(lab.nodes[0]))
        lab.start()

        assert herd.broken() == []
        assert sum(map(is_open, callers)) <= most_left
        lab.wait_until(lambda: not any(map(is_open, callers)), "the rest have run out of time")
