"""A MaglevService's `Announced` condition."""

from collections.abc import Mapping

from maglev.api.backendset import BackendSet
from maglev.api.pool import AnnouncementType
from maglev.api.status import Condition, ConditionType, SessionState
from maglev.base.addresses import AddressRange, family_of
from maglev.base.problems import Problem
from maglev.protocol.announcing import Announcers, Origins, allows, origins_of
from maglev.protocol.report import SessionReport
from maglev.protocol.roster import Rule, Withdrawal
from maglev_operator.nodes.announcements import EXCLUDE_LABEL
from maglev_operator.nodes.reports import NodeState
from maglev_operator.status.conditions import condition, some

CHECKING = "Pending"
STATIC = "The pool announces nothing: the network must route the addresses to the nodes"


def announced(backend_set: BackendSet, announcers: Announcers, nodes: Mapping[str, NodeState]) -> Condition:
    """True while some node announces each address in some way."""
    kind = ConditionType.ANNOUNCED
    if not any(map(announcers.rules_for, backend_set.addresses)):
        return condition(kind, True, "StaticRoutes", STATIC)
    served, ways = origins_of(backend_set), []
    for address in backend_set.addresses:
        if not announcers.rules_for(address):
            ways.append(f"{address} needs a static route")
        elif served[address] == frozenset():
            message = f"{address} has no backend, so it is withdrawn from BGP, and refuses clients on layer 2"
            return condition(kind, False, "NoBackends", message)
        elif isinstance(found := _Announcers(address, served[address], announcers, nodes).result(), Problem):
            return condition(kind, False, found.reason, f"{address}: {found.message}")
        else:
            ways.append(f"{address} {found}")
    return condition(kind, True, "Announced", some(ways, "; "))


class _Announcers:
    def __init__(
        self, address: str, origins: Origins, announcers: Announcers, nodes: Mapping[str, NodeState]
    ) -> None:
        self._address = address
        self._origins = origins
        self._announcers = announcers
        self._rules = announcers.rules_for(address)
        self._reports = {
            name: state.reading.report
            for name, state in nodes.items()
            if state.is_live and state.reading and not state.troubled
        }
        self._down = nodes.keys() - self._reports.keys()

    def result(self) -> str | Problem:
        types = {rule.type for rule in self._rules}
        surveys = {AnnouncementType.BGP: self._by_bgp, AnnouncementType.L2: self._by_layer2}
        results = [survey() for kind, survey in surveys.items() if kind in types]
        return " and ".join(each for each in results if isinstance(each, str)) or results[0]

    def _by_layer2(self) -> str | Problem:
        owner = self._announcers.owner(self._address, self._origins, self._down)
        if owner is None or owner.name not in self._reports:
            rules = [rule for rule in self._rules if rule.type is AnnouncementType.L2]
            return self._why_no_link(rules) or self._why_no_node(rules)
        rules = self._announcers.layer2_rules(owner, self._address)
        uplinks = self._reports[owner.name].attachments
        if not any(allows(rule, it.interface, it.bridge) for rule in rules for it in uplinks):
            return _no_interface(owner.name)
        report = self._reports[owner.name]
        if mac := report.withheld.get(self._address):
            cure = "take the address out of its pool, or off that host"
            return Problem("AddressConflict", f"it is not announced, since the host {mac} has it: {cure}")
        if self._address in report.withheld:
            return Problem(CHECKING, f"{owner.name} is making sure that no other host has it")
        if report.subnets and not any(self._address in AddressRange.parse(each) for each in report.subnets):
            return f"by layer 2 from {owner.name}, outside its subnets: the router must have it on that link"
        return f"by layer 2 from {owner.name}"

    def _why_no_link(self, rules: list[Rule]) -> Problem | None:
        """For an address that some live node would own, if it had a link to the clients."""
        announcers, address = self._announcers, self._address
        able = {
            node.name: announcers.links_to_clients(rule, address)[node.name]
            for rule in rules
            for node in announcers.candidates(rule, address, self._origins, self._down)
        }
        if not able or not announcers.follows_links:
            return None
        if down := sorted(f"{link.name} of {name}" for name, links in able.items() for link in links):
            return Problem("NoLink", f"every link to its clients is down: mend {some(down)}")
        if subnets := sorted({each for rule in rules for each in announcers.subnets_of(rule, address)}):
            who = "live node" if self._origins is None else "node with one of its pods"
            cure = f"give {some(sorted(able))} an address there"
            return Problem("NoLink", f"no {who} has a link in its subnet, {some(subnets)}: {cure}")
        return _no_interface(some(sorted(able)))

    def _by_bgp(self) -> str | Problem:
        rules = [rule for rule in self._rules if rule.type is AnnouncementType.BGP]
        peers = [{peer.name for peer in self._announcers.peers_for(rule, self._address)} for rule in rules]
        if not any(peers):
            return Problem("NoPeer", "its pool names no MaglevBGPPeer that exists and has its IP family")
        willing = [
            (name, names)
            for rule, names in zip(rules, peers, strict=True)
            for name in self._reports
            if self._announcers.routes_from(name, rule, self._address, self._origins, self._down)
        ]
        if not willing:
            return self._why_no_node(rules)
        sessions = [
            (name, session)
            for name, names in willing
            for session in self._reports[name].sessions
            if session.peer in names
        ]
        if count := len({name for name, session in sessions if self._is_carried_by(session)}):
            return f"by BGP from {count} node{'s' * (count > 1)}"
        waited_for = some(sorted({session.peer for _, session in sessions} or set().union(*peers)))
        cure = f"see the status of the MaglevBGPPeer {waited_for}"
        return Problem("NoSession", f"no BGP session is up for {family_of(self._address)}: {cure}")

    def _is_carried_by(self, session: SessionReport) -> bool:
        families = session.families
        if families is None:
            families = self._announcers.roster.peers_by_name[session.peer].default_families
        return session.state is SessionState.ESTABLISHED and family_of(self._address) in families

    def _why_no_node(self, rules: list[Rule]) -> Problem:
        nodes = [node for rule in rules for node in self._announcers.selected(rule, self._address).values()]
        if not nodes:
            return Problem("NoNodeSelected", "no node matches the `nodeSelector` of its pool and peers")
        nodes = [node for node in nodes if self._origins is None or node.name in self._origins]
        if not nodes:
            message = "externalTrafficPolicy is Local, and no node that may announce has one of its pods"
            return Problem("NoLocalBackend", message)
        if all(node.withdrawal is Withdrawal.EXCLUDED for node in nodes):
            cure = "remove it, or set the chart's value operator.ignoreExcludeLabel"
            return Problem(
                "NodesExcluded", f"every node that could announce is labelled {EXCLUDE_LABEL}: {cure}"
            )
        return Problem("NoLiveNode", "every node that could announce is down, shutting down or excluded")


def _no_interface(nodes: str) -> Problem:
    cure = "correct the announcement's `interfaces` or `nodeSelector`"
    return Problem("NoInterface", f"none of its interfaces is an uplink of {nodes}: {cure}")
