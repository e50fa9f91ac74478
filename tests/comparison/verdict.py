"""Runs a case under kube-proxy and then under us. What it served we must serve, or name what stops us."""

import re
import tempfile
import textwrap
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from maglev.api.status import ConditionType, ServiceStatus
from maglev_operator.status.conditions import find, holds
from tests.comparison.case import Case
from tests.comparison.cluster import Cluster, ControlPlane
from tests.comparison.network import Network
from tests.comparison.probes import EveryPod, Probe, Target

# How long we get to find the paths between the nodes, or to say what is wrong.
PATIENCE_SECONDS = 12
RETRY_SECONDS = 1
# A busy machine may take this long to load the programs.
START_SECONDS = 45
# A probe, and the VIP that it is sent to.
Trial = tuple[Probe, str]


def excuses(case: Case, missed: Collection[Trial]) -> Iterator[str]:
    """For each thing in the case that may make serving impossible, the words that name it."""
    if {"gre", "udp"} <= set(case.filtered):
        yield "through the tunnel"
    if "udp" in case.filtered and case.forwarding == "GREInUDP":
        yield "allow UDP port|through the tunnel"
    if case.strict_rp_filter:
        # It drops only IPv4, but a node that fails by it announces nothing.
        yield "NodeFailed.*rp_filter" if any(":" in vip for _, vip in missed) else "rp_filter"
    if case.stateful_router:
        yield "RepliesBypassRouter"


@dataclass(repr=False)
class Result:
    case: Case
    # What held under kube-proxy, and why some of that fails with us.
    served: list[Trial]
    missed: dict[Trial, str]
    status: ServiceStatus
    logs: str = ""

    @property
    def complaints(self) -> list[str]:
        """Empty if the service is plainly Ready."""
        found = (find(self.status.conditions, kind) for kind in (ConditionType.READY, ConditionType.DEGRADED))
        bad = (
            each
            for each, value in zip(found, ("False", "True"), strict=True)
            if each and each.status == value
        )
        return [f"{each.type}={each.status} {each.reason}: {each.message}" for each in bad]

    @property
    def is_ready(self) -> bool:
        """With no pod, the most that it can be is ready to refuse."""
        if not self.case.pods:
            return any("NoEndpoints" in said for said in self.complaints)
        return holds(self.status.conditions, ConditionType.READY)

    @property
    def is_excused(self) -> bool:
        return any(
            re.search(words, said) for words in excuses(self.case, self.missed) for said in self.complaints
        )

    @property
    def verdict(self) -> str:
        if not self.served:
            return "unserved by kube-proxy"
        if self.is_excused:
            return "excused" if self.missed else "served"
        # With each node serving only its own pods, clients may notice nothing.
        is_whole = not any("NodeUnreachable" in said for said in self.complaints)
        return "served" if self.is_ready and is_whole and not self.missed else "fault"

    def __str__(self) -> str:
        shown = list(self.missed.items())[:4]
        traffic = tuple(dict.fromkeys(probe for (probe, _), _ in shown if probe in self.case.traffic))
        lines = [f"{self.verdict}: {len(self.served)} probes to pass, {len(self.missed)} fail"]
        # The case breaks only at commas, so that it can be pasted.
        lines += [re.sub("(?<!,) ", "\0", repr(replace(self.case, traffic=traffic)))]
        lines += [f"{probe} to {vip}: {why}" for (probe, vip), why in shown]
        lines += self.complaints or ["plainly Ready"] * bool(self.served)
        wrapper = textwrap.TextWrapper(150, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(map(wrapper.fill, lines)).replace("\0", " ")


def compare(control: ControlPlane, case: Case) -> Result:
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="maglev-case-")))
        network = Network(case, directory, stack)
        cluster = Cluster(control, network, stack)

        network.lead_to_vips(announced=False)
        trials = [(probe, vip) for probe in case.probes() for vip in cluster.vips]
        unserved: Collection[Trial] = trials
        # A first try may only teach some host the path's MTU.
        for _ in range(2):
            unserved = _failures(cluster, unserved, lambda _, vip: network.target(vip))
        served = [trial for trial in trials if trial not in unserved]
        if not served:
            return Result(case, [], {}, ServiceStatus())

        network.forget_traffic()
        network.lead_to_vips(announced=True)
        cluster.hand_over()
        return _try_us(network, cluster, served)


def _try_us(network: Network, cluster: Cluster, trials: list[Trial]) -> Result:
    def has_started() -> bool:
        so_far = Result(network.case, trials, {}, cluster.status())
        is_pending = any("Pending" in said for said in so_far.complaints)
        return so_far.is_ready or (so_far.is_excused and not is_pending) or time.monotonic() > give_up_at

    give_up_at = time.monotonic() + START_SECONDS
    cluster.wait_until(has_started, "the service is Ready, or says why not")

    def target(probe: Probe, vip: str) -> Target:
        """Or else a probe could pass while we use only the nearest pod, or while kube-proxy serves for us."""
        spreads, shows_client = (EveryPod(probe.protocol), vip) in trials, network.case.forwarding != "NAT"
        return replace(network.target(vip), must_spread=spreads, must_show_client=shows_client)

    deadline, missed = time.monotonic() + PATIENCE_SECONDS, trials
    while True:
        missed = _failures(cluster, missed, target)
        cluster.assert_alive()
        result = Result(network.case, trials, missed, cluster.status(), cluster.logs())
        if result.verdict != "fault" or time.monotonic() > deadline:
            return result
        time.sleep(RETRY_SECONDS)


def _failures(
    cluster: Cluster, trials: Collection[Trial], target: Callable[[Probe, str], Target]
) -> dict[Trial, str]:
    with (
        cluster.paused() if cluster.case.paused else nullcontext(),
        ThreadPoolExecutor(len(trials) or 1) as threads,
    ):
        whys = threads.map(lambda trial: trial[0].failure(target(*trial)), trials)
        return {trial: why for trial, why in zip(trials, whys, strict=True) if why}
