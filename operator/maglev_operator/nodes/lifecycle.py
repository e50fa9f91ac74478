"""What time and the nodes' reports say of a service's backends: warmed up, confirmed, down, or drained."""

import time
from collections import defaultdict
from collections.abc import Mapping

from maglev.api.backendset import Backend, BackendSet, BackendState
from maglev.api.options import Forwarding
from maglev.planner import Observations
from maglev.protocol.report import BackendReport
from maglev_operator.nodes.confirmations import Confirmations
from maglev_operator.nodes.outliers import Outliers
from maglev_operator.nodes.reports import NodeState
from maglev_operator.nodes.weighing import Weighing
from maglev_operator.watch.objects import PublishedSet

# For each backend id, what each node says of it.
Tally = Mapping[int, Mapping[str, BackendReport]]


def tally(key: str, published: PublishedSet, nodes: Mapping[str, NodeState]) -> Tally:
    spec = published.spec
    holders = {backend.node or "" for backend in spec.backends} if spec else set()
    # Only of outside hosts, and under NAT, does every node have something to say.
    from_all = "" in holders or (spec is not None and spec.forwarding is Forwarding.NAT)
    found: dict[int, dict[str, BackendReport]] = defaultdict(dict)
    for name in nodes if from_all else filter(nodes.__contains__, holders):
        service = nodes[name].service(key)
        if service is not None and service.uid == published.uid:
            for backend in service.backends:
                found[backend.id][name] = backend
    return dict(found)


class Lifecycle:
    """One for each service. A new leader starts its clocks afresh, which only makes things wait longer."""

    def __init__(self, key: str, inherited: PublishedSet | None) -> None:
        self._key = key
        self._confirmations = Confirmations(inherited.spec if inherited else None)
        self._outliers = Outliers()
        self._warming_since: dict[int, float] = {}
        self._departed_in: dict[int, int] = {}
        self._observed_at = 0.0
        self._weighing: Weighing | None = None

    @property
    def follows_counters(self) -> bool:
        return bool(self._departed_in) or self._outliers.has_suspects

    @property
    def awaits_reports(self) -> bool:
        return self._outliers.awaits_counts

    def note_published(self, published: PublishedSet) -> None:
        backends = published.spec.backends if published.spec else ()
        now, spec = time.monotonic(), published.spec
        if spec and (spec.slow_start_seconds or spec.balance_by):
            self._weighing = self._weighing or Weighing(self._key)
            self._weighing.note_published(spec)
        else:
            self._weighing = None
        self._warming_since = {
            b.id: self._warming_since.get(b.id, now) for b in backends if b.state is BackendState.WARMING
        }
        self._departed_in = {
            b.id: self._departed_in.get(b.id, published.generation) for b in backends if not b.groups
        }

    def next_change_in(self, warm_up_seconds: float, warmed: frozenset[int]) -> float | None:
        """When time alone may next change what is observed."""
        due = [since + warm_up_seconds for id_, since in self._warming_since.items() if id_ not in warmed]
        deadlines = (*self._confirmations.deadlines, *self._outliers.deadlines)
        due += [each for each in deadlines if each > self._observed_at]
        due += self._weighing.deadlines if self._weighing else ()
        return min(due) - time.monotonic() if due else None

    def observe(
        self, published: PublishedSet | None, nodes: Mapping[str, NodeState], warm_up_seconds: float
    ) -> Observations:
        self._observed_at = time.monotonic()
        absent = frozenset(name for name, state in nodes.items() if not state.is_answering)
        has_reports = len(absent) < len(nodes)
        stopped = frozenset(name for name in absent if (error := nodes[name].error) and error.is_stopped)
        if published is None or published.spec is None:
            confirmed = frozenset[int]() if has_reports else None
            return Observations(
                confirmed=confirmed, absent_nodes=absent, stopped_nodes=stopped, now=time.time()
            )
        spec, reports = published.spec, tally(self._key, published, nodes)
        released, unhealthy, refused = set(), set(), {}
        for backend in spec.backends:
            said = reports.get(backend.id, {})
            if not backend.groups:
                if self._is_drained(published, spec, backend, said, nodes):
                    released.add(backend.id)
            elif reason := _refusal(spec, backend, said, nodes):
                refused[backend.id] = reason
            elif _is_unhealthy(spec, backend, said, nodes):
                unhealthy.add(backend.id)
        since = time.monotonic() - warm_up_seconds
        outliers, failing_frontends = self._outliers.judge(spec, reports)
        observed = Observations(
            released=frozenset(released),
            unhealthy=frozenset(unhealthy),
            refused=refused,
            not_direct={
                id_: each.not_direct
                for id_, said in reports.items()
                for each in said.values()
                if each.not_direct
            },
            warmed=frozenset(id_ for id_, began in self._warming_since.items() if began <= since),
            confirmed=self._confirmations.judge(spec, reports, absent if has_reports else None),
            absent_nodes=absent,
            stopped_nodes=stopped,
            outliers=outliers,
            failing_frontends=failing_frontends,
            now=time.time(),
        )
        return self._weighing.add_to(observed, published, reports, nodes) if self._weighing else observed

    def _is_drained(
        self,
        published: PublishedSet,
        spec: BackendSet,
        backend: Backend,
        said: Mapping[str, BackendReport],
        nodes: Mapping[str, NodeState],
    ) -> bool:
        if backend.node and backend.node in said and said[backend.node].refused:
            return True
        # The flows of an outside host, and all flows under NAT, are kept by their ingress nodes.
        at_holder = backend.node is not None and spec.forwarding is not Forwarding.NAT
        for name in [backend.node or ""] if at_holder else nodes:
            if name not in nodes or not nodes[name].node.ready:
                continue
            service = nodes[name].service(self._key)
            if service is None or service.uid != published.uid or not service.settled:
                return False
            if service.generation < self._departed_in[backend.id]:
                return False
            if name in said and said[name].open_connections:
                return False
        return True


def _refusal(
    spec: BackendSet, backend: Backend, said: Mapping[str, BackendReport], nodes: Mapping[str, NodeState]
) -> str | None:
    if backend.node is None:
        return None
    has_agent = backend.node in nodes and not nodes[backend.node].node.agentless
    if nodes and not has_agent and spec.forwarding is not Forwarding.NAT:
        return f"its node {backend.node} runs no agent; let the agent's DaemonSet run there"
    return said[backend.node].refused if backend.node in said else None


def _is_unhealthy(
    spec: BackendSet, backend: Backend, said: Mapping[str, BackendReport], nodes: Mapping[str, NodeState]
) -> bool:
    if spec.health_check is None:
        return False
    if backend.node is None:
        verdicts = [report.healthy for name, report in said.items() if nodes[name].is_answering]
    else:
        verdicts = [said[backend.node].healthy] if backend.node in said else []
    failed, passed = verdicts.count(False), verdicts.count(True)
    # With no verdict, as just after an agent's restart, the last one stands.
    return failed > passed if failed or passed else backend.state is BackendState.DOWN
