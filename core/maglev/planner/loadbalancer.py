"""Reads a Service of type LoadBalancer as the spec of a MaglevService."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from maglev.api.options import HashOn, Protocol
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Family, family_of
from maglev.base.problems import Problem, Refused
from maglev.base.schema import suggestion
from maglev.planner import KubeObject
from maglev.planner.ports import families_of, ports_of, protocol_of, unserved_ports_of

LOAD_BALANCER_CLASS = "maglev.lb/maglev"
PREFIX = "maglev.lb/"
ENABLED_ANNOTATION = f"{PREFIX}enabled"
# Written by the operator.
HELD_ANNOTATION = f"{PREFIX}held-addresses"

_TEXTS = (
    "pool",
    "sharingKey",
    "algorithm",
    "hashOn",
    "connectionTracking",
    "forwarding",
    "delivery",
    "externalTrafficPolicy",
)
_NUMBERS = ("tableSize", "warmUpSeconds", "slowStartSeconds", "idleTimeoutSeconds")
_LISTS = ("addresses", "ipFamilies", "sourceRanges", "portRanges", "quicPorts")
_DOCUMENTS = ("backends", "healthCheck", "ringHash", "balanceBy", "dns", "quic")
_SWITCHES = ("passiveHealth",)
_OPTIONS = (*_TEXTS, *_NUMBERS, *_SWITCHES, *_LISTS, *_DOCUMENTS)
_METALLB_OPTIONS = {"loadBalancerIPs": "addresses", "address-pool": "pool", "allow-shared-ip": "sharingKey"}
# Later ones win.
OPTION_OF_ANNOTATION = {
    "kube-vip.io/loadbalancerIPs": "addresses",
    "io.cilium/lb-ipam-ips": "addresses",
    "lbipam.cilium.io/ips": "addresses",
    "io.cilium/lb-ipam-sharing-key": "sharingKey",
    "lbipam.cilium.io/sharing-key": "sharingKey",
    **{f"metallb.universe.tf/{name}": option for name, option in _METALLB_OPTIONS.items()},
    **{f"metallb.io/{name}": option for name, option in _METALLB_OPTIONS.items()},
    **{PREFIX + option: option for option in _OPTIONS},
}
_SOURCE_RANGES_ANNOTATION = "service.beta.kubernetes.io/load-balancer-source-ranges"


def is_ours(service: KubeObject, *, default_class: bool) -> bool:
    """`default_class` adopts every Service with no class, except those annotated as not enabled."""
    spec = service.get("spec") or {}
    if spec.get("type") != "LoadBalancer":
        return False
    if spec.get("loadBalancerClass"):
        return bool(spec["loadBalancerClass"] == LOAD_BALANCER_CLASS)
    enabled = _annotations(service).get(ENABLED_ANNOTATION, "").strip().lower()
    return enabled == "true" or (default_class and enabled != "false")


def current_addresses(service: KubeObject) -> tuple[str, ...]:
    """What the Service's status shows, which may be another load balancer's work. Adoption keeps these."""
    ingress = ((service.get("status") or {}).get("loadBalancer") or {}).get("ingress") or ()
    return tuple(entry["ip"] for entry in ingress if entry.get("ip"))


def optional_families(service: KubeObject) -> tuple[Family, ...]:
    """The second family of a Service that only prefers two."""
    prefers = (service.get("spec") or {}).get("ipFamilyPolicy") == "PreferDualStack"
    return families_of(service)[1:] if prefers and f"{PREFIX}ipFamilies" not in _annotations(service) else ()


def left_to_kube_proxy(service: KubeObject) -> Problem | None:
    if not (ports := unserved_ports_of(service)):
        return None
    return Problem("LeftToKubeProxy", f"{ports} is left to kube-proxy, as only TCP and UDP are balanced")


def setting_for(field: str) -> str:
    """What on a Service sets a field of its MaglevService's spec."""
    return f"the annotation {PREFIX}{field}" if field in _OPTIONS else f"spec.{field}"


def spec_of(service: KubeObject) -> ServiceSpec:
    """Raises Refused, naming the Service's own field or annotation."""
    document: dict[str, Any] = {"backends": [{"service": service["metadata"]["name"]}]}
    origins = {"backends": "metadata.name"}
    for option, value, origin in (*_from_fields(service), *_from_annotations(_annotations(service))):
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


def _is_narrowed(service: KubeObject, document: Mapping[str, Any]) -> bool:
    """A Service that only prefers two families, and names addresses of one, gets just that one."""
    asked = set(map(family_of, document.get("addresses", ())))
    return service["spec"].get("ipFamilyPolicy") == "PreferDualStack" and len(asked) == 1


def _from_fields(service: KubeObject) -> Iterator[tuple[str, object, str]]:
    spec = service["spec"]
    legacy_ranges = _annotations(service).get(_SOURCE_RANGES_ANNOTATION, "")
    yield "sourceRanges", _split(legacy_ranges), f"metadata.annotations[{_SOURCE_RANGES_ANNOTATION}]"
    # Kubernetes allows spaces around these.
    ranges = [each.strip() for each in spec.get("loadBalancerSourceRanges") or ()]
    yield "sourceRanges", ranges, "spec.loadBalancerSourceRanges"
    yield "addresses", _split(spec.get("loadBalancerIP") or ""), "spec.loadBalancerIP"
    yield "ipFamilies", list(families_of(service)), "spec.ipFamilies"
    yield "externalTrafficPolicy", spec.get("externalTrafficPolicy"), "spec.externalTrafficPolicy"
    if spec.get("sessionAffinity") == "ClientIP":
        yield "hashOn", HashOn.CLIENT_IP, "spec.sessionAffinity"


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
        if text := annotations.get(key, "").strip():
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
