"""For the chaos test: edits of `delivery` and `targetPort`, and sessions of fragmented datagrams."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from tests.lab.harness.herd import Herd
from tests.lab.harness.lab import Lab
from tests.lab.harness.node import Node
from tests.lab.harness.pod import Pod
from tests.lab.harness.servers import noise
from tests.lab.harness.service import Service
from tests.lab.harness.sessions import Session, Sessions

TARGET_PORTS = (8080, 8081, 8082)
# A prime, so that both VIPs, and both busy and idle sessions, have some.
ONE_FRAGMENTED_IN = 7
# Longer than a pod puts off its acknowledgement.
THINKING_SECONDS = 0.3
PATIENCE_SECONDS = 2.0


class FragmentedSession(Session):
    padding = noise(3000)


class MixedSessions(Sessions):
    def new_session(self, source_port: int, vip: str) -> Session:
        return (Session if source_port % ONE_FRAGMENTED_IN else FragmentedSession)(source_port, vip)


@contextmanager
def pods_speaking_next(pods: list[Pod]) -> Iterator[None]:
    """Meanwhile their busy connections wait in silence. Conntrack does worst when a reply comes first."""
    for pod in pods:
        pod.server.delay_seconds = THINKING_SECONDS
    time.sleep(THINKING_SECONDS / 2)
    yield
    for pod in pods:
        pod.server.delay_seconds = 0


def nudge_waiting_clients(lab: Lab, herd: Herd) -> None:
    """Only a client that sends learns that its pod's end was reset. A pod skips a space before a request."""

    def nudge() -> None:
        for held in herd.held:
            if held.error is None and held.asked_at and held.asked_at < time.monotonic() - PATIENCE_SECONDS:
                held.transport.write(b" ")

    lab.background.call(nudge)


def switch_delivery(service: Service) -> str:
    delivery = "Routed" if service.spec.get("delivery") == "Direct" else "Direct"
    with pods_speaking_next(service.pods):
        service.spec = service.spec | {"delivery": delivery}
    return delivery


def edit_target_port(service: Service, port: int) -> None:
    for pod in service.pods:
        if not pod.gone:
            pod.move_to_port(port)


def flush_conntrack(node: Node, pods: list[Pod]) -> None:
    with pods_speaking_next([pod for pod in pods if pod.node is node]):
        node.run("conntrack", "--flush")
