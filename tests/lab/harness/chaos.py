"""Draws changes and faults from a seed. A fault lasts a number of steps, so that they overlap."""

import random
import signal
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from maglev.api.options import Algorithm, HashOn, Locality, Tracking
from maglev.planner import WEIGHT_LABEL
from tests.lab.harness import edits
from tests.lab.harness.lab import Lab
from tests.lab.harness.node import Node
from tests.lab.harness.pod import Pod
from tests.lab.harness.service import Service

FEWEST_PODS, MOST_PODS = 3, 10
FAULT_STEPS = (2, 20)
OPTIONS = {
    "algorithm": [each.value for each in Algorithm],
    "tableSize": [251, 1021, 4099, 65537],
    "hashOn": [HashOn.FLOW.value, HashOn.FLOW.value, HashOn.CLIENT_IP.value],
    "connectionTracking": [each.value for each in Tracking],
    "affinity": [None, {"timeoutSeconds": 2}, {"timeoutSeconds": 600}],
    "locality": [each.value for each in Locality],
    # Longer than any run, so no flow may end by it.
    "drainSeconds": [None, 86_400],
}


class Chaos:
    """The first node's agent is stopped but never killed, so that what it leaks shows."""

    def __init__(self, lab: Lab, service: Service, seed: int) -> None:
        self.steps: list[str] = []
        self.began = time.monotonic()
        self._lab = lab
        self._service = service
        self._chance = random.Random(seed)
        self._number = 0
        # By what it afflicts: the step at which a fault ends, and its undoing.
        self._faults: dict[str, tuple[int, ExitStack]] = {}
        self._weights = {
            self._add_pod: 5,
            self._remove_pod: 4,
            self._change_pod: 6,
            self._change_option: 6,
            self._switch_delivery: 2,
            self._edit_target_port: 2,
            self._flush_conntrack: 2,
            self._move_route: 8,
            self._rotate_key: 1,
            self._kill_agent: 2,
            self._stop_agent: 1,
            self._stop_operator: 1,
            self._delay_view: 2,
            self._lose_packets: 1,
        }

    def step(self) -> None:
        self._number += 1
        self._end_faults(due=self._number)
        (action,) = self._chance.choices(list(self._weights), list(self._weights.values()))
        action()
        time.sleep(self._chance.uniform(0.05, 0.6))

    def end_all_faults(self) -> None:
        self._end_faults(due=self._number + max(FAULT_STEPS))

    def _note(self, text: str) -> None:
        self.steps.append(f"{time.monotonic() - self.began:6.2f} s, step {self._number}: {text}")

    def _begin(self, subject: str, text: str, fault: AbstractContextManager[object]) -> None:
        steps = self._chance.randint(*FAULT_STEPS)
        if subject not in self._faults:
            self._note(f"{subject} {text}")
            self._faults[subject] = (self._number + steps, undoing := ExitStack())
            undoing.enter_context(fault)

    def _end_faults(self, *, due: int) -> None:
        for subject in [subject for subject, (end, _) in self._faults.items() if end <= due]:
            self._note(f"{subject} is well again")
            self._faults.pop(subject)[1].close()

    def _any_pod(self) -> Pod:
        return self._chance.choice([pod for pod in self._lab.pods if not pod.gone])

    def _add_pod(self) -> None:
        if sum(not pod.gone for pod in self._lab.pods) < MOST_PODS:
            self._service.pods.append(pod := self._lab.add_pod(self._chance.choice(self._lab.nodes)))
            self._note(f"{pod} is added")

    def _remove_pod(self) -> None:
        if sum(not pod.gone for pod in self._lab.pods) > FEWEST_PODS:
            (pod := self._any_pod()).delete()
            self._note(f"{pod} is deleted")

    def _change_pod(self) -> None:
        pod, change = (
            self._any_pod(),
            self._chance.choice(["weight", "readiness", "terminating", "selection"]),
        )
        if change == "weight":
            pod.labels = {WEIGHT_LABEL: str(self._chance.randint(0, 5))}
        elif change == "readiness":
            pod.ready = not pod.ready
        elif change == "terminating":
            pod.terminating = True
        else:
            (self._service.pods.remove if pod in self._service.pods else self._service.pods.append)(pod)
        selected = "selected" if pod in self._service.pods else "not selected"
        self._note(f"{pod} is {selected}, ready={pod.ready}, terminating={pod.terminating}, {pod.labels}")

    def _change_option(self) -> None:
        name = self._chance.choice(list(OPTIONS))
        spec = self._service.spec | {name: self._chance.choice(OPTIONS[name])}
        if Algorithm(spec.get("algorithm", Algorithm.MAGLEV)).chooses_per_flow:
            spec |= {"hashOn": HashOn.FLOW.value, "affinity": None}
        self._service.spec = spec = {key: value for key, value in spec.items() if value is not None}
        self._note(f"the spec is {spec}")

    def _switch_delivery(self) -> None:
        self._note(f"delivery is {edits.switch_delivery(self._service)}")

    def _edit_target_port(self) -> None:
        edits.edit_target_port(self._service, port := self._chance.choice(edits.TARGET_PORTS))
        self._note(f"the target port is {port}")

    def _flush_conntrack(self) -> None:
        edits.flush_conntrack(node := self._chance.choice(self._lab.nodes), self._lab.pods)
        self._note(f"conntrack is flushed on {node}")

    def _move_route(self) -> None:
        nodes = self._chance.sample(self._lab.nodes, self._chance.randint(1, len(self._lab.nodes)))
        self._lab.route_via(*nodes)
        self._note(f"the route leads through {', '.join(node.name for node in nodes)}")

    def _rotate_key(self) -> None:
        key, kubernetes = self._chance.randbytes(32), self._lab.kubernetes
        if self._lab.operator.running and not kubernetes.is_rotating:
            self._lab.background.call(lambda: kubernetes.offer_key(key))
            self._note("a new key is offered")

    def _kill_agent(self) -> None:
        node, flows = self._chance.choice(self._lab.nodes[1:]), self._chance.choice([8192, 16384, 32768])
        self._begin(
            f"the agent of {node}", f"is killed, to return with room for {flows} flows", _killed(node, flows)
        )

    def _stop_agent(self) -> None:
        node = self._chance.choice(self._lab.nodes)
        self._begin(f"the agent of {node}", "is stopped", _stopped(node))

    def _stop_operator(self) -> None:
        self._begin("the operator", "is away", _switched_off(self._lab.operator, "running"))

    def _delay_view(self) -> None:
        node = self._chance.choice(self._lab.nodes)
        self._begin(f"the watch of {node}", "stalls", _switched_off(node, "watching"))

    def _lose_packets(self) -> None:
        (one, other), percent = self._chance.sample(self._lab.nodes, 2), self._chance.choice([20, 60, 100])
        text = f"loses {percent}% between {one} and {other}"
        self._begin("the network", text, self._lab.losing_between(one, other, percent))


@contextmanager
def _killed(node: Node, tcp_flows: int) -> Iterator[None]:
    node.stop_agent()
    yield
    node.start_agent(tcp_flows=tcp_flows)


@contextmanager
def _stopped(node: Node) -> Iterator[None]:
    assert node.agent
    node.agent.send_signal(signal.SIGSTOP)
    yield
    node.agent.send_signal(signal.SIGCONT)


@contextmanager
def _switched_off(thing: object, attribute: str) -> Iterator[None]:
    setattr(thing, attribute, False)
    yield
    setattr(thing, attribute, True)
