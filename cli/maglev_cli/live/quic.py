"""What `maglev explain` says of QUIC."""

import re
from collections.abc import Mapping

from maglev.protocol.inspection import Lookup
from maglev_cli.output import CommandError


def check_id(text: str | None) -> None:
    if text is not None and not re.fullmatch(r"([0-9a-fA-F]{2}){1,20}", text):
        raise CommandError(f"--quic-id needs 1 to 20 bytes in hex, as in 8394c8f03e515708, not {text!r:.60}")


def holder_of_id(lookups: Mapping[str, Lookup]) -> str | None:
    """The node with the connection's key. If two share it, the one that the data plane would choose."""
    known = {node: each.quic for node, each in lookups.items() if each.quic}
    claimed = {(each.claimed_by, each.is_wide) for each in known.values()}
    ranks = {
        node: (each.is_wide, (node, each.is_wide) in claimed) for node, each in known.items() if each.backend
    }
    return max(ranks, key=ranks.__getitem__, default=None)


def describe_key(key: str | None) -> str:
    if key:
        return f" Its QUIC key is {key}, by which it is followed if the client's address changes."
    return " No QUIC key is known for it, so it would not be followed to another address."
