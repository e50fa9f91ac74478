"""L2Advertisement and BGPAdvertisement, as a pool's announcements."""

import re
from collections.abc import Mapping

from maglev.api.pool import Announcement
from maglev.base.problems import Refused
from maglev_cli.importing.drafts import Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.metallb.definitions import Definitions
from maglev_cli.importing.selectors import fewest, read_selectors


def read_community(text: str) -> str:
    if not re.fullmatch(r"[0-9]+:[0-9]+|(large:)?[0-9]+:[0-9]+:[0-9]+", text):
        raise ValueError(f"{text} is no community such as 64500:100, and no known alias of one")
    return text.removeprefix("large:")


def read_l2(spec: Fields) -> list[Spec]:
    spec.lose("preferredNodeSelectors", "any node that may announce can be chosen")
    return _for_nodes(spec, stated(type="L2", interfaces=spec.each("interfaces", str)))


def read_bgp(spec: Fields, aliases: Definitions[str], peers: Mapping[str, list[str]]) -> list[Spec]:
    """`peers` has what each BGPPeer became."""
    names = []
    for name in spec.each("peers", str):
        if not peers.get(name):
            spec.warn("peers", f"no BGPPeer {name} is imported: write a MaglevBGPPeer of that name")
        # The name stays, since an empty list would announce to every peer.
        names += peers.get(name) or [name]
    length, length_v6 = spec.number("aggregationLength"), spec.number("aggregationLengthV6")
    announcement = stated(
        type="BGP",
        peers=names,
        communities=spec.each("communities", lambda text: aliases.use(text) or read_community(text)),
        localPref=spec.number("localPref") or None,
        aggregationLength=None if length == 32 else length,
        aggregationLengthV6=None if length_v6 == 128 else length_v6,
    )
    return _for_nodes(spec, announcement)


def _for_nodes(spec: Fields, announcement: Spec) -> list[Spec]:
    selectors = fewest(read_selectors(spec, "nodeSelectors"))
    try:
        Announcement.parse(announcement, path="")
    except Refused as refusal:
        for problem in refusal.problems:
            spec.fail(problem.field, problem.message)
    return [announcement | stated(nodeSelector=selector) for selector in selectors]
