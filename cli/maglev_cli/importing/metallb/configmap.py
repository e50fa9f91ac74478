"""The ConfigMap of MetalLB before 0.13. It has the resources' settings under other keys."""

import re

from maglev_cli.importing.drafts import Draft, Spec
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.files import read_embedded
from maglev_cli.importing.metallb.advertisements import read_bgp, read_community
from maglev_cli.importing.metallb.definitions import Definitions
from maglev_cli.importing.metallb.peers import read_peer, read_profile
from maglev_cli.importing.metallb.pools import read_addresses
from maglev_cli.importing.passwords import Passwords

_SECTIONS = ("address-pools", "peers", "bgp-communities", "bfd-profiles")
# Other programs have a key `config` too, and some have `peers` in it.
_SIGNS = ("address-pools", "peer-address", "bgp-communities", "bfd-profiles")
_SPELLING = {
    "aggregationLength": "aggregation-length",
    "aggregationLengthV6": "aggregation-length-v6",
    "autoAssign": "auto-assign",
    "avoidBuggyIPs": "avoid-buggy-ips",
    "bfdProfile": "bfd-profile",
    "detectMultiplier": "detect-multiplier",
    "ebgpMultiHop": "ebgp-multihop",
    "echoInterval": "echo-interval",
    "echoMode": "echo-mode",
    "holdTime": "hold-time",
    "keepaliveTime": "keepalive-time",
    "localPref": "localpref",
    "matchExpressions": "match-expressions",
    "matchLabels": "match-labels",
    "minimumTtl": "minimum-ttl",
    "myASN": "my-asn",
    "nodeSelectors": "node-selectors",
    "passiveMode": "passive-mode",
    "peerASN": "peer-asn",
    "peerAddress": "peer-address",
    "peerPort": "peer-port",
    "receiveInterval": "receive-interval",
    "routerID": "router-id",
    "sourceAddress": "source-address",
    "transmitInterval": "transmit-interval",
}


def holds_config(data: Fields) -> bool:
    text = data.values.get("config")
    return isinstance(text, str) and any(word in text for word in _SIGNS)


def configs_in(data: Fields) -> list[Fields]:
    configs = []
    for document in data.parsed("config", read_embedded) or ():
        if isinstance(document, dict):
            configs.append(data.nest("config", document, _SPELLING))
        else:
            data.fail("config", "must hold a mapping")
    return configs


def bare_config(document: Fields) -> Fields | None:
    """The ConfigMap's contents in a file of their own, or among the values of MetalLB's chart."""
    inline = document.values.get("configInline")
    if isinstance(inline, dict):
        document.ignore("configInline")
        return document.nest("configInline", inline, _SPELLING)
    document.ignore_the_rest()
    return document.nest("", document.values, _SPELLING) if document.values.keys() & _SECTIONS else None


def read_config(config: Fields, passwords: Passwords) -> tuple[list[Draft], list[Draft]]:
    """The pools and the peers. Peers have no names there, and get those that MetalLB's converter gives."""
    profiles, aliases = Definitions[Spec](), Definitions[str]()
    for profile in config.children("bfd-profiles"):
        profiles.define(profile.text("name"), read_profile(profile), profile)
    peers = [
        draft
        for number, each in enumerate(config.children("peers"), 1)
        for draft in read_peer(f"peer{number}", each, profiles, passwords)
    ]
    communities = config.child("bgp-communities")
    for name in map(str, communities.values):
        aliases.define(name, communities.parsed(name, read_community), communities)
    pools = [_read_pool(each, aliases) for each in config.children("address-pools")]
    profiles.warn_of_unused()
    aliases.warn_of_unused()
    return pools, peers


def _read_pool(entry: Fields, aliases: Definitions[str]) -> Draft:
    entry.require("name")
    written = entry.text("name")
    name = re.sub("[^a-z0-9.]+", "-", written.lower()).strip("-.")
    if name != written:
        entry.warn(
            "name", f"{written} is no Kubernetes name, and becomes {name}: change Services that name it"
        )
    pool = Draft(name, entry, read_addresses(entry))

    protocol, advertisements = entry.text("protocol"), entry.children("bgp-advertisements")
    for each in advertisements:
        pool.announce(read_bgp(each, aliases, {}))
    if protocol not in ("layer2", "bgp"):
        entry.warn("protocol", "is neither layer2 nor bgp, so it gives the pool no announcement")
    elif not advertisements:
        pool.announce([{"type": "BGP" if protocol == "bgp" else "L2"}])
    elif protocol == "layer2":
        entry.fail("bgp-advertisements", "needs the protocol bgp")
    return pool
