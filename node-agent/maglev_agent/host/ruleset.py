"""Our nftables table, as commands in nft's JSON. Names and addresses are data there, never syntax."""

import socket
from dataclasses import dataclass
from typing import Any

from maglev.addresses import is_ipv6
from maglev.options import Protocol
from maglev_agent.dataplane.layout import C

Json = Any

FAMILY = "inet"
TABLE = "maglev"
BEFORE_CONNTRACK = -300
AFTER_DSTNAT = -90
BEFORE_SRCNAT = 90
ADDRESS_TYPES = {"ip": "ipv4_addr", "ip6": "ipv6_addr"}

ADD_TABLE = {"add": {"table": {"family": FAMILY, "name": TABLE}}}
# Deleting a table that does not exist is an error.
REMOVE_TABLE = [ADD_TABLE, {"delete": {"table": {"family": FAMILY, "name": TABLE}}}]


@dataclass(frozen=True)
class Ruleset:
    uplinks: frozenset[str]
    vips: frozenset[str]
    local_targets: frozenset[tuple[str, Protocol, int]]
    masquerade: bool

    def commands(self) -> list[Json]:
        """Makes the table equal to this ruleset, but for its counter, in one transaction."""
        commands = [
            ADD_TABLE,
            {"flush": ADD_TABLE["add"]},
            _command("add", "counter", name="unserved"),
            _command("add", "chain", name="prerouting", type="filter", hook="prerouting", prio=AFTER_DSTNAT),
            _command("add", "chain", name="postrouting", type="nat", hook="postrouting", prio=BEFORE_SRCNAT),
            _command("add", "chain", name="output", type="filter", hook="output", prio=BEFORE_CONNTRACK),
        ]
        for name, key_type, elements in self._sets():
            commands += [
                _command("add", "set", name=name, type=key_type),
                _command("flush", "set", name=name),
            ]
            if elements:
                commands.append(_command("add", "element", name=name, elem=elements))
        return commands + [_command("add", "rule", chain=chain, expr=rule) for chain, rule in self._rules()]

    def has_rules_of(self, other: "Ruleset") -> bool:
        return (self.uplinks, self.masquerade) == (other.uplinks, other.masquerade)

    def commands_after(self, old: "Ruleset") -> list[Json]:
        """Only the elements that differ, for a table that is `old` and has the same rules."""
        return [
            _command(verb, "element", name=name, elem=elements)
            for verb, difference in (("delete", old._without(self)), ("add", self._without(old)))
            for name, _, elements in difference._sets()
            if elements
        ]

    def _without(self, other: "Ruleset") -> "Ruleset":
        return Ruleset(frozenset(), self.vips - other.vips, self.local_targets - other.local_targets, False)

    def is_intact_in(self, listing: list[Json]) -> bool:
        """Whether a listing of the table still has all our rules and elements."""
        rules = sum("rule" in item for item in listing)
        sizes = {item["set"]["name"]: len(item["set"].get("elem", ())) for item in listing if "set" in item}
        return rules == len(self._rules()) and sizes == {name: len(found) for name, _, found in self._sets()}

    def _sets(self) -> list[tuple[str, Json, list[Json]]]:
        sets: list[tuple[str, Json, list[Json]]] = [("uplinks", "ifname", sorted(self.uplinks))]
        for ip, address_type in ADDRESS_TYPES.items():
            targets = [
                {"concat": [address, protocol.lower(), port]}
                for address, protocol, port in self.local_targets
                if _ip_of(address) == ip
            ]
            sets.append((f"vips_{ip}", address_type, [vip for vip in self.vips if _ip_of(vip) == ip]))
            sets.append((f"targets_{ip}", [address_type, "inet_proto", "inet_service"], targets))
        return sets

    def _rules(self) -> list[tuple[str, list[Json]]]:
        rules = [("prerouting", _drop_unserved(ip)) for ip in ADDRESS_TYPES]
        rules.append(("output", _spare_probes()))
        if self.masquerade:
            marked = _match({"&": [_meta("mark"), C.MASQUERADE_MARK]}, C.MASQUERADE_MARK)
            rules.append(("postrouting", [marked, {"masquerade": None}]))
        # A connection that a pod opens is the CNI's to translate, even from the port that the pod serves.
        opening = _match({"&": [_field("tcp", "flags"), {"|": ["syn", "ack"]}]}, "syn")
        rules.append(("postrouting", [opening, {"return": None}]))
        return rules + [("postrouting", _keep_source(ip)) for ip in ADDRESS_TYPES]


def _drop_unserved(ip: str) -> list[Json]:
    """What neither we nor kube-proxy took for a VIP would be routed back, and loop with the router."""
    return [
        _match(_field(ip, "daddr"), f"@vips_{ip}"),
        _match(_meta("iifname"), "@uplinks"),
        _match({"fib": {"result": "type", "flags": ["daddr"]}}, "local", "!="),
        {"counter": "unserved"},
        {"drop": None},
    ]


def _spare_probes() -> list[Json]:
    """Conntrack has room for one GRE flow between two addresses, which a pod's masqueraded one could take."""
    ethertype = {"payload": {"base": "th", "offset": 16, "len": 16}}
    return [
        _match(_meta("l4proto"), socket.IPPROTO_GRE),
        _match(ethertype, C.PROBE_ETHERTYPE),
        {"notrack": None},
    ]


def _keep_source(ip: str) -> list[Json]:
    """Once conntrack has lost a flow, the CNI would masquerade its pod's next reply. The first NAT wins."""
    source = {"concat": [_field(ip, "saddr"), _meta("l4proto"), _field("th", "sport")]}
    return [
        _match(source, f"@targets_{ip}"),
        _match(_meta("oifname"), "@uplinks"),
        {"snat": {"family": ip, "addr": _field(ip, "saddr")}},
    ]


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
