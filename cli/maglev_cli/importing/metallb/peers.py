"""BGPPeer and BFDProfile."""

import re

from maglev.base.addresses import unicast
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.metallb.definitions import Definitions
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.peers import BGP_PORT, bfd, families_carried, note_internal, peers_on_nodes, timers
from maglev_cli.importing.selectors import fewest, read_selectors

# MetalLB's defaults, which are not ours.
_BFD_MILLISECONDS = 300
_BFD_MULTIPLIER = 3

_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_DURATION_PART = re.compile(rf"([0-9]{{1,19}}(?:\.[0-9]*)?|\.[0-9]+)({'|'.join(_SECONDS_IN)})")


def read_profile(spec: Fields) -> Spec:
    receive, transmit = (
        (key, spec.number(key) or _BFD_MILLISECONDS) for key in ("receiveInterval", "transmitInterval")
    )
    spec.lose("echoMode", "no echo packets are sent")
    spec.lose("echoInterval", "no echo packets are sent")
    spec.lose("passiveMode", "nodes start the BFD session")
    spec.lose("minimumTtl", "the TTL of multihop BFD packets is not checked")
    return bfd(spec, (receive, transmit), spec.number("detectMultiplier") or _BFD_MULTIPLIER)


def read_peer(
    name: str, spec: Fields, profiles: Definitions[Spec], passwords: Passwords, namespace: str = ""
) -> list[Draft]:
    """None if it has no equal, and several if its nodes take several selectors."""
    # Outside its VRF, the address could be another router's.
    if spec.text("vrf"):
        spec.warn("vrf", "has no equal: there are no VRFs, so the peer is not imported")
        spec.ignore_the_rest()
        return []
    spec.lose("routerID", "each node chooses its own router ID")
    spec.lose("connectTime", "the speaker chooses when to connect again")
    # `settle_families` decides what it means.
    spec.flag("disableMP")

    port = spec.number("peerPort") or BGP_PORT
    peer = _read_router(spec) | stated(
        port=None if port == BGP_PORT else port,
        sourceAddress=spec.parsed("sourceAddress", unicast),
        passwordSecretRef=_read_password(name, spec, namespace, passwords),
        **_read_timers(spec),
        gracefulRestart=spec.flag("enableGracefulRestart") or None,
        bfd=_read_bfd(spec, profiles),
    )
    note_internal(spec, "", peer)
    return peers_on_nodes(name, spec, "nodeSelectors", peer, fewest(read_selectors(spec, "nodeSelectors")))


def settle_families(peers: list[Draft], pools: list[Draft]) -> None:
    """Before 0.15, MetalLB sent both IP families over each session unless `disableMP` was true.

    Since then it does so only with `dualStackAddressFamily`, which the API server fills in. A file may have
    neither field. Its session then gets the other family only if no other session would carry that.
    """
    sent = [
        (pool.families, [peer for peer in peers if peer.name in each.get("peers", [peer.name])])
        for pool in pools
        for each in pool.spec.get("announcements", ())
        if each["type"] == "BGP"
    ]
    carried = {peer.name: families_carried(peer.spec) for peer in peers}
    for peer in peers:
        spec = peer.origin
        if spec.raw("dualStackAddressFamily") is not None or spec.raw("disableMP"):
            continue
        lacking = [(families - carried[peer.name], to) for families, to in sent if peer in to]
        if not any(families for families, _ in lacking):
            continue
        is_needed = any(families.difference(*(carried[each.name] for each in to)) for families, to in lacking)
        if is_needed or spec.raw("disableMP") is False:
            peer.spec["dualStack"] = True
            spec.note(
                "disableMP", "is not true, so the session carries both IP families, as before MetalLB 0.15"
            )
        else:
            spec.note(
                "", "carries only its own IP family, as since MetalLB 0.15: for both, add `dualStack: true`"
            )


def _read_password(peer: str, spec: Fields, namespace: str, passwords: Passwords) -> Spec | None:
    password, secret = spec.raw("password"), spec.child("passwordSecret")
    name, namespace = secret.text("name"), secret.text("namespace") or namespace or "metallb-system"
    if password not in (None, ""):
        return passwords.written_out(peer, spec, "password", str(password))
    return passwords.in_secret(peer, spec, "passwordSecret", namespace, name) if name else None


def _read_router(spec: Fields) -> Spec:
    interface, peer_type = spec.text("interface"), spec.parsed("dynamicASN", _peer_type)
    spec.require("myASN", *["peerASN"] * (not peer_type), *["peerAddress"] * (not interface))
    asn, own = spec.number("peerASN") or None, spec.number("myASN")
    multihop = spec.flag("ebgpMultiHop")
    if interface:
        spec.lose("ebgpMultiHop", "a router on an interface is one hop away")
    is_dual_stack = spec.flag("dualStackAddressFamily")
    return stated(
        address=spec.parsed("peerAddress", unicast),
        interface=interface,
        # An unnumbered session carries both families anyway.
        dualStack=True if is_dual_stack and not interface else None,
        asn=asn,
        peerType=peer_type,
        # MetalLB's localASN replaces myASN towards this one router.
        localASN=spec.number("localASN") or own,
        multihop=True if multihop and not interface else None,
    )


def _peer_type(text: str) -> str:
    if text not in ("internal", "external"):
        raise ValueError("must be internal or external")
    return text.title()


def _read_bfd(spec: Fields, profiles: Definitions[Spec]) -> Spec | None:
    name = spec.text("bfdProfile")
    profile = profiles.use(name) if name else None
    if name and not profile:
        spec.fail("bfdProfile", f"there is no BFD profile {name}")
    return profile


def _read_timers(spec: Fields) -> Spec:
    hold, keepalive = _whole_seconds(spec, "holdTime"), _whole_seconds(spec, "keepaliveTime")
    if hold == 0:
        spec.warn("holdTime", "0 has no equal: a silent session ends after the hold time")
    if keepalive and not hold:
        hold = 3 * keepalive
    return timers(spec, "keepaliveTime", hold, keepalive)


def _whole_seconds(spec: Fields, key: str) -> int | None:
    seconds = spec.parsed(key, _duration)
    if seconds is None:
        return None
    if seconds != int(seconds):
        spec.warn(key, f"timers are whole seconds, so {max(1, int(seconds))} is used")
        return max(1, int(seconds))
    return int(seconds)


def _duration(text: str) -> float:
    """In seconds, from Go's notation."""
    if text != "0" and (len(text) > 64 or _DURATION_PART.sub("", text)):
        raise ValueError("must be a duration, such as 90s or 1m30s")
    return round(sum(float(number) * _SECONDS_IN[unit] for number, unit in _DURATION_PART.findall(text)), 9)
