"""CiliumBGPPeerConfig, and the CiliumBGPAdvertisements that it selects."""

from dataclasses import dataclass

from maglev.base.addresses import Family
from maglev.base.selector import LabelSelector
from maglev_cli.importing.cilium import sessions
from maglev_cli.importing.cilium.routes import (
    STAYS_WITH_CILIUM,
    RouteReader,
    Routes,
    has_load_balancer_addresses,
    read_attributes,
)
from maglev_cli.importing.drafts import Spec, stated
from maglev_cli.importing.fields import Fields, one_of
from maglev_cli.importing.objects import Objects, Source
from maglev_cli.importing.peers import bfd
from maglev_cli.importing.selectors import read_selector

_BFD_MILLISECONDS, _BFD_MULTIPLIER = 100, 3
_ADVERTISEMENT_TYPE = one_of("Service", "PodCIDR", "CiliumPodIPPool", "Interface")


@dataclass(frozen=True)
class PeerConfig:
    origin: Fields
    # Fields of a peer's spec.
    settings: Spec
    routes: list[Routes]


def read_peer_configs(objects: Objects, reader: RouteReader) -> dict[str, PeerConfig]:
    sources = objects.of_kind("CiliumBGPAdvertisement")
    advertised = {each.name: _read_advertisement(each.body.child("spec"), reader) for each in sources}
    unused = {each.name: each for each in sources}
    configs = {}
    for source in objects.of_kind("CiliumBGPPeerConfig"):
        spec, routes = source.body.child("spec"), []
        for entry in spec.children("families"):
            family = sessions.read_family(entry)
            for each in _selected(entry, sources):
                unused.pop(each.name, None)
                routes += [listed for listed in advertised[each.name] if listed.family is family]
        configs[source.name] = PeerConfig(spec, _read_settings(spec), routes)
    for each in unused.values():
        each.body.warn("metadata.labels", "no CiliumBGPPeerConfig selects it, so it is left out")
    return configs


def _selected(family: Fields, advertisements: list[Source]) -> list[Source]:
    if family.raw("advertisements") is None:
        return []
    selector = LabelSelector.parse(read_selector(family.child("advertisements")))
    if not (selected := [each for each in advertisements if selector.matches(each.labels)]):
        family.warn("advertisements", "selects no CiliumBGPAdvertisement")
    return selected


def _read_settings(spec: Fields) -> Spec:
    transport = spec.child("transport")
    transport.lose("localPort", "the kernel chooses the port to connect from")
    transport.lose("sourceInterface", "the kernel chooses the address, unless a peer has a `sourceAddress`")
    # Each peer gets its own copy of the password.
    spec.text("authSecretRef")
    return (
        sessions.read_port(transport)
        | sessions.read_timers(spec.child("timers"))
        | sessions.read_multihop(spec, "ebgpMultihop")
        | sessions.read_graceful_restart(spec)
        | stated(bfd=_read_bfd(spec.child("bfd")))
    )


def _read_bfd(fields: Fields) -> Spec | None:
    receive, transmit = (
        (key, fields.number(key) or _BFD_MILLISECONDS)
        for key in ("receiveIntervalMilliseconds", "transmitIntervalMilliseconds")
    )
    multiplier = fields.number("detectionMultiplier") or _BFD_MULTIPLIER
    return bfd(fields, (receive, transmit), multiplier) if fields.flag("enabled") else None


def _read_advertisement(spec: Fields, reader: RouteReader) -> list[Routes]:
    spec.require("advertisements")
    routes = []
    for entry in spec.children("advertisements"):
        entry.require("advertisementType")
        if (kind := entry.parsed("advertisementType", _ADVERTISEMENT_TYPE)) != "Service":
            if kind:
                entry.warn("advertisementType", f"{kind} is not imported: {STAYS_WITH_CILIUM}")
            entry.ignore_the_rest()
            continue
        service = entry.child("service")
        service.require("addresses")
        lengths = {family: service.number(f"aggregationLength{family}") for family in Family}
        attributes = read_attributes(entry.child("attributes"))
        if not has_load_balancer_addresses(service, "addresses"):
            entry.ignore("selector")
        elif entry.raw("selector") is None:
            entry.warn("selector", "is missing, so Cilium announces no Service by this")
        else:
            for family in (family for family, length in lengths.items() if length):
                service.note(
                    f"aggregationLength{family}",
                    "also holds for Services with `externalTrafficPolicy: Local`, which Cilium exempts",
                )
            pools = reader.pools_of_services(entry, "selector")
            routes += [Routes(pools, family, attributes, length) for family, length in lengths.items()]
    return routes
