"""The doctor's rule for k3s's ServiceLB, which writes the status of Services that are ours."""

from collections.abc import Iterator, Sequence

from maglev.base.listing import first_few
from maglev.planner.loadbalancer import PREFIX, is_ours
from maglev_cli.live.doctor.findings import Finding, fault, warning
from maglev_kube.resources import Object, key_of

# On the DaemonSet that it makes for each Service with no class.
NAME_LABEL = "svccontroller.k3s.cattle.io/svcname"
_NAMESPACE_LABEL = "svccontroller.k3s.cattle.io/svcnamespace"
CURE = "start every server with --disable=servicelb"


def diagnose_service_lb(daemons: Sequence[Object], services: Sequence[Object]) -> Iterator[Finding]:
    """`daemons` are those with NAME_LABEL, of which there is at least one."""
    labels = (each["metadata"]["labels"] for each in daemons)
    taken = {f"{each.get(_NAMESPACE_LABEL)}/{each[NAME_LABEL]}" for each in labels}
    ours = {key_of(each) for each in services if _is_served(each)}
    if both := sorted(ours & taken):
        message = f"k3s's ServiceLB and Maglev both write the status of {first_few(both)}"
        yield fault("balancers", message, f"{CURE}, or annotate each with {PREFIX}enabled=false")
    # It heeds a Service's class when it makes pods, but not when it writes the status.
    if others := sorted(ours - taken):
        message = f"k3s's ServiceLB may clear the address of {first_few(others)} whenever endpoints change"
        yield warning("balancers", message, CURE)


def _is_served(service: Object) -> bool:
    """Only our condition tells that the operator is the default load balancer."""
    conditions = service.get("status", {}).get("conditions", ())
    return is_ours(service, default_class=any(each["type"].startswith(PREFIX) for each in conditions))
