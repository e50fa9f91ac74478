"""Writes BIRD's configuration. Users' text gets into it only as numbers, addresses and checked strings."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence

from maglev.base.addresses import Family, family_of
from maglev_agent.speaker.exchange import Attributes, SessionOrder

# BIRD's strings have no escapes, and Linux takes 80 bytes.
_PASSWORD = re.compile(rb"[ !#-\[\]-~]{1,80}")
PASSWORD_RULE = 'must be 1 to 80 printable ASCII characters, without " or \\'


def checked_password(secret: bytes) -> str | None:
    """None if BIRD cannot be given it. A last newline, as files have, is no part of it."""
    secret = secret.removesuffix(b"\n")
    return secret.decode() if _PASSWORD.fullmatch(secret) else None


def protocol_name(peer_name: str) -> str:
    return f"peer_{hashlib.sha256(peer_name.encode()).hexdigest()[:16]}"


def render(
    router_id: int, sessions: Sequence[SessionOrder], passwords: Mapping[str, str], listen_port: int
) -> str:
    """BIRD accepts no routes from the routers, and leaves the node's own routes alone.

    Every peer must have its address by now. `passwords` has a `checked_password` by peer name.
    """
    lines = [
        f"router id {router_id};",
        "log stderr { info, remote, warning, error, auth, fatal, bug };",
        # After a crash, do not let one absent router hold back the routes for the others.
        "graceful restart wait 5;",
        "protocol device { }",
    ]
    # BFD runs only if a peer needs it, because another speaker on the node may have its ports.
    if any(session.peer.bfd for session in sessions):
        lines.append("protocol bfd { }")
    for session in sessions:
        lines += _routes(session)
        lines += _session(session, passwords.get(session.peer.name), listen_port)
    return "\n".join([*lines, ""])


def _routes(session: SessionOrder) -> Iterator[str]:
    """Each peer has tables of its own, so that a change of one route sends only that route."""
    name = protocol_name(session.peer.name)
    for family in session.peer.families:
        channel = family.lower()
        yield f"{channel} table {name}_{channel};"
        yield f"protocol static {name}_{channel}_routes {{"
        yield f"  {channel} {{ table {name}_{channel}; }};"
        for prefix, attributes in session.announced().items():
            if family_of(prefix) is family:
                yield f"  route {prefix} blackhole {{ {' '.join(_attributes(attributes))} }};"
        yield "}"


def _attributes(attributes: Attributes) -> Iterator[str]:
    yield "bgp_origin = ORIGIN_IGP;"
    for each in attributes.communities:
        yield f"bgp_{'large_' * (each.count(':') == 2)}community.add(({each.replace(':', ', ')}));"
    if attributes.local_pref is not None:
        yield f"bgp_local_pref = {attributes.local_pref};"


def _session(session: SessionOrder, password: str | None, listen_port: int) -> Iterator[str]:
    peer, name = session.peer, protocol_name(session.peer.name)
    yield f"protocol bgp {name} {{"
    yield f"  local {peer.source_address or ''} port {listen_port} as {peer.local_asn};"
    yield f"  neighbor {peer.address} port {peer.port} {f'as {peer.asn}' if peer.asn else 'external'};"
    if peer.interface:
        yield f'  interface "{peer.interface}";'
    yield "  multihop;" if peer.multihop else "  direct;"
    yield f"  hold time {peer.hold_time_seconds};"
    if peer.keepalive_seconds:
        yield f"  keepalive time {peer.keepalive_seconds};"
    # BIRD's own delays would keep a mended node out of the route for up to five minutes.
    yield "  connect delay time 1; connect retry time 5; error wait time 1, 8;"
    yield f"  graceful restart {'on' if peer.graceful_restart else 'off'};"
    yield "  long lived graceful restart off;"
    if peer.bfd:
        yield f"  bfd {{ interval {peer.bfd[0]} ms; multiplier {peer.bfd[1]}; }};"
    if password:
        yield f'  password "{password}";'
    for family in peer.families:
        channel = family.lower()
        next_hop = _next_hop(session, family)
        yield f"  {channel} {{ table {name}_{channel}; import none; export all; {next_hop} }};"
    yield "}"


def _next_hop(session: SessionOrder, family: Family) -> str:
    """Unless it is given one, BIRD takes the node's address of that family on the link to the router."""
    if family is session.peer.session_family:
        return "next hop self;"
    if session.other_next_hop:
        return f"next hop address {session.other_next_hop};"
    # If the router agrees, IPv4 routes get the session's IPv6 address (RFC 8950), and the link needs no IPv4.
    return "next hop self; extended next hop on;" if family is Family.IPV4 else "next hop self;"
