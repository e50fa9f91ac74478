"""Holds the imported pools against the Services that are to move: each should keep its address."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from maglev.api.pool import PoolSpec, Sharing
from maglev.base.addresses import Address, parse_address
from maglev.planner import foreign
from maglev.planner.foreign import Verdict
from maglev.planner.loadbalancer import LOAD_BALANCER_CLASS, OPTION_OF_ANNOTATION, unsupported_settings
from maglev.planner.pools import Pools, is_avoided
from maglev_cli.importing.drafts import Draft
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.objects import Objects, Source
from maglev_cli.importing.selectors import NAMESPACE_NAME

# The one that wins comes first.
_SHARING_KEYS = [key for key, option in reversed(OPTION_OF_ANNOTATION.items()) if option == "sharingKey"]


def check_services(objects: Objects, pools: list[tuple[Draft, PoolSpec]]) -> None:
    """Also opens a pool to sharing between namespaces, if Services already share an address of it so."""
    namespaces = {each.name: each.labels for each in objects.of_kind("Namespace")}
    specs = Pools({draft.name: spec for draft, spec in pools})
    holders: dict[Address, list[Source]] = defaultdict(list)
    for service in objects.of_kind("Service"):
        for address in _addresses_to_keep(service, specs):
            holders[address].append(service)

    drafts = {draft.name: draft for draft, _ in pools}
    for address, services in holders.items():
        names = [name for name in specs.having([address]) if not is_avoided(address, specs[name])]
        having = [(drafts[name], specs[name]) for name in names]
        for service in services:
            if not any(_admits(pool, service, namespaces) for _, pool in having):
                cause = (
                    f"the pool {having[0][0].name} is not open to it" if having else "no imported pool has it"
                )
                service.body.warn("status.loadBalancer", f"it cannot move with {address}: {cause}")
        keys = {_sharing_key(each) for each in services}
        if len(services) > 1 and (len(keys) > 1 or not all(keys)):
            for service in services:
                service.body.warn(
                    "metadata.annotations", f"it shares {address}: give all that do one maglev.lb/sharingKey"
                )
        if len({each.namespace for each in services}) > 1:
            for draft in (draft for draft, _ in having if "sharing" not in draft.spec):
                draft.spec["sharing"] = Sharing.ACROSS_NAMESPACES.value
                draft.origin.note("", f"gets `sharing: AcrossNamespaces`, since namespaces share {address}")


def _addresses_to_keep(service: Source, pools: Pools) -> Iterator[Address]:
    spec = _part(service.body, "spec")
    if spec.text("type") != "LoadBalancer" or spec.text("loadBalancerClass") == LOAD_BALANCER_CLASS:
        return
    if not _check_settings(service, pools):
        return
    if its_class := spec.text("loadBalancerClass"):
        spec.warn("loadBalancerClass", f"{its_class} cannot be changed: to move the Service, make it anew")
    for entry in _part(service.body, "status", "loadBalancer").children("ingress"):
        if address := entry.parsed("ip", parse_address):
            yield address


def _check_settings(service: Source, pools: Pools) -> bool:
    """Says what the operator will make of the other balancers' settings. False if the Service must stay."""
    annotations = _part(service.body, "metadata", "annotations")
    judged = {
        "metadata": {
            "annotations": {str(k): str(v) for k, v in annotations.values.items()},
            "labels": service.labels,
        },
        "spec": service.body.child("spec").values,
    }
    if causes := foreign.problems(judged, Verdict.LEFT_ALONE):
        stays = "so it is left alone, and needs its pool and announcement in Cilium"
        service.body.warn(causes[0].field, f"{causes[0].message}, {stays}")
        return False
    for problem in unsupported_settings(judged, pools):
        service.body.warn(problem.field, f"the Service will be refused, since this {problem.message}")
    for problem in foreign.problems(judged, Verdict.IGNORED):
        service.body.warn(problem.field, problem.message)
    if str(annotations.raw(foreign.SOURCE_RANGES_POLICY)).strip().lower() == "deny":
        service.body.note(
            f"metadata.annotations[{foreign.SOURCE_RANGES_POLICY}]",
            "is honoured: the Service's source ranges are denied, and all other clients are admitted",
        )
    return True


def _part(fields: Fields, *keys: str) -> Fields:
    for key in keys:
        fields = fields.child(key)
    return fields


def _sharing_key(service: Source) -> str:
    annotations = _part(service.body, "metadata", "annotations")
    return next((str(key) for key in map(annotations.raw, _SHARING_KEYS) if key), "")


def _admits(pool: PoolSpec, service: Source, namespaces: Mapping[str, dict[str, str]]) -> bool:
    if pool.service_selector and not pool.service_selector.matches(service.labels):
        return False
    selector = pool.namespace_selector
    tested = {*selector.match_labels, *(each.key for each in selector.match_expressions)}
    # Files may leave out a namespace, or its labels. Then it cannot be told.
    if not service.namespace or (service.namespace not in namespaces and tested - {NAMESPACE_NAME}):
        return True
    return selector.matches(namespaces.get(service.namespace, {}) | {NAMESPACE_NAME: service.namespace})
