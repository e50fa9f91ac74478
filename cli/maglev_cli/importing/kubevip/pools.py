"""The ConfigMap of kube-vip's cloud provider. Each `cidr-` or `range-` key becomes a pool of that name."""

from ipaddress import IPv4Network, collapse_addresses

from maglev.base.addresses import parse_network
from maglev_cli.importing.drafts import Draft, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.ranges import plain_range, without_ends
from maglev_cli.importing.selectors import namespaces_named

_POOL_PREFIXES = ("cidr-", "range-")
_GLOBAL = "global"
_DHCP = ("0.0.0.0/32", "::/128")


def holds_pools(data: Fields) -> bool:
    return bool(_keys(data, *_POOL_PREFIXES))


def read_pools(data: Fields) -> list[tuple[Draft, str]]:
    """Each with the interface that the ConfigMap gives it, if any."""
    keys = _keys(data, *_POOL_PREFIXES)
    # Those that take nothing from the global pool.
    own = sorted({_scope(key) for key in keys if _key_in_use(data, _scope(key)) == key} - {_GLOBAL})
    skips_ends = _is_true(data, "skip-end-ips-in-cidr")
    pools = []
    for key in keys:
        scope, in_use = _scope(key), _key_in_use(data, _scope(key))
        if not (addresses := _read_addresses(data, key, skips_ends=skips_ends)):
            continue
        if in_use != key:
            data.warn(key, f"kube-vip assigns from {in_use} instead, so this pool's `autoAssign` is off")
        interface = data.text(f"interface-{scope}") or data.text(f"interface-{_GLOBAL}")
        spec = stated(
            addresses=addresses,
            autoAssign=None if in_use == key else False,
            # kube-vip never gives out .0 or .255.
            avoidEdgeAddresses=True,
            namespaceSelector=namespaces_named(own, "NotIn")
            if scope == _GLOBAL
            else namespaces_named([scope]),
        )
        pools.append((Draft(key, data.nest(key, {}), spec), interface))
    _warn_of_the_rest(data, {_GLOBAL, *(_scope(pool.name) for pool, _ in pools)})
    return pools


def _key_in_use(data: Fields, scope: str) -> str:
    """In kube-vip's order, where even the global CIDR comes before a namespace's own range."""
    order = (prefix + each for prefix in _POOL_PREFIXES for each in (scope, _GLOBAL))
    return next(key for key in order if key in data.values)


def _read_addresses(data: Fields, key: str, *, skips_ends: bool) -> list[str]:
    data.require(key)
    parts = [part.strip() for part in data.text(key).split(",") if part.strip()]
    addresses = list(filter(None, (data.convert(key, part, plain_range) for part in parts)))
    if any(each in _DHCP for each in addresses):
        data.warn(key, "has no equal: addresses cannot come from DHCP")
        addresses = [each for each in addresses if each not in _DHCP]
    if not skips_ends:
        return addresses
    # kube-vip joins adjacent CIDRs first, and leaves IPv6 whole.
    networks = {each: parse_network(each) for each in addresses if "/" in each}
    trimmed = {text: network for text, network in networks.items() if isinstance(network, IPv4Network)}
    rest = [each for each in addresses if each not in trimmed]
    return [*map(without_ends, collapse_addresses(trimmed.values())), *rest]


def _warn_of_the_rest(data: Fields, scopes: set[str]) -> None:
    if data.text("search-order") == "desc":
        data.warn("search-order", "has no equal: the lowest free address is given first")
    for key in _keys(data, "allow-share-"):
        if _is_true(data, key):
            data.warn(key, "has no equal: only Services with the same maglev.lb/sharingKey share an address")
    for key in _keys(data, "interface-"):
        if data.text(key) and _scope(key) not in scopes:
            data.warn(
                key, "has no equal: interfaces belong to a pool, and this namespace has none of its own"
            )


def _keys(data: Fields, *prefixes: str) -> list[str]:
    return sorted(key for key in map(str, data.values) if key.startswith(prefixes))


def _scope(key: str) -> str:
    return key.partition("-")[2]


def _is_true(data: Fields, key: str) -> bool:
    return str(data.raw(key)).lower() in ("true", "t", "1")
