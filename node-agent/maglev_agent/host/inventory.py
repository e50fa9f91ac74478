"""The node's links, addresses, routing rules and default routes, as last read from the kernel."""

import socket
from collections.abc import Iterable
from ipaddress import ip_address

from pyroute2 import NetlinkError

from maglev_agent.host import last_resort, uplinks
from maglev_agent.host.netlink import MAIN_TABLE, Address, Link, Netlink, RoutingRule

FAMILIES = (socket.AF_INET, socket.AF_INET6)


class Inventory:
    def __init__(self) -> None:
        self.links: dict[int, Link] = {}
        self.addresses: set[Address] = set()
        self._rules: dict[int, set[RoutingRule]] = {family: set() for family in FAMILIES}
        self._default_routes: dict[int, set[tuple[int, int]]] = {family: set() for family in FAMILIES}

    async def read_links(self, netlink: Netlink) -> None:
        self.addresses = await netlink.addresses()
        self.links = await netlink.links()

    async def read_rules(self, netlink: Netlink) -> None:
        for family in FAMILIES:
            try:
                self._rules[family] = await netlink.rules(family)
            except NetlinkError:
                # A kernel without policy routing has only the main table.
                self._rules[family] = set()

    async def read_default_routes(self, netlink: Netlink) -> None:
        for family in FAMILIES:
            self._default_routes[family] = await netlink.default_routes(family)

    def default_links(self, *families: int) -> set[int]:
        """Of the default routes that the node would use: not in a table that no rule names, nor to a pod."""
        of_pods = uplinks.pod_devices(self.links.values(), self.addresses)
        found = set()
        for family in families:
            named = {rule.table for rule in self._rules[family]} - {last_resort.TABLE}
            for table, link in self._default_routes[family]:
                if table == MAIN_TABLE or (table in named and link not in of_pods):
                    found.add(link)
        return found

    @property
    def rule_sources(self) -> frozenset[RoutingRule]:
        return frozenset(rule for rules in self._rules.values() for rule in rules if rule.source)

    def named_by_rules(self, addresses: Iterable[str]) -> set[str]:
        sources = [rule.source for rule in self.rule_sources if rule.source]
        lone = {str(source.network_address) for source in sources if source.num_addresses == 1}
        wide = [source for source in sources if source.num_addresses > 1]
        return {
            text
            for text in (addresses if sources else ())
            if text in lone or any(ip_address(text) in source for source in wide)
        }
