"""What the firewall's sets must list, followed frontend by frontend."""

from bisect import bisect_left, insort
from collections import Counter
from ipaddress import ip_network

from maglev.api.options import Protocol
from maglev.base.addresses import Family, family_of, parse_address
from maglev.base.counting import recount
from maglev.base.spans import Span, merged
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.host.ruleset import Element, Kind
from maglev_agent.services.registry import Services


class FirewallElements:
    def __init__(self, services: Services) -> None:
        self._frontends = services.frontends
        self._targets = services.targets
        self._by_frontend: dict[FrontendKey, list[Element]] = {}
        self._users: Counter[Element] = Counter()
        # The ranges that are wanted, by the element that they would be without their ports.
        self._spans: dict[Element, set[Span]] = {}
        self._vips: dict[Family, list[bytes]] = {family: [] for family in Family}
        # How many frontends have each protocol, and how many of those that are ranges.
        self.protocols: Counter[Protocol | None] = Counter()
        self.range_protocols: Counter[Protocol | None] = Counter()

    @property
    def vip_prefixes(self) -> tuple[str, ...]:
        """For each family that has VIPs, the longest prefix that covers them."""
        return tuple(_covering(vips[0], vips[-1]) for vips in self._vips.values() if vips)

    def catch_up(self) -> set[Element]:
        """Returns the elements that came or went since the last call."""
        changed: set[Element] = set()
        for key in self._frontends.touched | self._targets.touched:
            old, new = self._by_frontend.pop(key, []), self._elements_of(key)
            if new:
                self._by_frontend[key] = new
            for element in recount(self._users, old, new):
                changed ^= self._note(element)
        self._frontends.touched.clear()
        self._targets.touched.clear()
        return changed

    def _elements_of(self, key: FrontendKey) -> list[Element]:
        numbers = self._targets.by_frontend.get(key, {}).values()
        local = list(filter(None, map(self._targets.local.get, numbers)))
        elements = [Element(Kind.TARGET, *target) for target in local]
        elements += [
            Element(Kind.TARGET, *self._targets.local[number][:2], port)
            for number in numbers
            for port in self._targets.former_ports.get(number, ())
        ]
        if key in self._frontends.numbers:
            address, protocol, port = key.unpack()
            elements += [Element(Kind.VIP, address), Element(Kind.FRONTEND, address, protocol, port)]
            if end := self._frontends.end_ports.get(key):
                elements.append(Element(Kind.FRONTEND, address, protocol, port, end))
                elements += [Element(Kind.TARGET, target[0], protocol, port, end) for target in local]
        return elements

    def _note(self, element: Element) -> set[Element]:
        """Takes note of one that came or went. Returns those that the firewall gains or loses by that."""
        has_come = element in self._users
        if element.kind is Kind.VIP:
            vips, packed = self._vips[family_of(element.address)], parse_address(element.address).packed
            if has_come:
                insort(vips, packed)
            else:
                del vips[bisect_left(vips, packed)]
        elif element.kind is Kind.FRONTEND:
            gone, come = ((), [element.protocol]) if has_come else ([element.protocol], ())
            recount(self.range_protocols if element.end_port else self.protocols, gone, come)
        return self._note_range(element) if element.end_port else {element}

    def _note_range(self, element: Element) -> set[Element]:
        """The kernel refuses intervals that overlap, as those of two services do at a pod of both."""
        place = element._replace(port=0, end_port=0)
        before = self._spans.pop(place, set())
        if after := before ^ {(element.port, element.end_port)}:
            self._spans[place] = after
        differing = set(merged(before)) ^ set(merged(after))
        return {place._replace(port=first, end_port=last) for first, last in differing}


def _covering(first: bytes, last: bytes) -> str:
    length = 8 * len(first) - (int.from_bytes(first) ^ int.from_bytes(last)).bit_length()
    return str(ip_network((first, length), strict=False))
