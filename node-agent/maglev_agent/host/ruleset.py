"""Our nftables table, as commands for nft.

Others list the node's ruleset with older versions of nft, and must not crash on it. So every set is declared
with `typeof`: nft 1.1.3 describes one declared with `type` in a way that crashes 1.1.1 and older.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

from maglev.api.options import Protocol
from maglev.base.addresses import is_ipv6
from maglev_agent.bpf.layout import C
from maglev_agent.host import last_resort

TABLE_NAME = "maglev"
TABLE = f"inet {TABLE_NAME}"
# Deleting a table that does not exist is an error.
REMOVE_TABLE = [f"add table {TABLE}", f"delete table {TABLE}"]

BEFORE_CONNTRACK = -300
BEFORE_DSTNAT = -110
AFTER_DSTNAT = -90
BEFORE_FILTERS = -10
BEFORE_SRCNAT = 90
# kube-proxy's own, with which its node ports pass a forward chain whose policy is to drop.
KUBE_PROXY_MARK = 0x4000
IPS = ("ip", "ip6")
# They count the packets of report/firewalld.py, just before firewalld's chains and just after.
TRIAL_COUNTERS = ("trials_shown", "trials_passed")
TRIAL_PORT = 9
_TRIAL_CHAINS = [
    (f"{hook}_{counter}", hook, priority, f"counter name {counter} {verdict}")
    for hook in ("forward", "input")
    for counter, priority, verdict in zip(TRIAL_COUNTERS, (9, 11), ("accept", "drop"), strict=True)
]

# The kernel fills these sets. This one lists the hosts that have lately sent our pods a datagram.
CLIENTS = {ip: f"udp_clients_{ip}" for ip in IPS}
MOST_CLIENTS = 65535
# While that is full, a client is noted under its pod, by 14 bits of its address. So a flood of made-up
# addresses can fill only the room of the pods that it reaches.
POD_CLIENTS = {ip: f"pod_clients_{ip}" for ip in IPS}
CLIENT_BITS = {"ip": "0.0.63.255", "ip6": "0:3:3:7::7f"}
MOST_POD_CLIENTS = 256 << 14
# While this has "udp", every host counts as a client.
ANYONE = "anyone_is_a_client"
CLIENT_SETS = {
    **{CLIENTS[ip]: (f"{ip} saddr", MOST_CLIENTS) for ip in IPS},
    **{POD_CLIENTS[ip]: (f"{ip} daddr . {ip} saddr", MOST_POD_CLIENTS) for ip in IPS},
    ANYONE: ("meta l4proto", 1),
}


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
    # The name and MAC of each uplink that is a bridge with guests.
    guest_bridges: frozenset[tuple[str, str]] = frozenset()
    tries_firewalld: bool = False
    # The uplinks that are down. None unless some replies leave by an exit node.
    dead_links: frozenset[str] | None = None

    def commands(self, elements: Iterable[Element] | None) -> list[str]:
        """Makes the table equal to this ruleset, but for its counters and its clients, in one transaction.

        With None, the large sets keep the elements that they have.
        """
        counters = ("unserved", "strays", *(TRIAL_COUNTERS if self.tries_firewalld else ()))
        commands = [
            f"flush table {TABLE}",
            *(f"add counter {TABLE} {it}" for it in counters),
            *self._chains(),
        ]
        for name, links in (
            ("uplinks", self.uplinks),
            ("guarded", self.guarded),
            ("ways_out", self.uplinks | self.reply_links),
        ):
            commands += _empty_set(name, "iifname")
            commands += _elements(
                "add", name, [f'"{link}"' for link in sorted(links - self.unquotable_links)]
            )
        if elements is not None:
            commands += self._empty_large_sets() + element_commands("add", elements)
        return commands + [f"add rule {TABLE} {chain} {rule}" for chain, rule in self._rules()]

    def presume_clients(self) -> list[str]:
        """For flows whose clients are on no list, since it was lost or their requests bypassed it."""
        # Adding it again would not start its timeout anew.
        return [f"flush set {TABLE} {ANYONE}", *add_clients(ANYONE, {"udp": self.udp_idle_seconds})]

    def note_clients_by_pod(self) -> list[str]:
        """Until the rules are next written, no client is added to the other sets."""
        return [f"insert rule {TABLE} requests {self._note_by_pod(ip)}" for ip in IPS]

    @cached_property
    def unquotable_links(self) -> frozenset[str]:
        """nft has no escape for a quote, and takes a star for a wildcard. These links are left out."""
        return frozenset(link for link in self.uplinks | self.reply_links if re.search(r'["*]', link))

    @cached_property
    def rule_count(self) -> int:
        return len(self._rules())

    def _chains(self) -> list[str]:
        hooked = [
            ("prerouting", "filter", "prerouting", AFTER_DSTNAT),
            # Only a flow's first packet meets a NAT chain, and only that one could be given to another pod.
            ("arriving", "nat", "prerouting", BEFORE_DSTNAT),
            ("postrouting", "nat", "postrouting", BEFORE_SRCNAT),
            ("forward", "filter", "forward", BEFORE_FILTERS),
            ("output", "filter", "output", BEFORE_CONNTRACK),
        ]
        if self.dead_links:
            hooked.append(("rerouting", "route", "output", BEFORE_FILTERS))
        if self.tries_firewalld:
            hooked += [(name, "filter", hook, priority) for name, hook, priority, _ in _TRIAL_CHAINS]
        if self.guest_bridges:
            hooked.append(("passing", "filter", "prerouting", BEFORE_CONNTRACK))
        if self.masquerade:
            hooked.append(("postrouting_marks", "filter", "postrouting", BEFORE_FILTERS))
        return [
            f"add chain {TABLE} {name} {{ type {kind} hook {hook} priority {priority}; }}"
            for name, kind, hook, priority in hooked
        ] + [f"add chain {TABLE} {name}" for name in ("datagrams", "requests", "to_vips", "closing")]

    def _empty_large_sets(self) -> list[str]:
        commands = []
        for ip in IPS:
            commands += _empty_set(f"{Kind.VIP}_{ip}", f"{ip} daddr")
            for kind in (Kind.TARGET, Kind.FRONTEND):
                commands += _empty_set(f"{kind}_{ip}", f"{ip} daddr . meta l4proto . th dport")
                for protocol in self.protocols_with_ranges:
                    name = f"{kind}_{protocol}_ranges_{ip}"
                    commands += _empty_set(name, f"{ip} daddr . th dport", "flags interval;")
        return commands

    def _lookups(self, kind: Kind, ip: str, end: str) -> list[str]:
        """The ways to find a packet's source ("s") or destination ("d") among the frontends or targets."""
        # nft 1.0.6 cannot look for a protocol in a set of intervals.
        in_ranges = (
            f"{ip} {end}addr . {protocol} {end}port @{kind}_{protocol}_ranges_{ip}"
            for protocol in self.protocols_with_ranges
        )
        return [f"{ip} {end}addr . meta l4proto . th {end}port @{kind}_{ip}", *in_ranges]

    def _rules(self) -> list[tuple[str, str]]:
        # Every packet of the node meets these rules. A look into a set costs it 2%, and a comparison next to
        # nothing, so each set lies behind one.
        return [
            *self._spare_bridged(),
            *(rule for prefix in self.vip_prefixes for rule in self._guard_vips(prefix)),
            # Strict rp_filter would drop these. Only a flow's first packet meets this chain.
            *(
                ("arriving", f"{to_target} iifname @uplinks fib saddr . iif oif missing counter name strays")
                for to_target in self._lookups(Kind.TARGET, "ip", "d")
            ),
            *self._note_clients(),
            *self._let_flows_close(),
            *self._mark_lost_replies(),
            # Conntrack has room for one GRE flow between two addresses, which a pod's masqueraded one could
            # take from our probes. nft 0.9.8 aborts on a rule that has these two tests the other way round.
            ("output", f"@th,16,16 {C.PROBE_ETHERTYPE} meta l4proto 47 notrack"),
            *(_masquerade() if self.masquerade else ()),
            *self._keep_sources(),
            *(
                (chain, f"meta mark & 0xff == {C.TRIAL_MARK} th sport {TRIAL_PORT} {action}")
                for chain, _, _, action in (_TRIAL_CHAINS if self.tries_firewalld else ())
            ),
        ]

    def _spare_bridged(self) -> list[tuple[str, str]]:
        """With br_netfilter, a guest's packets to another node come by here, but only some of the replies.

        Conntrack would call the rest of such a connection invalid, and the forward chain would drop it.
        """
        rules = []
        for bridge, mac in sorted(
            each for each in self.guest_bridges if each[0] not in self.unquotable_links
        ):
            bridged = f'iifname "{bridge}" ether daddr != {mac}'
            rules.append(("to_vips", f"{bridged} accept"))
            rules += [
                ("passing", f"{bridged} {ip} {end}addr @vips_{ip} notrack") for ip in IPS for end in "sd"
            ]
        return rules

    def _guard_vips(self, prefix: str) -> list[tuple[str, str]]:
        ip = _ip_of(prefix.partition("/")[0])
        # With our programs gone, as at shutdown, kube-proxy would give it to any pod, which would reset it.
        unbalanced = [f"{found} iifname @guarded drop" for found in self._lookups(Kind.FRONTEND, ip, "d")]
        # What neither we nor kube-proxy took for a VIP would be routed back, and loop with the router.
        unserved = (
            f"{ip} daddr @vips_{ip} iifname @uplinks fib daddr type != local counter name unserved drop"
        )
        return [
            *(("arriving", f"{ip} daddr {prefix} {rule}") for rule in unbalanced),
            ("prerouting", f"{ip} daddr {prefix} jump to_vips"),
            *(("to_vips", rule) for rule in (*unbalanced, unserved)),
        ]

    def _let_flows_close(self) -> list[tuple[str, str]]:
        """Conntrack takes up no lost flow at a FIN. It calls that invalid, and kube-proxy's rule drops it."""
        rules = [("forward", "ct state invalid tcp flags & (fin | syn | rst) == fin jump closing")]
        for ip in IPS:
            for end, link in (("d", "iifname @uplinks"), ("s", "oifname @ways_out")):
                rules += [
                    ("closing", f"{found} {link} notrack") for found in self._lookups(Kind.TARGET, ip, end)
                ]
        return rules

    def _mark_lost_replies(self) -> list[tuple[str, str]]:
        """For host/last_resort.py."""
        if self.dead_links is None:
            return []
        tests = [("prerouting", "fib daddr oif missing")]
        for link in sorted(self.dead_links - self.unquotable_links):
            tests += [("prerouting", f'fib daddr oifname "{link}"'), ("rerouting", f'oifname "{link}"')]
        return [
            (chain, f"{from_target} {test} meta mark set {last_resort.MARK}")
            for ip in IPS
            for from_target in self._lookups(Kind.TARGET, ip, "s")
            for chain, test in tests
        ]

    def _note_clients(self) -> list[tuple[str, str]]:
        rules = [("prerouting", "meta l4proto udp jump datagrams")] if self.serves_udp else []
        for ip in IPS:
            for to_target in self._lookups(Kind.TARGET, ip, "d"):
                rules.append(("datagrams", f"{to_target} iifname @uplinks goto requests"))
            for from_target in self._lookups(Kind.TARGET, ip, "s"):
                for name, key in _client_of_reply(ip).items():
                    rules.append(("datagrams", f"{from_target} {key} @{name} {self._note(name, key)}"))
            # A rule ends where its set has no room.
            rules.append(("requests", f"{self._note(CLIENTS[ip], f'{ip} saddr')} accept"))
            rules.append(("requests", self._note_by_pod(ip)))
        return [*rules, ("requests", self._note(ANYONE, "meta l4proto"))]

    def _note_by_pod(self, ip: str) -> str:
        return self._note(POD_CLIENTS[ip], f"{ip} daddr . {ip} saddr & {CLIENT_BITS[ip]}") + " accept"

    def _note(self, name: str, key: str) -> str:
        return f"update @{name} {{ {key} timeout {self.udp_idle_seconds}s }}"

    def _keep_sources(self) -> list[tuple[str, str]]:
        """If conntrack loses a flow, the CNI would masquerade its next reply. The first NAT wins."""
        # A connection that a pod opens is the CNI's to translate, even from the port that the pod serves.
        rules = ["tcp flags & (syn | ack) == syn return"]
        for ip in IPS:
            to_client = (f"{key} @{name}" for name, key in _client_of_reply(ip).items())
            may_be_reply = ("meta l4proto tcp", *to_client, f"meta l4proto @{ANYONE}")
            rules += [
                f"{from_target} oifname @ways_out {test} snat {ip} to {ip} saddr"
                for from_target in self._lookups(Kind.TARGET, ip, "s")
                for test in may_be_reply
            ]
        return [("postrouting", rule) for rule in rules]


def element_commands(verb: str, elements: Iterable[Element]) -> list[str]:
    by_set: dict[str, list[str]] = defaultdict(list)
    for kind, address, protocol, port, end_port in elements:
        ip = _ip_of(address)
        if protocol is None:
            by_set[f"{kind}_{ip}"].append(address)
        elif end_port:
            ports = f"{port}-{end_port}" if port < end_port else port
            by_set[f"{kind}_{protocol.lower()}_ranges_{ip}"].append(f"{address} . {ports}")
        else:
            by_set[f"{kind}_{ip}"].append(f"{address} . {protocol.lower()} . {port}")
    return [command for name, listed in by_set.items() for command in _elements(verb, name, listed)]


def add_client_sets(names: Iterable[str]) -> list[str]:
    """These outlast a change of rules."""
    return [
        f"add set {TABLE} {name} {{ typeof {key}; size {size}; flags dynamic, timeout; }}"
        for name in names
        for key, size in [CLIENT_SETS[name]]
    ]


def add_clients(name: str, seconds_by_client: Mapping[str, int]) -> list[str]:
    return _elements(
        "add", name, [f"{each} timeout {seconds}s" for each, seconds in seconds_by_client.items()]
    )


def delete_sets(names: Iterable[str]) -> list[str]:
    """Also deletes every rule, since the kernel keeps a set that one names."""
    return [f"flush table {TABLE}", *(f"delete set {TABLE} {name}" for name in names)]


def _empty_set(name: str, key: str, flags: str = "") -> list[str]:
    return [f"add set {TABLE} {name} {{ typeof {key}; {flags} }}", f"flush set {TABLE} {name}"]


def _elements(verb: str, name: str, listed: list[str]) -> list[str]:
    return [f"{verb} element {TABLE} {name} {{ {', '.join(listed)} }}"] if listed else []


def _client_of_reply(ip: str) -> dict[str, str]:
    """For each set of clients, the key under which a pod's datagram finds its receiver."""
    return {CLIENTS[ip]: f"{ip} daddr", POD_CLIENTS[ip]: f"{ip} saddr . {ip} daddr & {CLIENT_BITS[ip]}"}


def _masquerade() -> list[tuple[str, str]]:
    """kube-proxy's mark is only borrowed: left on, it would have a CNI's tunnel packet masqueraded too."""
    # Others use our bit as part of a number, but not on packets that come from outside.
    ours = f"meta mark & {C.MASQUERADE_MARK} == {C.MASQUERADE_MARK} iifname @uplinks"
    return [
        ("forward", f"{ours} meta mark set meta mark | {KUBE_PROXY_MARK}"),
        ("postrouting_marks", f"{ours} meta mark set meta mark & {~KUBE_PROXY_MARK % 2**32}"),
        ("postrouting", f"{ours} masquerade"),
    ]


def _ip_of(address: str) -> str:
    return "ip6" if is_ipv6(address) else "ip"
