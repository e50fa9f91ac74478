"""Checks a planned set: what is past a limit, what will work badly, and why nothing is served."""

from collections import Counter
from collections.abc import Iterator, Sequence

from maglev.api import limits
from maglev.api.backendset import Backend, BackendSet, BackendState
from maglev.api.options import Algorithm, Forwarding, Protocol
from maglev.api.service import ServiceSpec
from maglev.base.addresses import family_of
from maglev.base.listing import first_few
from maglev.base.primes import next_prime
from maglev.base.problems import Problem, Refused
from maglev.planner.endpoints import Candidate
from maglev.planner.inputs import Observations

_SLOTS_FOR_BALANCE = 100
_WARNINGS_OF_A_KIND = 5


def check_backend_count(count: int) -> None:
    if count > limits.MAX_BACKENDS_PER_SERVICE:
        message = f"{count} backends; the limit is {limits.MAX_BACKENDS_PER_SERVICE}: split the service"
        raise Refused(Problem("LimitExceeded", message, "spec.backends"))


def check_limits(backend_set: BackendSet) -> None:
    count = len(backend_set.backends)
    check_backend_count(count)
    if (
        backend_set.algorithm is Algorithm.RENDEZVOUS
        and count * backend_set.table_size > limits.MAX_RENDEZVOUS_SCORES
    ):
        message = (
            f"Rendezvous scores every backend for every slot, and {count} x"
            f" {backend_set.table_size} is over the"
            f" limit of {limits.MAX_RENDEZVOUS_SCORES}: lower tableSize, or use Maglev or AnchorHash"
        )
        raise Refused(Problem("LimitExceeded", message, "spec.tableSize"))
    if (size := len(backend_set.model_dump_json(exclude_defaults=True))) > limits.MAX_BACKEND_SET_BYTES:
        message = (
            f"{count} backends on {len(backend_set.ports)} ports take {size} bytes to publish;"
            f" the limit is {limits.MAX_BACKEND_SET_BYTES}: split the service"
        )
        raise Refused(Problem("LimitExceeded", message, "spec.backends"))


def usable_algorithm(spec: ServiceSpec, backends: Sequence[Backend]) -> tuple[Algorithm, list[Problem]]:
    """An outside host makes no claims, so only a hash leads a second ingress node to a flow's host.

    With NAT, no second ingress node can take a flow over anyway.
    """
    is_at_risk = spec.algorithm.chooses_per_flow and spec.forwarding is not Forwarding.NAT
    if not is_at_risk or all(backend.node for backend in backends):
        return spec.algorithm, []
    message = (
        f"Maglev is used, since with {spec.algorithm} a flow to an outside host would break when the router"
        " moves it to another node: choose an algorithm that hashes, or forwarding NAT"
    )
    return Algorithm.MAGLEV, [Problem("AlgorithmReplaced", message, "spec.algorithm")]


def find_weaknesses(backend_set: BackendSet, observed: Observations) -> Iterator[Problem]:
    active = [backend for backend in backend_set.backends if backend.state is BackendState.ACTIVE]
    size, enough = backend_set.table_size, _SLOTS_FOR_BALANCE * len(active)
    if size <= enough:
        effect = "some get no traffic" if size < len(active) else "imbalance may pass 1%"
        better = next_prime(min(enough, limits.MAX_TABLE_SIZE))
        message = f"with {size} slots for {len(active)} backends, {effect}: raise it to {better}"
        yield Problem("TableTooSmall", message, "spec.tableSize")

    served = {family_of(address) for backend in active for address in backend.addresses}
    for address in backend_set.addresses:
        if active and family_of(address) not in served:
            message = f"no active backend has an {family_of(address)} address to serve {address}"
            yield Problem("FamilyMismatch", f"{message}: check the Service's ipFamilies", "spec.ipFamilies")

    for backend in backend_set.backends:
        if backend.groups and backend.id in observed.refused:
            message = f"{backend.addresses[0]} gets no traffic: {observed.refused[backend.id]}"
            yield Problem("EndpointRefused", message, f"spec.backends[{backend.groups[0]}]")
        if backend.groups and backend_set.delivery and (why := observed.not_direct.get(backend.id)):
            message = f"{backend.pod or backend.addresses[0]} is served through the kernel, since {why}"
            yield Problem("DeliveryNotDirect", message, "spec.delivery")

    yield from observed.failing_frontends
    yield from _describe_outliers(backend_set, observed)

    if check := backend_set.health_check:
        if check.port is None and not any(port.protocol is Protocol.TCP for port in backend_set.ports):
            yield Problem(
                "NothingToProbe", "must be set, since the service has no TCP port", "spec.healthCheck.port"
            )
        if any(backend.id in observed.unhealthy for backend in active):
            message = "every backend fails it, so all are used: check its port and path"
            yield Problem("AllBackendsUnhealthy", message, "spec.healthCheck")


def _describe_outliers(backend_set: BackendSet, observed: Observations) -> Iterator[Problem]:
    for backend in backend_set.backends:
        if how := observed.outliers.get(backend.id):
            name = backend.pod or backend.addresses[0]
            if backend.state is BackendState.DOWN:
                yield Problem("BackendEjected", f"{name} gets no new connections for now, since {how}")
            elif backend.state is BackendState.ACTIVE:
                why = "passiveHealth is off, or half of the backends are out already"
                yield Problem("BackendFailing", f"{name} stays in service ({why}), although {how}")


def abridge(warnings: Sequence[Problem]) -> tuple[Problem, ...]:
    """Sorted, and few enough for a status, however many pods are at fault."""
    seen: Counter[str] = Counter()
    kept = []
    # The first names the Degraded condition, and nothing matters more than clients that fail.
    for warning in sorted(
        set(warnings),
        key=lambda each: (not each.reason.startswith("Handshakes"), each.reason, each.field, each.message),
    ):
        seen[warning.reason] += 1
        if seen[warning.reason] <= _WARNINGS_OF_A_KIND:
            kept.append(warning)
    hidden = {
        reason: count - _WARNINGS_OF_A_KIND for reason, count in seen.items() if count > _WARNINGS_OF_A_KIND
    }
    return (
        *kept,
        *(Problem(reason, f"and {count} more of kind {reason}") for reason, count in hidden.items()),
    )


def explain_unavailability(
    backend_set: BackendSet, warnings: Sequence[Problem], stranded: Sequence[Candidate]
) -> Problem | None:
    """`stranded` are the ready pods whose nodes have no running agent."""
    if any(backend.state is BackendState.ACTIVE for backend in backend_set.backends):
        return None
    listed = [backend for backend in backend_set.backends if backend.groups]
    groups = backend_set.groups
    weighted = [
        each for each in listed if each.weight and any(groups[group].weight != 0 for group in each.groups)
    ]
    if (listed and not weighted) or all(group.weight == 0 for group in groups):
        return Problem(
            "AllWeightsZero", "every backend has weight 0: give one a positive weight", "spec.backends"
        )
    for cause in ("EndpointRefused", "ServiceNotFound", "PortNotFound", "FamilyMismatch"):
        if found := next((warning for warning in warnings if warning.reason == cause), None):
            return found
    if stranded:
        pods = first_few([f"{each.pod or each.addresses[0]} on {each.node}" for each in stranded], 3)
        message = (
            f"no agent runs beside its ready pods, {pods}: see the events and log of the agent's pod there"
        )
        return Problem("AgentNotRunning", message)
    if listed:
        message = f"none of {len(weighted)} endpoints is ready: check the pods and their readiness probes"
        return Problem("NoReadyEndpoints", message, "spec.backends")
    families = " or ".join(sorted({family_of(address) for address in backend_set.addresses})) or "usable"
    names = ", ".join(group.name for group in groups)
    message = f"Service {names} has no {families} endpoint: check its selector, its ipFamilies and its pods"
    return Problem("NoEndpoints", message, "spec.backends")
