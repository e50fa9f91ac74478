"""Passive health: compares a backend whose handshakes fail with the service's others.

Anyone can send SYNs that fail, and by chance they may fail at some pods while real clients reach the others.
So no count of them takes a backend out. It is an outlier only if its own node cannot connect to it either,
and another backend serves clients meanwhile.
"""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from maglev.api.backendset import Backend, BackendSet, BackendState
from maglev.api.options import Protocol
from maglev.base.addresses import is_ipv6
from maglev.base.problems import Problem
from maglev.protocol.report import BackendReport, HandshakeFault

# A backend that fails only its clients is named in status once the others have done this well since.
LEAST_ANSWERED, LEAST_SUCCESS = 20, 0.9
# With no handshake answered for this long after a fault, the whole frontend is failing.
ALL_FAIL_SECONDS = 3.0
HURRIED_SECONDS = 1.0
# The least time out doubles with each ejection, and starts again after a quiet time.
FIRST_EJECTION_SECONDS, LONGEST_EJECTION_SECONDS, FORGIVEN_SECONDS = 5.0, 25.0, 60.0

# A VIP and a port.
Frontend = tuple[str, int]

_CAUSES = {
    HandshakeFault.REFUSED: "are refused by the pod at its port {port}: check the targetPort, and that the"
    " application listens there on its {family} address",
    HandshakeFault.SILENT: "get no answer from the pod's port {port}, and nor does its node: check the pod"
    " and its network",
    HandshakeFault.LOST: "are lost between node and pod, though the pod's port {port} answers its node: check"
    " the node's forward chain, NetworkPolicies, and the route back to the clients",
}


@dataclass(slots=True)
class _Counts:
    answered: int = 0
    failed: int = 0
    # Whether its last handshake was answered.
    is_answering: bool = False
    fault: HandshakeFault | None = None

    @property
    def fails_its_node(self) -> bool:
        return self.fault in (HandshakeFault.REFUSED, HandshakeFault.SILENT)


@dataclass(frozen=True, slots=True)
class _Suspicion:
    since: float
    # Every backend's counts at that time.
    counts: Mapping[int, _Counts]


@dataclass(slots=True)
class _Ejection:
    cause: str
    seconds: float
    until: float
    # When it was last seen to be out.
    seen_at: float


class Outliers:
    """Those of one service."""

    def __init__(self) -> None:
        self._suspicions: dict[tuple[Frontend, int], _Suspicion] = {}
        self._ejections: dict[int, _Ejection] = {}
        self._out: dict[int, str] = {}
        # Until the first verdict, a backend that is Down may have been taken out by an earlier leader.
        self._is_new = True

    @property
    def has_suspects(self) -> bool:
        return bool(self._suspicions)

    @property
    def awaits_counts(self) -> bool:
        """Whether a fault is so new that the others' next counts may decide it."""
        since = time.monotonic() - HURRIED_SECONDS
        return any(id_ not in self._out and each.since > since for (_, id_), each in self._suspicions.items())

    @property
    def deadlines(self) -> list[float]:
        judged_at = (each.since + ALL_FAIL_SECONDS for each in self._suspicions.values())
        return [*judged_at, *(self._ejections[id_].until for id_ in self._out)]

    def judge(
        self, spec: BackendSet, said: Mapping[int, Mapping[str, BackendReport]]
    ) -> tuple[dict[int, str], tuple[Problem, ...]]:
        """Returns how each outlier fails, and a problem for each frontend with failing backends left in."""
        now = time.monotonic()
        listed = {backend.id: backend for backend in spec.backends if backend.groups}
        by_frontend = _count(said, listed)
        self._follow_faults(by_frontend, now)

        found: dict[int, str] = {}
        failing: dict[Frontend, Problem] = {}
        for (frontend, id_), suspicion in self._suspicions.items():
            backend, counts = listed[id_], by_frontend[frontend]
            fault = counts[id_].fault
            assert fault is not None
            answered, failed = _of_the_healthy(counts, suspicion.counts)
            cause = _describe(spec, backend, frontend, fault)
            all_fail = not answered and not any(
                each.is_answering and not each.fault for each in counts.values()
            )
            was_ejected = self._is_new and backend.state is BackendState.DOWN
            if counts[id_].fails_its_node and (answered or id_ in self._out or was_ejected):
                found.setdefault(id_, cause)
            elif backend.state is not BackendState.ACTIVE:
                continue
            elif answered >= max(LEAST_ANSWERED, LEAST_SUCCESS * (answered + failed)):
                name = backend.pod or backend.addresses[0]
                message = f"{name} stays in service, although {cause}"
                failing.setdefault(frontend, Problem("BackendFailing", message))
            elif all_fail and now >= suspicion.since + ALL_FAIL_SECONDS:
                reason = "HandshakesRefused" if fault is HandshakeFault.REFUSED else "HandshakesLost"
                failing.setdefault(frontend, Problem(reason, f"no client is served: {cause}"))
        self._eject(found, listed, now)
        self._is_new = False
        return dict(self._out), tuple(failing.values())

    def _follow_faults(self, by_frontend: Mapping[Frontend, Mapping[int, _Counts]], now: float) -> None:
        suspicions = {}
        for frontend, counts in sorted(by_frontend.items()):
            for id_ in sorted(id_ for id_, each in counts.items() if each.fault):
                known = self._suspicions.get((frontend, id_))
                # Under NAT, it may have answered through another node.
                is_unbroken = known and known.counts[id_].answered == counts[id_].answered
                suspicions[frontend, id_] = known if known and is_unbroken else _Suspicion(now, counts)
        self._suspicions = suspicions

    def _eject(self, found: Mapping[int, str], listed: Mapping[int, Backend], now: float) -> None:
        self._ejections = {
            id_: each
            for id_, each in self._ejections.items()
            if id_ in listed and (id_ in self._out or now < each.seen_at + FORGIVEN_SECONDS)
        }
        for id_, cause in found.items():
            if id_ not in self._out:
                before = self._ejections.get(id_)
                seconds = (
                    min(2 * before.seconds, LONGEST_EJECTION_SECONDS) if before else FIRST_EJECTION_SECONDS
                )
                self._ejections[id_] = _Ejection(cause, seconds, now + seconds, now)
        for id_ in self._out.keys() & self._ejections.keys():
            self._ejections[id_].seen_at = now
        self._out = {
            id_: self._ejections[id_].cause
            for id_ in (*self._out, *found)
            if id_ in listed and (id_ in found or now < self._ejections[id_].until)
        }


def _count(
    said: Mapping[int, Mapping[str, BackendReport]], listed: Mapping[int, Backend]
) -> dict[Frontend, dict[int, _Counts]]:
    """Summed over the nodes. Empty while nothing fails, which spares a healthy service the work."""
    reported = [
        (id_, each)
        for id_, by_node in said.items()
        if id_ in listed
        for report in by_node.values()
        for each in report.handshakes
    ]
    by_frontend: dict[Frontend, dict[int, _Counts]] = defaultdict(dict)
    for id_, each in reported if any(each.fault for _, each in reported) else ():
        counts = by_frontend[each.address, each.port].setdefault(id_, _Counts())
        counts.answered += each.answered
        counts.failed += each.refused + each.unanswered
        counts.is_answering |= each.answered > 0 and not each.failures_in_a_row
        if not counts.fails_its_node:
            counts.fault = each.fault or counts.fault
    return by_frontend


def _of_the_healthy(counts: Mapping[int, _Counts], before: Mapping[int, _Counts]) -> tuple[int, int]:
    """How many handshakes have been answered, and how many have failed, at the backends with no fault."""
    pairs = [(each, before.get(id_) or _Counts()) for id_, each in counts.items() if not each.fault]
    return (
        sum(max(now.answered - then.answered, 0) for now, then in pairs),
        sum(max(now.failed - then.failed, 0) for now, then in pairs),
    )


def _describe(spec: BackendSet, backend: Backend, frontend: Frontend, fault: HandshakeFault) -> str:
    address, port = frontend
    ports = zip(spec.ports, backend.ports, strict=False)
    target = next(
        (target for each, target in ports if (each.port, each.protocol) == (port, Protocol.TCP)), port
    )
    cause = _CAUSES[fault].format(port=target, family="IPv6" if is_ipv6(address) else "IPv4")
    return f"connections to port {port} of {address} {cause}"
