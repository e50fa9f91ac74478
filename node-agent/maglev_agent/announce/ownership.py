"""Decides which layer 2 addresses this node answers for, and on which links."""

from collections.abc import Callable, Mapping

from maglev.api.pool import AnnouncementType
from maglev.protocol.announcing import Announcers, Origins, allows
from maglev.protocol.roster import Roster, RosterNode, Rule
from maglev_agent.announce.conflicts import AddressChecks
from maglev_agent.announce.layer2 import Layer2Responder
from maglev_agent.announce.reachability import MissingNodes
from maglev_agent.dataplane.nodes import Nodes
from maglev_agent.desired.wanted import Uplink
from maglev_agent.host.network import HostNetwork


class Layer2Ownership:
    def __init__(
        self,
        responder: Layer2Responder,
        network: HostNetwork,
        nodes: Nodes,
        is_cut_off: Callable[[], bool],
        on_check_result: Callable[[str], None],
    ) -> None:
        self.responder = responder
        self.checks = AddressChecks(self._is_mac_of_a_node, is_cut_off, on_check_result)
        # The served addresses of every layer 2 pool, whichever node owns them.
        self.vips: set[str] = set()
        self._network = network
        self._nodes = nodes
        self._macs_on_roster: set[str] = set()
        self._missing = MissingNodes(set(), set(), set())

    def follow(self, roster: Roster) -> None:
        self._macs_on_roster = {mac for node in roster.nodes for mac in node.macs}

    def decide(
        self,
        addresses: set[str],
        node: RosterNode | None,
        announcers: Announcers,
        served: Mapping[str, Origins],
        missing: MissingNodes,
    ) -> None:
        """Addresses that are not among `addresses` stay as they are."""
        self.vips -= addresses
        self.vips |= {each for each in addresses if each in served and _is_in_layer2_pool(each, announcers)}
        down_or_unconfirmed = missing.down | missing.unconfirmed
        answers = {}
        for address in addresses:
            # This node takes no address from a node that has yet to answer, and gives none up to it.
            absent = down_or_unconfirmed if address in self.responder.addresses else missing.down
            owns = node and address in served and announcers.owns(node, address, served[address], absent)
            rules = announcers.layer2_rules(node, address) if node and owns else []
            names = self._names_of_links(address, rules, announcers, node.name if node else "")
            answers[address] = self._links_to_answer_on(address, rules, names)
        self.responder.answer_for(answers)
        if (missing.down, missing.unreachable) != (self._missing.down, self._missing.unreachable):
            # A node that was cut off took every address for its own, and may have told the neighbours so.
            self.responder.announce_again()
        self._missing = missing

    def _names_of_links(self, address: str, rules: list[Rule], announcers: Announcers, node: str) -> set[str]:
        if announcers.follows_links:
            return {link.name for rule in rules for link in announcers.links_to_clients(rule, address)[node]}
        return {
            it.name for rule in rules for it in self._network.client_links if allows(rule, it.name, it.port)
        }

    def _links_to_answer_on(self, address: str, rules: list[Rule], names: set[str]) -> frozenset[Uplink]:
        """Empty while another host has the address, or may have."""
        links = frozenset(each for each in self._network.uplinks if each.routed_name in names)
        is_checked = all(rule.check_addresses is not False for rule in rules)
        self.checks.follow(
            address, links if is_checked else frozenset(), is_answered=self.responder.answers(address, links)
        )
        return frozenset() if address in self.checks.withheld else links

    def _is_mac_of_a_node(self, mac: bytes) -> bool:
        own = (uplink.mac for uplink in self._network.uplinks)
        return mac.hex(":") in self._macs_on_roster or mac in own or self._nodes.is_neighbour(mac)


def _is_in_layer2_pool(address: str, announcers: Announcers) -> bool:
    return any(rule.type is AnnouncementType.L2 for rule in announcers.rules_for(address))
