"""MetalLB: its resources, or the ConfigMap that it had before them."""

from maglev_cli.importing.coverage import covered_pools
from maglev_cli.importing.drafts import Draft, Drafts, Spec
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.kinds import METALLB, READ
from maglev_cli.importing.metallb.advertisements import read_bgp, read_community, read_l2
from maglev_cli.importing.metallb.configmap import read_config
from maglev_cli.importing.metallb.definitions import Definitions
from maglev_cli.importing.metallb.peers import read_peer, read_profile, settle_families
from maglev_cli.importing.metallb.pools import PoolChoice, read_pools
from maglev_cli.importing.objects import Objects
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.selectors import fewest, read_selectors


def read_metallb(objects: Objects, configs: list[Fields], passwords: Passwords) -> Drafts:
    """`configs` are the contents of ConfigMaps."""
    _warn_of_other_namespaces(objects)
    pools, peers = _read_resources(objects, passwords)
    for config in configs:
        if objects.of_kind("IPAddressPool"):
            config.warn("", "is not imported: a MetalLB that has IPAddressPools does not read it either")
            config.ignore_the_rest()
        else:
            more_pools, more_peers = read_config(config, passwords)
            pools += more_pools
            peers += more_peers
    settle_families(peers, pools)
    return Drafts(pools, peers)


def _read_resources(objects: Objects, passwords: Passwords) -> tuple[list[Draft], list[Draft]]:
    profiles = Definitions[Spec]()
    for source in objects.of_kind("BFDProfile"):
        spec = source.body.child("spec")
        profiles.define(source.name, read_profile(spec), spec)
    peers = {
        (each.namespace, each.name): read_peer(
            each.name, each.body.child("spec"), profiles, passwords, each.namespace
        )
        for each in objects.of_kind("BGPPeer")
    }
    peer_names = {name: [each.name for each in drafts] for (_, name), drafts in peers.items()}
    aliases = _read_aliases(objects)

    sources = objects.of_kind("IPAddressPool")
    pools = read_pools(sources)
    choice = PoolChoice(pools, sources)
    for kind in ("L2Advertisement", "BGPAdvertisement"):
        for source in objects.of_kind(kind):
            spec = source.body.child("spec")
            announcements = (
                read_l2(spec) if kind == "L2Advertisement" else read_bgp(spec, aliases, peer_names)
            )
            services = fewest(read_selectors(spec, "serviceSelectors"))
            for pool in covered_pools(choice.of(spec), services, spec, "serviceSelectors"):
                pool.announce(announcements)
    for pool in pools:
        if "announcements" not in pool.spec:
            pool.origin.note("", "no advertisement selects this pool, so nothing announces its addresses")
    profiles.warn_of_unused()
    aliases.warn_of_unused()
    return pools, [draft for drafts in peers.values() for draft in drafts]


def _read_aliases(objects: Objects) -> Definitions[str]:
    aliases = Definitions[str]()
    for source in objects.of_kind("Community"):
        for alias in source.body.child("spec").children("communities"):
            alias.require("name", "value")
            aliases.define(alias.text("name"), alias.parsed("value", read_community), alias)
    return aliases


def _warn_of_other_namespaces(objects: Objects) -> None:
    sources = [each for kind in READ if READ[kind].group == METALLB for each in objects.of_kind(kind)]
    namespaces = [each.namespace for each in sources if each.namespace]
    usual = max(sorted(set(namespaces)), key=namespaces.count, default="")
    for each in sources:
        if each.namespace not in ("", usual):
            each.body.warn(
                "metadata.namespace",
                f"is not {usual}, and MetalLB reads only one: it is imported, but may not be in use",
            )
