"""Whether a zone's parent sends resolvers to the sites' name servers. It is asked from this machine."""

from collections.abc import Iterator

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.query
import dns.rcode
import dns.rdatatype
import dns.resolver

from maglev.api.zone import ZoneSpec
from maglev.base.addresses import is_ipv6
from maglev.base.listing import first_few
from maglev_cli.live.doctor.findings import Finding, fault, ok, warning

TIMEOUT_SECONDS = 3
_MOST_PARENT_SERVERS = 3
_ADDRESS_TYPES = (dns.rdatatype.A, dns.rdatatype.AAAA)


def diagnose_delegation(zone: ZoneSpec, resolver_address: str | None) -> list[Finding]:
    try:
        resolver = dns.resolver.Resolver(configure=resolver_address is None)
        resolver.lifetime = TIMEOUT_SECONDS
        if resolver_address:
            resolver.nameservers = [resolver_address]
        domain = dns.name.from_text(zone.domain)
        parent = dns.resolver.zone_for_name(domain.parent(), resolver=resolver, lifetime=2 * TIMEOUT_SECONDS)
        return list(_compare(zone, parent.to_text(), _referral(domain, parent, resolver)))
    except (dns.exception.DNSException, OSError) as error:
        message = f"that of {zone.domain} cannot be checked: {str(error).partition(': Server')[0]:.200}"
        return [warning("delegation", message, "name a resolver that knows its parent, with --resolver")]


def _referral(
    domain: dns.name.Name, parent: dns.name.Name, resolver: dns.resolver.Resolver
) -> dict[str, set[str]]:
    """The name servers that the parent gives, each with its addresses."""
    question = dns.message.make_query(domain, "NS", use_edns=True, flags=dns.flags.Flag(0))
    servers = [each.target for each in resolver.resolve(parent, "NS")][:_MOST_PARENT_SERVERS]
    for address in (
        each for server in servers for each in sorted(_addresses(server, resolver), key=is_ipv6)[:2]
    ):
        try:
            reply, _ = dns.query.udp_with_fallback(question, address, TIMEOUT_SECONDS)
        except (dns.exception.DNSException, OSError):
            continue
        if reply.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
            continue
        sets = (each for each in (*reply.answer, *reply.authority) if each.name == domain)
        names = [record.target for each in sets if each.rdtype is dns.rdatatype.NS for record in each]
        glue = [each for each in reply.additional if each.rdtype in _ADDRESS_TYPES]
        return {
            name.to_text().lower(): {record.address for each in glue if each.name == name for record in each}
            or (set() if name.is_subdomain(domain) else _addresses(name, resolver))
            for name in names
        }
    raise ConnectionError(f"no name server of {parent} answers")


def _addresses(name: dns.name.Name, resolver: dns.resolver.Resolver) -> set[str]:
    try:
        return set(resolver.resolve_name(name).addresses())
    except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
        return set()


def _compare(zone: ZoneSpec, parent: str, given: dict[str, set[str]]) -> Iterator[Finding]:
    delegated = {address for each in given.values() for address in each}
    missing = [site for site in zone.sites if not delegated.issuperset(site.addresses)]
    records = []
    for site in missing:
        name = zone.name_server_of(site)
        records.append(f"{zone.domain}. NS {name}.")
        records += (f"{name}. {'AAAA' if is_ipv6(each) else 'A'} {each}" for each in site.addresses)
    advice = f"add to the zone {parent}: {'; '.join(records)}"
    stray = sorted(delegated - {address for site in zone.sites for address in site.addresses})
    if not given:
        yield fault("delegation", f"{parent} does not delegate {zone.domain}", advice)
    elif missing:
        names = first_few([site.name for site in missing])
        yield warning("delegation", f"that of {zone.domain} lacks addresses of {names}", advice)
    elif not stray:
        yield ok("delegation", f"{parent} delegates {zone.domain} to every site")
    if stray:
        message = f"{zone.domain} is delegated to {first_few(stray)}, which is no site's name server"
        yield fault("delegation", message, f"remove that from the zone {parent}")
