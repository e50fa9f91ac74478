"""Tells Direct delivery from the kernel's."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.lab.harness.lab import Lab
from tests.lab.harness.node import Node
from tests.lab.harness.pod import Pod
from tests.lab.harness.service import Service


@contextmanager
def forwarding_nothing(*nodes: Node) -> Iterator[None]:
    """As the strictest NetworkPolicy would. Only a flow that is direct both ways gets through."""
    with ExitStack() as stack:
        for node in nodes:
            stack.enter_context(node.firewall("forward", "drop"))
        yield


def wait_until_direct(lab: Lab, service: Service) -> None:
    """An agent reports a backend without waiting for its direct path."""
    with forwarding_nothing(*{pod.node for pod in service.pods}):
        for vip in service.vips:
            lab.wait_until(
                lambda vip=vip: lab.client.can_connect(vip, 10 * len(service.pods)), "new flows are direct"
            )


def hooks_on(pod: Pod) -> list[Path]:
    index = pod.node.run("cat", f"/sys/class/net/{pod.link}/ifindex").strip()
    return list(pod.node.path("/sys/fs/bpf/maglev/links").glob(f"{index}-*"))


def switch_off(lab: Lab, service: Service) -> None:
    service.spec["delivery"] = "Routed"
    lab.sync()
    lab.wait_until(lambda: not any(map(hooks_on, service.pods)), "the pods' devices have no program")


def wait_for_condition(lab: Lab, service: Service, kind: str, reason: str) -> str:
    """Returns its message."""

    def message() -> str | None:
        conditions = lab.operator.status(service.key).conditions
        return next((each.message for each in conditions if (each.type, each.reason) == (kind, reason)), None)

    return lab.wait_until(message, f"{kind} has the reason {reason}")
