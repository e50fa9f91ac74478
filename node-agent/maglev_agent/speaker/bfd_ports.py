"""Moves the source port of BFD packets into 49152-65535, which RFC 5881 requires and some routers check.

BIRD takes any port that Linux offers, and to narrow those would change every program on the node. BFD answers
to a fixed port, so the change needs no state and no way back.
"""

import ctypes
import logging
from collections.abc import Set as AbstractSet

from maglev.base.addresses import is_ipv6

log = logging.getLogger(__name__)

TABLE = "inet maglev_bfd"
# Single-hop and multihop. The two highest bits put any port into the range.
_RULE = "udp dport { 3784, 4784 } udp sport set udp sport | 0xc000"


def table(routers: AbstractSet[str]) -> str:
    rules = (f"{'ip6' if is_ipv6(each) else 'ip'} daddr {each} {_RULE};" for each in sorted(routers))
    chain = f"chain output {{ type filter hook output priority raw; {' '.join(rules)} }}"
    return f"table {TABLE} {{ flags owner; {chain}; }}"


class BfdPorts:
    """The table belongs to this process: a flush of the ruleset spares it, and it ends with the process."""

    def __init__(self) -> None:
        self._nft: _Nftables | None = None
        self._routers: AbstractSet[str] = frozenset()
        self._error: str | None = None

    def follow(self, routers: AbstractSet[str]) -> None:
        """Takes the routers' addresses. After a failure BFD still runs, since many routers take any port."""
        if routers == self._routers:
            return
        commands = [f"delete table {TABLE}"] if self._routers else []
        if routers:
            commands.append(table(routers))
        try:
            self._nft = self._nft or _Nftables()
            self._nft.run("\n".join(commands))
        except OSError as error:
            if str(error) != self._error:
                log.warning("BFD's source ports may lie below 49152, since nftables failed: %s", error)
            self._error = str(error)
        else:
            self._routers, self._error = routers, None


class _Nftables:
    """The library and not the command, because a table's owner is a socket that stays open."""

    def __init__(self) -> None:
        self._library = ctypes.CDLL("libnftables.so.1")
        self._library.nft_ctx_new.restype = ctypes.c_void_p
        self._library.nft_ctx_get_error_buffer.restype = ctypes.c_char_p
        self._context = ctypes.c_void_p(self._library.nft_ctx_new(0))
        self._library.nft_ctx_buffer_error(self._context)

    def run(self, script: str) -> None:
        if self._library.nft_run_cmd_from_buffer(self._context, script.encode()) != 0:
            errors = self._library.nft_ctx_get_error_buffer(self._context) or b""
            raise OSError(errors.decode(errors="replace").partition("\n")[0])
