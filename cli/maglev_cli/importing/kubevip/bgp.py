"""kube-vip's BGP settings, as peers. No message here quotes a part of `bgp_peers`, which holds passwords."""

import re
from collections.abc import Iterator

from maglev.base.addresses import unicast
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.kubevip.workloads import Workload, is_on
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.peers import (
    BGP_PORT,
    PeerNames,
    bfd,
    note_internal,
    peers_on_nodes,
    router_as,
    timers,
)
from maglev_cli.importing.selectors import fewest

# kube-vip's defaults.
_AS, _HOLD_SECONDS, _KEEPALIVE_SECONDS, _BFD_MILLISECONDS, _BFD_MULTIPLIER = 65000, 30, 10, 300, 3
_ENTRY = re.compile(
    r"(?:\[(?P<ipv6>[^]]*)\]|unnumbered:(?P<interface>[^:]+)|(?P<ipv4>[^:]+))(?::(?P<rest>.*))?"
)
# What follows the address in an entry of `bgp_peers`, and the parts of the last of them.
_PARTS = ("AS", "password", "multihop", "port", "mpbgp", "bfd")
_BFD_PARTS = ("enable", "receive_interval", "transmit_interval", "detect_multiplier")
_NEXT_HOP_OPTIONS = ("mpbgp_nexthop", "mpbgp_ipv4", "mpbgp_ipv6")
_SINGLE_PEER = {"address": "bgp_peeraddress", "AS": "bgp_peeras", "password": "bgp_peerpass"} | {
    "multihop": "bgp_multihop"
}


def read_peers(workload: Workload, names: PeerNames, passwords: Passwords) -> list[Draft]:
    settings = workload.settings
    common, peers = _read_common(settings), []
    for entry in _entries(settings):
        peer = _read_entry(entry) | common
        name = names.take(f"kube-vip-{peer.get('address') or peer.get('interface')}")
        peer |= stated(passwordSecretRef=_read_password(name, entry, workload.namespace, passwords))
        note_internal(entry, "AS", peer)
        peers += peers_on_nodes(name, entry, "", peer, fewest(workload.node_selectors))
    if not peers:
        settings.warn("bgp_peers", "names no router, so the pools get no announcement")
    return peers


def _read_common(settings: Fields) -> Spec:
    for key in ("bgp_routerid", "bgp_routerinterface"):
        settings.lose(key, "each node chooses its own router ID")
    for key in ("bgp_sourceif", "bgp_sourceip"):
        settings.lose(key, "the kernel chooses the address, unless a peer for one node has a `sourceAddress`")
    hold = settings.parsed("bgp_hold_time", _number) or _HOLD_SECONDS
    keepalive = settings.parsed("bgp_keepalive_interval", _number) or _KEEPALIVE_SECONDS
    return (
        {"localASN": settings.parsed("bgp_as", _number) or _AS}
        | timers(settings, "bgp_keepalive_interval", hold, keepalive)
        | _read_next_hops(settings)
    )


def _read_next_hops(options: Fields) -> Spec:
    for key in ("mpbgp_ipv4", "mpbgp_ipv6"):
        options.lose(key, "each node gives an address of its own as the next hop")
    return {"dualStack": True} if options.text("mpbgp_nexthop") else {}


def _entries(settings: Fields) -> Iterator[Fields]:
    """Each router's settings, under the names of `_PARTS`."""
    for index, text in enumerate(filter(None, map(str.strip, settings.text("bgp_peers").split(",")))):
        place, found = f"bgp_peers[{index}]", _ENTRY.fullmatch(text)
        parts = found["rest"].split(":") if found and found["rest"] else []
        if not found or len(parts) > len(_PARTS) or not (parts or found["interface"]):
            settings.fail(
                place, f"must be address:{':'.join(_PARTS)}, where all after the AS may be left out"
            )
            continue
        where = stated(address=found["ipv6"] or found["ipv4"], interface=found["interface"])
        yield settings.nest(place, where | stated(**dict(zip(_PARTS, parts, strict=False))))
    settings.ignore(*_SINGLE_PEER.values())
    if settings.text("bgp_peeraddress"):
        single = {key: settings.values[key] for key in _SINGLE_PEER.values() if key in settings.values}
        yield settings.nest("", {"bgp_peeras": str(_AS)} | single, _SINGLE_PEER)


def _read_entry(entry: Fields) -> Spec:
    port = entry.parsed("port", _number) or BGP_PORT
    pairs = [each.partition("=") for each in entry.text("mpbgp").split(";") if each]
    if any(key not in _NEXT_HOP_OPTIONS for key, _, _ in pairs):
        entry.fail("mpbgp", f"may set only {', '.join(_NEXT_HOP_OPTIONS)}")
    options = {key: value for key, _, value in pairs if key in _NEXT_HOP_OPTIONS}
    return (
        stated(address=entry.parsed("address", _address), interface=entry.text("interface"))
        | router_as(entry, "AS", entry.parsed("AS", _number))
        | stated(port=None if port == BGP_PORT else port, multihop=is_on(entry, "multihop") or None)
        | _read_next_hops(entry.nest("mpbgp", options))
        | stated(bfd=_read_bfd(entry))
    )


def _read_bfd(entry: Fields) -> Spec | None:
    parts = entry.nest("bfd", dict(zip(_BFD_PARTS, entry.text("bfd").split(";"), strict=False)))
    receive, transmit = (
        (key, parts.parsed(key, _number) or _BFD_MILLISECONDS)
        for key in ("receive_interval", "transmit_interval")
    )
    multiplier = parts.parsed("detect_multiplier", _number) or _BFD_MULTIPLIER
    return bfd(parts, (receive, transmit), multiplier) if is_on(parts, "enable") else None


def _read_password(peer: str, entry: Fields, namespace: str, passwords: Passwords) -> Spec | None:
    if not (password := entry.raw("password")):
        return None
    if isinstance(password, str):
        return passwords.written_out(peer, entry, "password", password)
    source = entry.child("password")
    source.require("secretKeyRef")
    secret = source.child("secretKeyRef")
    secret.ignore("optional")
    return passwords.in_secret(peer, entry, "password", namespace, secret.text("name"), secret.text("key"))


def _number(text: str) -> int:
    if not re.fullmatch("[0-9]{1,10}", text):
        raise ValueError("must be a whole number")
    return int(text)


def _address(text: str) -> str:
    try:
        return unicast(text)
    except ValueError:
        raise ValueError("must be an IP address, and an IPv6 one must be in brackets") from None
