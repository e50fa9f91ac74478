"""Our nftables table, as commands in nft's JSON. Names and addresses are data there, never syntax."""

import socket
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

from maglev.api.options import Protocol
from maglev.base.addresses import is_ipv6
from maglev_agent.bpf.layout import C

Json = Any

FAMILY = "inet"
TABLE = "maglev"
BEFORE_CONNTRACK = -300
BEFORE_DSTNAT = -110
AFTER_DSTNAT = -90
BEFORE_FILTERS = -10
BEFORE_SRCNAT = 90
# kube-proxy's own, with which its node ports pass a forward chain whose policy is to drop.
KUBE_PROXY_MARK = 0x4000
ADDRESS_TYPES = {"ip": "ipv4_addr", "ip6": "ipv6_addr"}
# The kernel fills these sets: with the hosts that have lately sent our pods a datagram, and with "udp"
# while there are more of them than fit, so that every host counts as one.
CLIENTS = {ip: f"udp_clients_{ip}" for ip in ADDRESS_TYPES}
ANYONE = "anyone_is_a_client"
MOST_CLIENTS = 65535

ADD_TABLE = {"add": {"table": {"family": FAMILY, "name": TABLE}}}
# Deleting a table that does not exist is an error.
REMOVE_TABLE = [ADD_TABLE, {"delete": {"table": {"family": FAMILY, "name": TABLE}}}]


class Kind(StrEnum):
    VIP = "vips"
    FRONTEND = "frontends"
    # Of this node's own pods.
    TARGET = "targets"


class Element(NamedTuple):
    """A member of one of the large sets, which change with no change of rules."""

    kind: Kind
    address: str
    protocol: Protocol | None = None
    port: int = 0
    # Not 0 for a range. Those of one address and protocol must not overlap.
    end_port: int = 0


@dataclass(frozen=True)
class Ruleset:
    uplinks: frozenset[str]
    masquerade: bool
    # For each family that has VIPs, a CIDR that covers them.
    vip_prefixes: tuple[str, ...]
    reply_links: frozenset[str]
    serves_udp: bool
    # The longest that a UDP flow may be silent.
    udp_idle_seconds: int
    # The uplinks whose every packet passes our programs. A bridge also carries its other ports'.
    guarded: frozenset[str]
    # As nft names them.
    protocols_with_ranges: tuple[str, ...]

    def commands(self, elements: Iterable[Element] | None) -> list[Json]:
        """Makes the table equal to this ruleset, but for its counter and its clients, in one transaction.

        With None, the large sets keep the elements that they have.
        """
        commands = [
            ADD_TABLE,
            {"flush": ADD_TABLE["add"]},
            _command("add", "counter", name="unserved"),
            _command("add", "chain", name="prerouting", type="filter", hook="prerouting", prio=AFTER_DSTNAT),
            # Only a flow's first packet meets a NAT chain, and only that one could be given to another pod.
            _command("add", "chain", name="arriving", type="nat", hook="prerouting", prio=BEFORE_DSTNAT),
            _command("add", "chain", name="postrouting", type="nat", hook="postrouting", prio=BEFORE_SRCNAT),
            _command("add", "chain", name="output", type="filter", hook="output", prio=BEFORE_CONNTRACK),
            *(_command("add", "chain", name=name) for name in ("datagrams", "to_vips")),
        ]
        commands += [
            _command("add", "chain", name=f"{hook}_marks", type="filter", hook=hook, prio=BEFORE_FILTERS)
            for hook in ("forward", "postrouting")
            if self.masquerade
        ]
        for name, links in (
            ("uplinks", self.uplinks),
            ("guarded", self.guarded),
            ("ways_out", self.uplinks | self.reply_links),
        ):
            commands += _empty_set(name, "ifname")
            if links:
                commands.append(_command("add", "element", name=name, elem=sorted(links)))
        if elements is not None:
            commands += self._empty_large_sets() + element_commands("add", elements)
        return commands + [_command("add", "rule", chain=chain, expr=rule) for chain, rule in self._rules()]

    def presume_clients(self) -> list[Json]:
        """For flows whose clients are on no list: it was lost, or an older release kept none."""
        element = {"elem": {"val": "udp", "timeout": self.udp_idle_seconds}}
        # Adding it again would not start its timeout anew.
        return [
            _command("flush", "set", name=ANYONE),
            _command("add", "element", name=ANYONE, elem=[element]),
        ]

    @cached_property
    def rule_count(self) -> int:
        return len(self._rules())

    def _empty_large_sets(self) -> list[Json]:
        commands = []
        for ip, address_type in ADDRESS_TYPES.items():
            commands += _empty_set(f"{Kind.VIP}_{ip}", address_type)
            for kind in (Kind.TARGET, Kind.FRONTEND):
                commands += _empty_set(f"{kind}_{ip}", [address_type, "inet_proto", "inet_service"])
                for protocol in self.protocols_with_ranges:
                    name = f"{kind}_{protocol}_ranges_{ip}"
                    commands += _empty_set(name, [address_type, "inet_service"], flags=["interval"])
        return commands

    def _lookups(self, name: str, ip: str, end: str) -> list[list[Json]]:
        """The ways to find a packet's source ("s") or destination ("d") among the frontends or targets."""
        address, port = _field(ip, f"{end}addr"), _field("th", f"{end}port")
        # nft 1.0.6 cannot look for a protocol in a set of intervals.
        in_ranges = (
            [
                _match(_meta("l4proto"), each),
                _match({"concat": [address, port]}, f"@{name}_{each}_ranges_{ip}"),
            ]
            for each in self.protocols_with_ranges
        )
        return [[_match({"concat": [address, _meta("l4proto"), port]}, f"@{name}_{ip}")], *in_ranges]

    def _rules(self) -> list[tuple[str, list[Json]]]:
        # Every packet of the node meets these rules. A look into a set costs it 2%, and a comparison next to
        # nothing, so each set lies behind one.
        rules = []
        for first, _, length in (prefix.partition("/") for prefix in self.vip_prefixes):
            ip = _ip_of(first)
            may_be_vip = _match(_field(ip, "daddr"), {"prefix": {"addr": first, "len": int(length)}})
            unbalanced = list(map(_drop_unbalanced, self._lookups("frontends", ip, "d")))
            rules += [
                *(("arriving", [may_be_vip, *rule]) for rule in unbalanced),
                ("prerouting", [may_be_vip, {"jump": {"target": "to_vips"}}]),
                *(("to_vips", rule) for rule in unbalanced),
                ("to_vips", _drop_unserved(ip)),
            ]
        if self.serves_udp:
            rules.append(("prerouting", [_match(_meta("l4proto"), "udp"), {"jump": {"target": "datagrams"}}]))
        for ip in ADDRESS_TYPES:
            for ends in zip(*(self._lookups("targets", ip, end) for end in "ds"), strict=True):
                rules += [("datagrams", rule) for rule in _note_clients(ip, self.udp_idle_seconds, *ends)]
        rules.append(("output", _spare_probes()))
        if self.masquerade:
            rules += _masquerade()
        # A connection that a pod opens is the CNI's to translate, even from the port that the pod serves.
        opening = _match({"&": [_field("tcp", "flags"), {"|": ["syn", "ack"]}]}, "syn")
        rules.append(("postrouting", [opening, {"return": None}]))
        for ip in ADDRESS_TYPES:
            for from_target in self._lookups("targets", ip, "s"):
                rules += [("postrouting", rule) for rule in _keep_source(ip, from_target)]
        return rules


def element_commands(verb: str, elements: Iterable[Element]) -> list[Json]:
    by_set: dict[str, list[Json]] = defaultdict(list)
    for kind, address, protocol, port, end_port in elements:
        ip = _ip_of(address)
        if protocol is None:
            by_set[f"{kind}_{ip}"].append(address)
        elif end_port:
            ports = {"range": [port, end_port]} if port < end_port else port
            by_set[f"{kind}_{protocol.lower()}_ranges_{ip}"].append({"concat": [address, ports]})
        else:
            by_set[f"{kind}_{ip}"].append({"concat": [address, protocol.lower(), port]})
    return [_command(verb, "element", name=name, elem=listed) for name, listed in by_set.items()]


def _empty_set(name: str, key_type: Json, **fields: Json) -> list[Json]:
    return [_command("add", "set", name=name, type=key_type, **fields), _command("flush", "set", name=name)]


def new_table() -> list[Json]:
    """With the sets that outlast a change of rules. They cannot be added twice, as nft alters their flags."""
    sets = [(CLIENTS[ip], kind, MOST_CLIENTS) for ip, kind in ADDRESS_TYPES.items()]
    sets.append((ANYONE, "inet_proto", 1))
    added = (
        _command("add", "set", name=name, type=kind, size=size, flags=["timeout"])
        for name, kind, size in sets
    )
    return [*REMOVE_TABLE, ADD_TABLE, *added]


def _drop_unbalanced(to_frontend: list[Json]) -> list[Json]:
    """With our programs gone, as at shutdown, kube-proxy would give it to any pod, which would reset it."""
    return [*to_frontend, _match(_meta("iifname"), "@guarded"), {"drop": None}]


def _drop_unserved(ip: str) -> list[Json]:
    """What neither we nor kube-proxy took for a VIP would be routed back, and loop with the router."""
    return [
        _match(_field(ip, "daddr"), f"@vips_{ip}"),
        _match(_meta("iifname"), "@uplinks"),
        _match({"fib": {"result": "type", "flags": ["daddr"]}}, "local", "!="),
        {"counter": "unserved"},
        {"drop": None},
    ]


def _masquerade() -> list[tuple[str, list[Json]]]:
    """kube-proxy's mark is only borrowed: left on, it would have a CNI's tunnel packet masqueraded too."""
    # Others use our bit as part of a number, but not on packets that come from outside.
    ours = [
        _match({"&": [_meta("mark"), C.MASQUERADE_MARK]}, C.MASQUERADE_MARK),
        _match(_meta("iifname"), "@uplinks"),
    ]
    borrow = {"mangle": {"key": _meta("mark"), "value": {"|": [_meta("mark"), KUBE_PROXY_MARK]}}}
    give_back = {"mangle": {"key": _meta("mark"), "value": {"&": [_meta("mark"), ~KUBE_PROXY_MARK % 2**32]}}}
    return [
        ("forward_marks", [*ours, borrow]),
        ("postrouting_marks", [*ours, give_back]),
        ("postrouting", [*ours, {"masquerade": None}]),
    ]


def _spare_probes() -> list[Json]:
    """Conntrack has room for one GRE flow between two addresses, which a pod's masqueraded one could take."""
    ethertype = {"payload": {"base": "th", "offset": 16, "len": 16}}
    return [
        _match(_meta("l4proto"), socket.IPPROTO_GRE),
        _match(ethertype, C.PROBE_ETHERTYPE),
        {"notrack": None},
    ]


def _note_clients(ip: str, seconds: int, to_target: list[Json], from_target: list[Json]) -> list[list[Json]]:
    def note(name: str, key: Json) -> Json:
        return {
            "set": {"op": "update", "set": f"@{name}", "elem": {"elem": {"val": key, "timeout": seconds}}}
        }

    request = [*to_target, _match(_meta("iifname"), "@uplinks")]
    reply = [*from_target, _match(_field(ip, "daddr"), f"@{CLIENTS[ip]}")]
    return [
        # A rule ends where its set has no room.
        [*request, note(CLIENTS[ip], _field(ip, "saddr")), {"accept": None}],
        [*request, note(ANYONE, _meta("l4proto"))],
        [*reply, note(CLIENTS[ip], _field(ip, "daddr"))],
    ]


def _keep_source(ip: str, from_target: list[Json]) -> list[list[Json]]:
    """Once conntrack has lost a flow, the CNI would masquerade its pod's next reply. The first NAT wins."""
    may_be_reply = [
        _match(_meta("l4proto"), "tcp"),
        _match(_field(ip, "daddr"), f"@{CLIENTS[ip]}"),
        _match(_meta("l4proto"), f"@{ANYONE}"),
    ]
    leaves = [*from_target, _match(_meta("oifname"), "@ways_out")]
    return [[*leaves, test, {"snat": {"family": ip, "addr": _field(ip, "saddr")}}] for test in may_be_reply]


def _command(verb: str, kind: str, **fields: Json) -> Json:
    return {verb: {kind: {"family": FAMILY, "table": TABLE, **fields}}}


def _match(left: Json, right: Json, operator: str = "==") -> Json:
    return {"match": {"op": operator, "left": left, "right": right}}


def _field(protocol: str, name: str) -> Json:
    return {"payload": {"protocol": protocol, "field": name}}


def _meta(key: str) -> Json:
    return {"meta": {"key": key}}


def _ip_of(address: str) -> str:
    return "ip6" if is_ipv6(address) else "ip"
