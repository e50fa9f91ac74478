"""Reads a Service of type LoadBalancer as the spec of a MaglevService."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from maglev.api.options import Locality, Protocol, TrafficPolicy
from maglev.api.pool import AnnouncementType
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Address, Family, family_of, parse_address
from maglev.base.problems import Problem, Refused
from maglev.base.schema import suggestion
from maglev.planner import KubeObject, foreign
from maglev.planner.access import EVERY_CLIENT, SourceLists
from maglev.planner.foreign import ENABLED_ANNOTATION, Verdict
from maglev.planner.pools import Pools
from maglev.planner.ports import families_of, ports_of, protocol_of, unserved_ports_of

LOAD_BALANCER_CLASS = "maglev.lb/maglev"
PREFIX = "maglev.lb/"
# Written by the operator. Any other that it is to write needs another prefix, or a rollback would refuse it.
HELD_ANNOTATION = f"{PREFIX}held-addresses"

_TEXTS = (
    "pool",
    "sharingKey",
    "algorithm",
    "hashOn",
    "locality",
    "connectionTracking",
    "forwarding",
    "delivery",
    "externalTrafficPolicy",
)
_NUMBERS = ("tableSize", "warmUpSeconds", "slowStartSeconds", "drainSeconds", "idleTimeoutSeconds")
_LISTS = ("addresses", "ipFamilies", "portRanges", "quicPorts")
_SOURCE_LISTS = ("sourceRanges", "deniedSourceRanges")
_DOCUMENTS = ("backends", "healthCheck", "ringHash", "balanceBy", "affinity", "dns", "quic")
_SWITCHES = ("passiveHealth",)
_OPTIONS = (*_TEXTS, *_NUMBERS, *_SWITCHES, *_LISTS, *_SOURCE_LISTS, *_DOCUMENTS)
# Later ones win.
OPTION_OF_ANNOTATION = {
    **{key: setting.option for key, setting in foreign.ANNOTATIONS.items() if setting.option},
    **{PREFIX + option: option for option in _OPTIONS},
}
_LOCALITIES = {"PreferClose": Locality.ZONE, "PreferSameZone": Locality.ZONE, "PreferSameNode": Locality.NODE}
_SOURCE_RANGES_ANNOTATION = "service.beta.kubernetes.io/load-balancer-source-ranges"


def is_ours(service: KubeObject, *, default_class: bool) -> bool:
    """`default_class` adopts every Service with no class, except those annotated as not enabled."""
    return _is_offered(service, default_class) and not foreign.problems(service, Verdict.LEFT_ALONE)


def why_left_alone(service: KubeObject, *, default_class: bool) -> Problem | None:
    """For a Service that would be ours by its class and annotations, but that only another can serve."""
    causes = foreign.problems(service, Verdict.LEFT_ALONE) if _is_offered(service, default_class) else ()
    return next((replace(each, message=f"{each.message}, so it is left alone") for each in causes), None)


def _is_offered(service: KubeObject, default_class: bool) -> bool:
    spec = service.get("spec") or {}
    if spec.get("type") != "LoadBalancer":
        return False
    if spec.get("loadBalancerClass"):
        return bool(spec["loadBalancerClass"] == LOAD_BALANCER_CLASS)
    enabled = _annotations(service).get(ENABLED_ANNOTATION, "").strip().lower()
    return enabled == "true" or (default_class and enabled != "false")


def current_addresses(service: KubeObject) -> tuple[str, ...]:
    """What the Service's status shows, which may be another load balancer's work. Adoption keeps these."""
    return tuple(entry["ip"] for entry in _ingress(service) if entry.get("ip"))


def optional_families(service: KubeObject) -> tuple[Family, ...]:
    """The second family of a Service that only prefers two."""
    prefers = (service.get("spec") or {}).get("ipFamilyPolicy") == "PreferDualStack"
    return families_of(service)[1:] if prefers and f"{PREFIX}ipFamilies" not in _annotations(service) else ()


def remarks_on(service: KubeObject) -> Iterator[Problem]:
    """What the Service asks for and does not get, although it is served."""
    ports = unserved_ports_of(service)
    if ports and kube_proxy_admits_more(service):
        message = (
            f"{ports} is not served: only TCP and UDP are balanced, and kube-proxy cannot apply these source"
            " ranges. Give it a Service of its own, with loadBalancerSourceRanges for each IP family"
        )
        yield Problem("PortNotServed", message)
    elif ports:
        yield Problem("LeftToKubeProxy", f"{ports} is left to kube-proxy, as only TCP and UDP are balanced")
    yield from foreign.problems(service, Verdict.IGNORED)


def source_lists_of(service: KubeObject) -> SourceLists:
    """As far as they can be read, whatever else is wrong with the Service."""
    lists = {option: entries for option, entries, _ in _source_settings(service)}
    read = SourceLists.read(*map(lists.get, _SOURCE_LISTS))
    return read if _source_policy(service) else replace(read, is_complete=False)


def kube_proxy_admits_more(service: KubeObject) -> bool:
    """It reads only loadBalancerSourceRanges, as a list to admit, and admits all of a family with none."""
    own = SourceLists.read(_own_ranges(service), None).allowed
    admitted: tuple[str, ...] = ()
    for family in families_of(service) or (Family.IPV4,):
        admitted += tuple(text for text in own if family_of(text) is family) or (EVERY_CLIENT[family],)
    return source_lists_of(service).narrow(admitted) != admitted


def is_hidden_from_kube_proxy(service: KubeObject) -> bool:
    """kube-proxy makes no rules for an address whose `ipMode` is Proxy."""
    return any(entry.get("ipMode") == "Proxy" for entry in _ingress(service))


def setting_for(field: str) -> str:
    """What on a Service sets a field of its MaglevService's spec."""
    return f"the annotation {PREFIX}{field}" if field in _OPTIONS else f"spec.{field}"


def interface_of(service: KubeObject) -> str:
    """The only link on which it wants to be announced, if any."""
    return _annotations(service).get(foreign.SERVICE_INTERFACE, "").strip()


def unsupported_settings(service: KubeObject, pools: Pools) -> list[Problem]:
    """The other balancers' settings for which it is refused."""
    is_kept = _is_announced_only_on(interface_of(service), _named_addresses(service), pools)
    honoured = f"metadata.annotations[{foreign.SERVICE_INTERFACE}]" if is_kept else None
    return [each for each in foreign.problems(service, Verdict.REFUSED) if each.field != honoured]


def spec_of(service: KubeObject, pools: Pools | None = None) -> ServiceSpec:
    """Raises Refused, naming the Service's own field or annotation."""
    if unsupported := unsupported_settings(service, pools or Pools()):
        raise Refused(*unsupported)
    document: dict[str, Any] = {"backends": [{"service": service["metadata"]["name"]}]}
    origins = {"backends": "metadata.name"}
    settings = (*_from_fields(service), *_source_settings(service), *_from_annotations(_annotations(service)))
    for option, value, origin in settings:
        if value not in (None, []):
            document[option], origins[option] = value, origin

    ranges = [_port_range(text, origins["portRanges"]) for text in document.pop("portRanges", ())]
    # A Service must list some port, so the first of a range may stand for it.
    starts = {(each["port"], each["protocol"]) for each in ranges}
    ports = [
        {"port": port["port"], "protocol": protocol_of(port)}
        for port in ports_of(service)
        if protocol_of(port) in tuple(Protocol) and (port["port"], protocol_of(port)) not in starts
    ]
    if ranges:
        origins["ports"] = origins["portRanges"]
    if not ports and not ranges:
        raise Refused(Problem("NoPorts", "has no TCP or UDP port, so it gets no address", "spec.ports"))
    _mark_quic_ports([*ports, *ranges], document.pop("quicPorts", []), document.pop("quic", {}), origins)
    idle = document.pop("idleTimeoutSeconds", None)
    document["ports"] = [port | {"idleTimeoutSeconds": idle} for port in (*ports, *ranges)]
    if origins.get("ipFamilies") == "spec.ipFamilies" and _is_narrowed(service, document):
        del document["ipFamilies"]
    try:
        return ServiceSpec.parse(document)
    except Refused as refusal:
        raise Refused(*dict.fromkeys(_traced(problem, origins) for problem in refusal.problems)) from None


def _annotations(service: KubeObject) -> Mapping[str, str]:
    return service["metadata"].get("annotations") or {}


def _ingress(service: KubeObject) -> list[dict[str, Any]]:
    return ((service.get("status") or {}).get("loadBalancer") or {}).get("ingress") or []


def _named_addresses(service: KubeObject) -> list[Address]:
    """Empty if any cannot be read."""
    keys = (key for key, option in OPTION_OF_ANNOTATION.items() if option == "addresses")
    texts = (service["spec"].get("loadBalancerIP"), *map(_annotations(service).get, keys))
    lists = [entries for text in texts if (entries := _split(str(text or "")))]
    try:
        return list(map(parse_address, lists[-1])) if lists else []
    except ValueError:
        return []


def _is_announced_only_on(interface: str, addresses: list[Address], pools: Pools) -> bool:
    """BGP announcements do not count, since kube-vip sends an address to every peer whatever its link."""
    if not (interface and addresses and all(pools.having([each]) for each in addresses)):
        return False
    announcements = (each for name in pools.having(addresses) for each in pools[name].announcements)
    return all(each.interfaces == (interface,) for each in announcements if each.type is AnnouncementType.L2)


def _is_narrowed(service: KubeObject, document: Mapping[str, Any]) -> bool:
    """A Service that only prefers two families, and names addresses of one, gets just that one."""
    asked = set(map(family_of, document.get("addresses", ())))
    return service["spec"].get("ipFamilyPolicy") == "PreferDualStack" and len(asked) == 1


def _source_policy(service: KubeObject) -> str | None:
    """The list that the Service's own ranges go into. None if its annotation says neither."""
    policy = _annotations(service).get(foreign.SOURCE_RANGES_POLICY, "").strip().lower() or "allow"
    return {"allow": "sourceRanges", "deny": "deniedSourceRanges"}.get(policy)


def _own_ranges(service: KubeObject) -> list[str]:
    # Kubernetes allows spaces around these.
    return [each.strip() for each in service["spec"].get("loadBalancerSourceRanges") or ()]


def _source_settings(service: KubeObject) -> Iterator[tuple[str, list[str], str]]:
    """A later list replaces an earlier one, except that nothing takes a denial back."""
    annotations = _annotations(service)
    own, origin = _own_ranges(service), "spec.loadBalancerSourceRanges"
    if not own:
        own = _split(annotations.get(_SOURCE_RANGES_ANNOTATION, ""))
        origin = f"metadata.annotations[{_SOURCE_RANGES_ANNOTATION}]"
    if policy := _source_policy(service):
        yield policy, own, origin
    for option in _SOURCE_LISTS:
        if entries := _split(annotations.get(PREFIX + option, "")):
            earlier = own if option == policy == "deniedSourceRanges" else []
            yield option, earlier + entries, f"metadata.annotations[{PREFIX}{option}]"


def _from_fields(service: KubeObject) -> Iterator[tuple[str, object, str]]:
    spec = service["spec"]
    yield "addresses", _split(spec.get("loadBalancerIP") or ""), "spec.loadBalancerIP"
    yield "ipFamilies", list(families_of(service)), "spec.ipFamilies"
    yield "externalTrafficPolicy", spec.get("externalTrafficPolicy"), "spec.externalTrafficPolicy"
    if spec.get("sessionAffinity") == "ClientIP":
        timeout = ((spec.get("sessionAffinityConfig") or {}).get("clientIP") or {}).get("timeoutSeconds")
        yield "affinity", {} if timeout is None else {"timeoutSeconds": timeout}, "spec.sessionAffinity"
    # Kubernetes lets the policy overrule the preference, and has a preference that is not known ignored.
    if spec.get("externalTrafficPolicy") != TrafficPolicy.LOCAL:
        yield "locality", _LOCALITIES.get(spec.get("trafficDistribution")), "spec.trafficDistribution"


def _from_annotations(annotations: Mapping[str, str]) -> Iterator[tuple[str, object, str]]:
    for key in sorted(annotations):
        if key.startswith(PREFIX) and key not in (
            ENABLED_ANNOTATION,
            HELD_ANNOTATION,
            *OPTION_OF_ANNOTATION,
        ):
            hint = suggestion(key.removeprefix(PREFIX), ["enabled", *_OPTIONS])
            raise Refused(
                Problem("UnknownField", f"unknown annotation; {hint}", f"metadata.annotations[{key}]")
            )
    for key, option in OPTION_OF_ANNOTATION.items():
        if option not in _SOURCE_LISTS and (text := annotations.get(key, "").strip()):
            origin = f"metadata.annotations[{key}]"
            yield option, _decode(option, text, origin), origin


def _decode(option: str, text: str, origin: str) -> object:
    if option in _LISTS:
        return _split(text)
    if option in _NUMBERS:
        if re.fullmatch(r"[0-9]{1,18}", text):
            return int(text)
        raise Refused(Problem("InvalidSpec", f"must be a whole number, not {text!r:.60}", origin))
    if option in _SWITCHES:
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        raise Refused(Problem("InvalidSpec", f"must be true or false, not {text!r:.60}", origin))
    if option in _DOCUMENTS:
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            shape = "list" if option == "backends" else "object"
            raise Refused(Problem("InvalidSpec", f"must be a JSON {shape}: {error}", origin)) from None
    return text


def _port_range(text: str, origin: str) -> dict[str, object]:
    if not (found := re.fullmatch(r"(TCP|UDP):([0-9]{1,5})-([0-9]{1,5})", text.upper())):
        message = f"must be ranges such as UDP:10000-20000, separated by commas, not {text!r:.60}"
        raise Refused(Problem("InvalidSpec", message, origin))
    return {"protocol": found[1], "port": int(found[2]), "endPort": int(found[3])}


def _mark_quic_ports(
    ports: list[dict[str, Any]], numbers: list[str], quic: object, origins: Mapping[str, str]
) -> None:
    if not isinstance(quic, dict):
        raise Refused(Problem("InvalidSpec", 'must be a JSON object, as in {"idOffset": 8}', origins["quic"]))
    if "quic" in origins and not numbers:
        message = f"needs the annotation {PREFIX}quicPorts, which lists the ports that it is for"
        raise Refused(Problem("InvalidSpec", message, origins["quic"]))
    for number in numbers:
        _udp_port(number, ports, origins["quicPorts"])["quic"] = quic


def _udp_port(text: str, ports: list[dict[str, Any]], origin: str) -> dict[str, Any]:
    for port in ports:
        if (str(port["port"]), port["protocol"]) == (text, Protocol.UDP):
            return port
    message = f"must be numbers of the Service's UDP ports, separated by commas, not {text!r:.60}"
    raise Refused(Problem("InvalidSpec", message, origin))


def _split(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _traced(problem: Problem, origins: Mapping[str, str]) -> Problem:
    if problem.field.endswith(".idleTimeoutSeconds"):
        return replace(problem, field=origins["idleTimeoutSeconds"])
    if found := re.fullmatch(r"spec\.ports\[\d+\]\.quic(\..*)?", problem.field, re.DOTALL):
        return replace(problem, field=origins["quic"] + found[1] if found[1] else origins["quicPorts"])
    option = re.split(r"[.\[]", problem.field.removeprefix("spec."))[0]
    if option not in origins:
        return problem
    inner = (
        problem.field.removeprefix(f"spec.{option}")
        if option in _DOCUMENTS and "[" in origins[option]
        else ""
    )
    return replace(problem, field=origins[option] + inner)
