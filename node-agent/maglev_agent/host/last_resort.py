"""A route for replies that the kernel would lose, because their link is down or they have no route at all.

Only a reply that leaves by some link meets our egress program, which can then send it to an exit node.
Our nftables table marks those replies, and a routing rule leads them here.
"""

import errno
import logging
import socket
from collections.abc import Awaitable, Mapping

from pyroute2 import AsyncIPRoute, NetlinkError

log = logging.getLogger(__name__)

MARK = 0x1D
TABLE = 19471
# Just before the main table's.
_RULE = {"priority": 32765, "fwmark": MARK, "table": TABLE}
_DEFAULTS = {socket.AF_INET: "0.0.0.0/0", socket.AF_INET6: "::/0"}
# It is there already, or gone already, or the kernel lacks the family.
_AS_WANTED = (errno.EEXIST, errno.ENOENT, errno.ESRCH, errno.EAFNOSUPPORT, errno.EOPNOTSUPP)


async def route_by(gateways: Mapping[socket.AddressFamily, str]) -> None:
    """A family that has no gateway loses its rule and its route."""
    async with AsyncIPRoute() as kernel:
        for family, default in _DEFAULTS.items():
            route, rule = {"family": family, "dst": default, "table": TABLE}, {"family": family, **_RULE}
            if gateway := gateways.get(family):
                await _attempt(kernel.route("replace", gateway=gateway, **route))
                await _attempt(kernel.rule("add", **rule))
            else:
                await _attempt(kernel.rule("del", **rule))
                await _attempt(kernel.route("del", **route))


async def _attempt(request: Awaitable[object]) -> None:
    try:
        await request
    except NetlinkError as error:
        if error.code not in _AS_WANTED:
            log.warning("cannot keep the routing table %d: %s", TABLE, error)
