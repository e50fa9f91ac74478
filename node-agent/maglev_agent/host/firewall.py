"""Keeps our own nftables table in the kernel. It touches no other."""

import asyncio
import contextlib
import json
import logging
import re
from collections.abc import Set
from subprocess import PIPE

from maglev.base.waiting import wait_at_most
from maglev_agent.host.nftables import count_rules, counters
from maglev_agent.host.ruleset import (
    ANYONE,
    CLIENT_SETS,
    REMOVE_TABLE,
    TABLE,
    TABLE_NAME,
    Element,
    Ruleset,
    add_client_sets,
    add_clients,
    delete_sets,
    element_commands,
)

log = logging.getLogger(__name__)

CHECK_SECONDS = 5.0
NFT_TIMEOUT_SECONDS = 30.0


class FirewallError(Exception):
    pass


class Firewall:
    def __init__(self) -> None:
        # Packets for a VIP's unserved ports, as of the last check.
        self.unserved_packets = 0
        # Whether a packet for a pod has ever come by a link that does not lead back to its source.
        self.has_strays = False
        self.is_beside_firewalld = False
        self._wanted: Ruleset | None = None
        self._elements: set[Element] = set()
        # What the kernel has, as far as we know, and the elements in which it differs from the wanted ones.
        self._written: Ruleset | None = None
        self._unwritten: set[Element] = set()
        self._had_table = False
        self._failure: str | None = None
        self._changed = asyncio.Event()
        self._lock = asyncio.Lock()

    async def apply(self, wanted: Ruleset, turned: Set[Element]) -> None:
        """Waits for new rules, but leaves a change of addresses to `run`: no new flow depends on one.

        `turned` are the elements that came or went since the last call.
        Never raises. A failure shows in `problems` until `run` has repaired it.
        """
        before, self._wanted = self._wanted, wanted
        self._elements ^= turned
        self._unwritten ^= turned
        if wanted != before:
            for link in wanted.unquotable_links:
                log.error(
                    'the nftables table %s cannot name the link %s: rename it, with no " or *', TABLE, link
                )
            await self._write()
        elif turned:
            self._changed.set()

    async def run(self) -> None:
        """Also puts the table back when it is lost, as `nft flush ruleset` in a firewall reload loses it."""
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + CHECK_SECONDS
            while loop.time() < due:
                await wait_at_most(self._changed, due - loop.time())
                self._changed.clear()
                await self._write()
            await self._check()
            await self._write()

    async def presume_clients(self) -> None:
        """For UDP flows whose requests have not passed netfilter so far."""
        async with self._lock:
            if self._written:
                try:
                    await _execute(self._written.presume_clients())
                except FirewallError as error:
                    log.error("cannot write the nftables table %s: %s", TABLE, error)

    async def remove(self) -> None:
        async with self._lock:
            self._wanted = self._written = None
            await _execute(REMOVE_TABLE)

    def problems(self) -> list[str]:
        if self._failure is None:
            return []
        return [
            f"cannot write our nftables table (it needs NET_ADMIN, nft_nat and nft_fib_inet): {self._failure}"
        ]

    async def _write(self) -> None:
        async with self._lock:
            wanted, old = self._wanted, self._written
            if wanted is None or (wanted == old and not self._unwritten):
                return
            try:
                if not (old and await self._amend(old, wanted)):
                    # Both as they are at this moment, since elements may need the sets of newer rules.
                    wanted, self._unwritten = self._wanted or wanted, set()
                    await _rewrite(wanted, set(self._elements), had_table=self._had_table)
            except FirewallError as error:
                log.error("cannot write the nftables table %s: %s", TABLE, error)
                self._written, self._failure = None, str(error)
            else:
                self._written, self._failure, self._had_table = wanted, None, True

    async def _amend(self, old: Ruleset, new: Ruleset) -> bool:
        """Writes only what differs. Returns whether that could be done."""
        if old.protocols_with_ranges != new.protocols_with_ranges:
            return False
        turned, self._unwritten = self._unwritten, set()
        commands = new.commands(None) if new != old else []
        commands += element_commands("delete", turned - self._elements)
        commands += element_commands("add", turned & self._elements)
        try:
            await _execute(commands)
        except FirewallError:
            return False
        return True

    async def _check(self) -> None:
        async with self._lock:
            if self._written is None:
                return
            try:
                counted = counters(TABLE_NAME)
                self.unserved_packets, self.has_strays = (
                    counted.get("unserved", 0),
                    bool(counted.get("strays")),
                )
                rules = count_rules(TABLE_NAME)
            except OSError as error:
                log.warning("cannot check the nftables table %s: %s", TABLE, error)
                return
            # With all our rules, it still has the sets that they name.
            if rules != self._written.rule_count:
                log.warning("the nftables table %s was changed by someone else; restoring it", TABLE)
                self._written = None


async def _rewrite(new: Ruleset, elements: Set[Element], *, had_table: bool) -> None:
    declared = await _declared_sets()
    if ANYONE in declared:
        with contextlib.suppress(FirewallError):
            await _execute(
                delete_sets(declared.keys() - CLIENT_SETS.keys())
                + add_client_sets(CLIENT_SETS.keys() - declared.keys())
                + new.commands(elements)
            )
            if outdated := [name for name in CLIENT_SETS if declared.get(name) == "type"]:
                await _declare_anew(new, outdated)
            return
    # The table is missing, or is not as we left it.
    commands = [*REMOVE_TABLE, f"add table {TABLE}", *add_client_sets(CLIENT_SETS), *new.commands(elements)]
    await _execute(commands + (new.presume_clients() if declared or had_table else []))


async def _declared_sets() -> dict[str, str]:
    """The table's sets, each with "type" or "typeof". Empty if there is no table."""
    try:
        listing = await _nft("--terse", f"list table {TABLE}")
    except FirewallError:
        return {}
    return dict(re.findall(r"^\s*set (\w+) {\s*(\w+)", listing.decode(errors="replace"), re.MULTILINE))


async def _declare_anew(rules: Ruleset, names: list[str]) -> None:
    """Replaces sets of clients that were declared with `type`, and keeps their elements."""
    # A client that came between the reading and the writing would be lost.
    await _execute(rules.note_clients_by_pod())
    commands = delete_sets(names) + add_client_sets(names)
    for name in names:
        _, listed = json.loads(await _nft("--json", f"list set {TABLE} {name}"))["nftables"]
        clients = (each["elem"] for each in listed["set"].get("elem", ()))
        commands += add_clients(name, {each["val"]: each["timeout"] for each in clients})
    await _execute(commands + rules.commands(None))


async def _execute(commands: list[str]) -> None:
    await _nft("--file", "-", stdin="\n".join([*commands, ""]).encode())


async def _nft(*arguments: str, stdin: bytes = b"") -> bytes:
    try:
        nft = await asyncio.create_subprocess_exec("nft", *arguments, stdin=PIPE, stdout=PIPE, stderr=PIPE)
    except OSError as error:
        raise FirewallError(f"cannot run nft: {error.strerror}") from error
    try:
        async with asyncio.timeout(NFT_TIMEOUT_SECONDS):
            output, errors = await nft.communicate(stdin)
    except TimeoutError:
        nft.kill()
        await nft.wait()
        raise FirewallError(f"nft did not finish in {NFT_TIMEOUT_SECONDS:.0f} s") from None
    if nft.returncode != 0:
        reason = errors.decode(errors="replace").strip().partition("\n")[0]
        raise FirewallError(reason or f"nft ended with status {nft.returncode}")
    return output
