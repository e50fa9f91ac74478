"""Services of type LoadBalancer that wait for an address, and that their authors may have meant for us."""

from difflib import SequenceMatcher

from maglev.planner.foreign import ENABLED_ANNOTATION
from maglev.planner.loadbalancer import LOAD_BALANCER_CLASS
from maglev_kube.api import Api, ApiError, Selection
from maglev_kube.resources import SERVICES, Object, key_of

_NEARLY_EQUAL = 0.7


async def find_unclaimed(api: Api, namespace: str | None) -> dict[str, tuple[str, str]]:
    """The cause and the cure, by "namespace/name". Empty for a user who may not list Services."""
    try:
        services = await api.list(Selection(SERVICES, namespace, fields="spec.type=LoadBalancer"))
    except ApiError as error:
        if error.is_rejection:
            return {}
        raise
    return {key_of(each): found for each in services if (found := why_unclaimed(each))}


def why_unclaimed(service: Object) -> tuple[str, str] | None:
    status, named = service.get("status", {}), service["spec"].get("loadBalancerClass")
    opt_in = (service["metadata"].get("annotations") or {}).get(ENABLED_ANNOTATION)
    is_taken = any(each["type"].startswith("maglev.lb/") for each in status.get("conditions", ()))
    if is_taken or status.get("loadBalancer", {}).get("ingress") or named == LOAD_BALANCER_CLASS:
        return None
    lead = f"the Service {key_of(service)} has no address, and"
    if named is None and (opt_in or "").strip().lower() not in ("true", "false"):
        cure = f"annotate it with {ENABLED_ANNOTATION}=true, or set the chart's operator.defaultLoadBalancer"
        return f"{lead} no loadBalancerClass", cure
    if named and (
        "maglev" in named.lower() or SequenceMatcher(None, named, LOAD_BALANCER_CLASS).ratio() > _NEARLY_EQUAL
    ):
        return f"{lead} its class {named} is not ours", f"create it anew with the class {LOAD_BALANCER_CLASS}"
    return None
