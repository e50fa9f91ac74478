"""Real sockets that use one port twice: in turn, or for two ways to one pod."""

import time

import pytest

from maglev.api.backendset import BackendState
from tests.lab.harness.awkward import forget, forget_at_pod
from tests.lab.harness.pod import TARGET_PORT


@pytest.mark.parametrize("algorithm", ["Maglev", "RoundRobin"])
@pytest.mark.parametrize("pod_forgets", [True, False], ids=["both ends", "the client"])
def test_after_a_silent_end_the_same_ports_lead_to_a_new_pod(lab, algorithm, pod_forgets):
    old = lab.add_pods(3)
    service = lab.add_service(old, algorithm=algorithm)
    ways = [(vip, lab.client.unused_port()) for vip in service.vips for _ in range(20)]
    for vip, port in ways:
        with lab.client.connect(vip, source_port=port) as connection:
            connection.ask()
            forget(connection.socket)
    if pod_forgets:
        lab.background.call(lambda: [forget_at_pod(pod, port) for pod in old for _, port in ways])
    service.pods.extend(new := lab.add_pods(3))
    for pod in old:
        pod.terminating = True
    lab.wait_for_state(service, old[0], BackendState.DRAINING)

    connections = [lab.client.connect(vip, source_port=port) for vip, port in ways]

    pods = [connection.ask().pod for connection in connections]
    assert set(pods) <= {pod.name for pod in new}

    def old_records():
        time.sleep(0.2)
        return sum(lab.counted(service, pod).open_connections for pod in old if lab.backend(service, pod))

    lab.wait_until(lambda: not old_records(), "the old records are gone")
    lab.route_via(*lab.nodes[1:], lab.nodes[0])
    assert [connection.ask().pod for connection in connections] == pods


@pytest.mark.parametrize("kind", ["connect", "udp"])
def test_a_client_dials_the_vip_and_the_pod_from_one_port(new_lab, kind):
    lab = new_lab(nodes=2).start()
    [pod] = lab.add_pods(1)
    service = lab.add_service([pod])
    lab.router.ip(
        *(f"route add {each} via {via}" for each, via in zip(pod.addresses, pod.node.addresses, strict=True))
    )

    for vip, address in zip(service.vips, pod.addresses, strict=True):
        for order in (1, -1):
            port, flows, seen = lab.client.unused_port(), [], []
            for server in [(vip, 80), (address, TARGET_PORT)][::order]:
                flows.append(getattr(lab.client, kind)(*server, source_port=port, timeout=5))
                seen.append(flows[-1].ask().client_port)

            assert seen[0] == port != seen[1]
            assert [flow.ask(body=bytes(3000)).client_port for flow in flows] == seen
