"""Tells the other nodes at once when this node's links change, since the roster needs the operator for that.

What a node says of itself replaces its entry in the roster for a few seconds. It keeps saying it until the
roster agrees, so a lost datagram is made up for, and one that was missed for good does no lasting harm.
"""

import contextlib
import time
from collections.abc import Callable

from pydantic import ValidationError

from maglev.base.wire import WireModel
from maglev.protocol.announcing import Links
from maglev.protocol.roster import ClientLink, Roster
from maglev_agent.host.network import HostNetwork

REPEAT_SECONDS = 0.5
BELIEVED_SECONDS = 5.0
# Others may still believe what the node said before a change, even if the roster agrees with the change.
AFTER_CHANGE_SECONDS = 2.0
# A link that flaps, or whose switch port is not forwarding yet, should not draw addresses at once.
RISE_SECONDS = 2.0


class _News(WireModel):
    node: str
    links: tuple[ClientLink, ...]


class LinkNews:
    def __init__(self, name: str, network: HostNetwork, tell_all: Callable[[bytes], None]) -> None:
        self._name = name
        self._network = network
        self._tell_all = tell_all
        self._down_at: dict[str, float] = {}
        self._heard: dict[str, tuple[float, tuple[ClientLink, ...]]] = {}
        self._told: tuple[ClientLink, ...] | None = None
        self._told_at = self._changed_at = float("-inf")

    def own(self) -> tuple[ClientLink, ...]:
        now, links = time.monotonic(), self._network.client_links
        self._down_at = {name: at for name, at in self._down_at.items() if now < at + RISE_SECONDS}
        self._down_at |= {link.name: now for link in links if link.down}
        return tuple(link.model_copy(update={"down": link.name in self._down_at}) for link in links)

    def newer_than(self, roster: Roster) -> Links:
        since = time.monotonic() - BELIEVED_SECONDS
        self._heard = {name: heard for name, heard in self._heard.items() if heard[0] > since}
        said = {name: links for name, (_, links) in self._heard.items()} | {self._name: self.own()}
        listed = (node for node in roster.nodes if node.name in said and node.links is not None)
        return {node.name: said[node.name] for node in listed if said[node.name] != node.links}

    def hear(self, body: bytes) -> None:
        with contextlib.suppress(ValidationError):
            news = _News.model_validate_json(body)
            self._heard[news.node] = time.monotonic(), news.links

    def tell(self, roster: Roster) -> None:
        listed = next((node.links for node in roster.nodes if node.name == self._name), None)
        if listed is None:
            return
        now, links = time.monotonic(), self.own()
        if links != (listed if self._told is None else self._told):
            self._changed_at, self._told_at = now, float("-inf")
        is_news = links != listed or now < self._changed_at + AFTER_CHANGE_SECONDS
        if is_news and now >= self._told_at + REPEAT_SECONDS:
            self._told, self._told_at = links, now
            self._tell_all(
                _News(node=self._name, links=links).model_dump_json(exclude_defaults=True).encode()
            )
