"""Which region a client is in."""

from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_network

from maglev.api.zone import EMBEDDING_IPV4, TEREDO, Region, ZoneSpec
from maglev.base.addresses import Address, Network
from maglev.steering.geography import Geography


def region_of(
    zone: ZoneSpec, client: Address, geography: Geography | None = None
) -> tuple[Region | None, str]:
    """The region, and the prefix, country or continent that puts the client there."""
    client = _embedded(client)
    by_prefix = {prefix: region for region in zone.regions for prefix in region.clients}
    for length in range(client.max_prefixlen, -1, -1):
        if region := by_prefix.get(prefix := str(ip_network((client, length), strict=False))):
            return region, prefix
    country, continent = geography(client) if geography else (None, None)
    for place, field in ((country, "countries"), (continent, "continents")):
        for each in zone.regions:
            if place and place in getattr(each, field):
                return each, place
    return None, ""


def deciding_prefixes(zone: ZoneSpec) -> dict[Network, Region]:
    """The regions' prefixes, in a form that gdnsd reads as `region_of` does."""
    found = {ip_network(prefix): region for region in zone.regions for prefix in region.clients}
    # gdnsd keeps IPv4 addresses in ::/96, so ::/0 would take them too.
    wide = [each for each in found if isinstance(each, IPv6Network) and not int(each.network_address)]
    parts: dict[Network, Region] = {}
    for each in sorted(wide):
        parts |= dict.fromkeys(each.address_exclude(IPv6Network("::/96")), found.pop(each))
    return _without_covered(parts | found)


def _without_covered(found: dict[Network, Region]) -> dict[Network, Region]:
    """gdnsd joins neighbouring prefixes, and would then let either of two equal ones win."""
    # The prefixes around the present one, each with its last address and how much of it is left uncovered.
    around: list[tuple[Network, int, int]] = []
    spans = {each: (each.version << 128 | int(each.network_address), each.prefixlen) for each in found}
    for network in sorted(spans, key=spans.__getitem__):
        first, size = spans[network][0], 1 << network.max_prefixlen - network.prefixlen
        while around and around[-1][1] < first:
            around.pop()
        if around:
            parent, last, left = around.pop()
            around.append((parent, last, left - size))
            if left == size:
                del found[parent]
        around.append((network, first + size - 1, size))
    return found


def _embedded(client: Address) -> Address:
    for network, following_bits in EMBEDDING_IPV4.items() if isinstance(client, IPv6Address) else ():
        if client in network:
            bits = ~int(client) if network is TEREDO else int(client)
            return IPv4Address(bits >> following_bits & 0xFFFFFFFF)
    return client
