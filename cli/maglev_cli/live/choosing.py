"""Finds the services that a user means by a name, an address, or nothing."""

from contextlib import suppress

from maglev.base.addresses import canonical
from maglev_cli.live.cluster import LiveCluster
from maglev_cli.output import CommandError
from maglev_kube.api import Selection
from maglev_kube.resources import MAGLEV_SERVICES, Object


def as_address(word: str | None) -> str | None:
    with suppress(ValueError):
        return canonical((word or "").strip("[]"))
    return None


def check_choice(word: str | None, *, all_namespaces: bool) -> None:
    if word and all_namespaces and not as_address(word):
        raise CommandError("a service cannot be named across all namespaces: use -n")


async def chosen_services(cluster: LiveCluster, word: str | None, *, all_namespaces: bool) -> list[Object]:
    """Several services may share an address."""
    if word is not None and not as_address(word):
        return [await cluster.service(word)]
    listed = await cluster.api.list(Selection(MAGLEV_SERVICES, None if all_namespaces else cluster.namespace))
    if word is None:
        return listed
    holders = [each for each in listed if as_address(word) in each.get("status", {}).get("addresses", ())]
    # A name may look like an IPv4 address.
    if found := holders or [each for each in listed if each["metadata"]["name"] == word]:
        return found
    where = "" if all_namespaces else f" in the namespace {cluster.namespace}; try -A"
    raise CommandError(f"no MaglevService has the address {word}{where}")
