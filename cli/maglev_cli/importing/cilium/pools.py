"""CiliumLoadBalancerIPPool."""

from maglev.base.addresses import canonical, parse_network
from maglev_cli.importing.coverage import SERVICE_NAME, SERVICE_NAMESPACE
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.objects import Source
from maglev_cli.importing.ranges import plain_range, without_ends
from maglev_cli.importing.selectors import NAMESPACE_NAME, read_selector, requirements


def read_pool(source: Source) -> Draft:
    spec = source.body.child("spec")
    return Draft(source.name, spec, _read_spec(spec, read_selector(spec.child("serviceSelector"))))


def _read_spec(spec: Fields, selector: Spec) -> Spec:
    # Without quotes, YAML reads Yes and No as true and false.
    ends = spec.raw("allowFirstLastIPs")
    if ends not in (None, "", "Yes", "No", True, False):
        spec.fail("allowFirstLastIPs", "must be Yes or No")
    # `cidrs` is the older name.
    blocks = spec.children("blocks") + spec.children("cidrs")
    if not blocks:
        spec.require("blocks")
    addresses = [_read_block(block, with_ends=ends not in ("No", False)) for block in blocks]

    if disabled := spec.flag("disabled"):
        spec.warn(
            "disabled", "becomes `autoAssign: false`: a service that names the pool still gets an address"
        )
    tests = requirements(selector)
    if by_name := any(each["key"] == SERVICE_NAME for each in tests):
        spec.warn(
            "serviceSelector",
            f"{SERVICE_NAME} has no equal: `autoAssign` is off, but any service may name the pool",
        )
    of_namespace = [each | {"key": NAMESPACE_NAME} for each in tests if each["key"] == SERVICE_NAMESPACE]
    of_service = [each for each in tests if each["key"] not in (SERVICE_NAMESPACE, SERVICE_NAME)]
    return stated(
        addresses=list(filter(None, addresses)),
        autoAssign=False if disabled or by_name else None,
        namespaceSelector=stated(matchExpressions=of_namespace),
        serviceSelector=selector if of_service == tests else stated(matchExpressions=of_service),
    )


def _read_block(block: Fields, *, with_ends: bool) -> str | None:
    network = block.parsed("cidr", parse_network)
    start, stop = block.parsed("start", canonical), block.parsed("stop", canonical)
    if bool(block.raw("cidr")) == bool(block.raw("start")) or (network and stop):
        block.fail("", "must have either cidr, or start with or without stop")
    if network:
        return str(network) if with_ends else without_ends(network)
    return start and block.convert("stop", f"{start}-{stop or start}", plain_range)
