"""Keeps the nftables table, and the VIPs whose replies are routed again, in line with the maps."""

from collections.abc import Set

from maglev.api.options import Forwarding, Protocol
from maglev_agent.attach.attachments import Attachments
from maglev_agent.desired.wanted import Wanted
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.host.ruleset import Kind, Ruleset
from maglev_agent.reconcile.firewall_elements import FirewallElements
from maglev_agent.services.registry import Services


class FirewallReconciler:
    def __init__(
        self, services: Services, network: HostNetwork, firewall: Firewall, attachments: Attachments
    ) -> None:
        self._services = services
        self._network = network
        self._firewall = firewall
        self._attachments = attachments
        self._elements = FirewallElements(services)
        # The sources that the host's routing rules named at the last update.
        self._rule_sources: object = None
        self._has_run = False

    async def masquerade_ahead_of(self, wanted: Wanted, changed: Set[str]) -> None:
        """Adds the rule for NAT before the first service that needs it is programmed.

        Conntrack would never translate a flow that began before the rule.
        """
        modes = {wanted.sets[key].spec.forwarding for key in changed if key in wanted.sets}
        if self._has_run and Forwarding.NAT in modes - self._services.forwarding_modes.keys():
            await self.update(masquerade=True)

    async def update(self, *, masquerade: bool = False) -> None:
        network, elements, changed = self._network, self._elements, self._elements.catch_up()
        if network.rule_sources != self._rule_sources or any(each.kind is Kind.VIP for each in changed):
            self._rule_sources = network.rule_sources
            self._attachments.steer(self._services.frontends.vips)
        self._has_run = True
        ruleset = Ruleset(
            uplinks=frozenset(uplink.routed_name for uplink in network.uplinks)
            | {link.name for link in network.reply_links if link.carries_tunnel},
            masquerade=masquerade or Forwarding.NAT in self._services.forwarding_modes,
            vip_prefixes=elements.vip_prefixes,
            reply_links=frozenset(link.name for link in network.reply_links),
            serves_udp=Protocol.UDP in elements.protocols,
            udp_idle_seconds=max(self._services.udp_idle_seconds, default=1),
            guarded=frozenset(uplink.name for uplink in network.uplinks if not uplink.bridge),
            dead_links=frozenset(link.name for link in network.client_links if link.down)
            if self._attachments.exits
            else None,
            tries_firewalld=self._firewall.is_beside_firewalld,
            guest_bridges=frozenset(
                (uplink.routed_name, uplink.mac.hex(":")) for uplink in network.uplinks if uplink.is_guest
            ),
            protocols_with_ranges=tuple(
                each.lower() for each in Protocol if each in elements.range_protocols
            ),
        )
        await self._firewall.apply(ruleset, changed)
