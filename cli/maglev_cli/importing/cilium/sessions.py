"""The settings of a session that both generations of Cilium's BGP resources have."""

from maglev.base.addresses import Family
from maglev_cli.importing.drafts import Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.peers import BGP_PORT, timers

# Cilium's defaults, which the API server fills in.
_HOLD_SECONDS, _KEEPALIVE_SECONDS, _RETRY_SECONDS, _RESTART_SECONDS = 90, 30, 120, 120
_SECRETS_NAMESPACE = "kube-system"
# The TTL that BIRD gives a multihop session.
_MOST_HOPS = 64
_FAMILIES = {("ipv4", "unicast"): Family.IPV4, ("ipv6", "unicast"): Family.IPV6}


def read_timers(fields: Fields) -> Spec:
    if fields.number("connectRetryTimeSeconds") not in (None, _RETRY_SECONDS):
        fields.lose("connectRetryTimeSeconds", "the speaker chooses when to connect again")
    hold = fields.number("holdTimeSeconds") or _HOLD_SECONDS
    keepalive = fields.number("keepAliveTimeSeconds")
    if hold == _HOLD_SECONDS and keepalive in (None, _KEEPALIVE_SECONDS):
        return {}
    return timers(fields, "keepAliveTimeSeconds", hold, keepalive or _KEEPALIVE_SECONDS)


def read_port(fields: Fields) -> Spec:
    port = fields.number("peerPort") or BGP_PORT
    return {} if port == BGP_PORT else {"port": port}


def read_multihop(fields: Fields, key: str) -> Spec:
    hops = fields.number(key) or 1
    if hops > _MOST_HOPS:
        fields.note(key, f"becomes `multihop: true`, which reaches a router up to {_MOST_HOPS} hops away")
    return {"multihop": True} if hops > 1 else {}


def read_graceful_restart(fields: Fields) -> Spec:
    restart = fields.child("gracefulRestart")
    enabled, seconds = restart.flag("enabled"), restart.number("restartTimeSeconds")
    if enabled and seconds not in (None, _RESTART_SECONDS):
        restart.lose("restartTimeSeconds", f"the router is asked to keep the routes for {_RESTART_SECONDS} s")
    return stated(gracefulRestart=enabled or None)


def read_password(peer: str, fields: Fields, passwords: Passwords) -> Spec:
    if not (secret := fields.text("authSecretRef")):
        return {}
    return {
        "passwordSecretRef": passwords.in_secret(peer, fields, "authSecretRef", _SECRETS_NAMESPACE, secret)
    }


def read_family(fields: Fields) -> Family | None:
    fields.require("afi", "safi")
    if not (family := _FAMILIES.get((fields.text("afi"), fields.text("safi")))):
        fields.warn("", "has no equal: only IPv4 and IPv6 unicast routes are announced")
    return family


def read_listening_port(fields: Fields) -> None:
    fields.lose("localPort", "the chart's `speaker.listenPort` sets it for all nodes")


def warn_of_idle_peer(fields: Fields) -> None:
    fields.warn("", "is sent no LoadBalancer address, so the peer is not imported")
