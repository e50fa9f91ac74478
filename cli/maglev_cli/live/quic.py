"""What `maglev explain` says of QUIC."""

import re
from collections.abc import Mapping

from maglev.protocol.inspection import Lookup
from maglev_cli.output import CommandError


def check_id(text: str | None) -> None:
    if text is not None and not re.fullmatch(r"([0-9a-fA-F]{2}){1,20}", text):
        raise CommandError(f"--quic-id needs 1 to 20 bytes in hex, as in 8394c8f03e515708, not {text!r:.60}")


def holder_of_id(lookups: Mapping[str, Lookup]) -> str | None:
    """The node that the data plane would find by the id. A part of an id counts only if one pod has it."""
    known = {node: each.quic for node, each in lookups.items() if each.quic}
    best = max(((each.is_whole, each.is_wide) for each in known.values()), default=None)
    matches = {node: each for node, each in known.items() if (each.is_whole, each.is_wide) == best}
    holders = [node for node, each in matches.items() if each.backend]
    if any(each.is_whole for each in matches.values()):
        # Of two connections with one id, the older has the claim.
        claimants = {each.claimed_by for each in matches.values()}
        return max(holders, key=claimants.__contains__, default=None)
    return holders[0] if len(holders) == 1 and not matches[holders[0]].is_shared else None


def describe_key(key: str | None) -> str:
    if key:
        return f" Its QUIC key is {key}, and it is followed if the client's address changes."
    return " No QUIC key is known for it, so it would not be followed to another address."
