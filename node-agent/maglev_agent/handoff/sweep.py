"""One pass over the flows that this node holds: ages them, counts them, and works out their claims."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from maglev.tables.handoff import Integers, claim_nodes, slot_of
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.flows.quotas import LASTING_TABLES, FlowQuotas, Usage
from maglev_agent.dataplane.flows.store import FLOW_TABLES, Batch, are_closed, births, have_ended, silences
from maglev_agent.dataplane.keys import client_hashes, flow_hashes
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.arena import Arena
from maglev_agent.handoff.claims import HELD, LONG_AGO, fingerprints
from maglev_agent.handoff.ids import IdKeys
from maglev_agent.handoff.reuse import ReusedPorts
from maglev_agent.services.registry import Services

HALF_OPEN_SECONDS = 30
# Once both ends have sent a FIN, until both are acknowledged. Linux retransmits at least every 120 s.
CLOSING_SECONDS = 130
# Long enough for the last ACK and a repeated FIN.
CLOSED_SECONDS = 5
# How long the flows of a pod that has left stay, to answer their clients with resets.
TOMBSTONE_SECONDS = 30
# A handshake that the pod has answered is stalled after this long. A flood makes many, so few are noted.
STALLED_SECONDS, MOST_STALLED = 3, 64
_TCP = 6
_PROMOTED_TO = {"half_open": "tcp", "brief": "udp"}


@dataclass
class Findings:
    started_at: float = field(default_factory=time.monotonic)
    # By target number.
    open_flows: Records = field(default_factory=lambda: np.zeros(C.TARGETS, np.int64))
    opening_flows: Records = field(default_factory=lambda: np.zeros(C.TARGETS, np.int64))
    entries: dict[str, int] = field(default_factory=lambda: dict.fromkeys(FLOW_TABLES, 0))
    # By table, what stays in use: of the whole of a lasting table, and of each table's scarce part.
    usage: defaultdict[str, Usage] = field(default_factory=lambda: defaultdict(Usage))
    scarce_usage: defaultdict[str, Usage] = field(default_factory=lambda: defaultdict(Usage))
    quic_keys: int = 0
    # The target's number and the key of some stalled handshakes.
    stalled: list[tuple[int, Records]] = field(default_factory=list)
    # Parts of arrays: the fingerprints of all live flows and of those whose service is not settled, and by
    # node number the flows to claim there.
    alive: list[Records] = field(default_factory=list)
    unsettled: list[Records] = field(default_factory=list)
    claims: dict[int, list[Records]] = field(default_factory=dict)


class _Tables:
    """A maglev.tables.handoff.Placement on the tables in the maps."""

    def __init__(self, arena: Arena, tables: Records) -> None:
        self._arena = arena
        self._tables = tables

    def node_at(self, flows: Integers, slots: Integers) -> Integers:
        tables = self._tables.take(flows)
        return self._arena.backend_field(tables, self._arena.slot_values(tables, slots), "node")

    def spare_node_at(self, flows: Integers, slots: Integers) -> Integers:
        tables = self._tables.take(flows)
        spares = self._arena.backend_field(tables, self._arena.slot_values(tables, slots), "spare")
        return self._arena.backend_field(tables, spares, "node")


async def _read_ahead(batches: Iterator[Batch]) -> AsyncIterator[Batch]:
    """Reading is up to half of a sweep, so a thread reads each batch while the last is worked on."""
    loop = asyncio.get_running_loop()
    reading = loop.run_in_executor(None, next, batches, None)
    while batch := await reading:
        reading = loop.run_in_executor(None, next, batches, None)
        yield batch


class Sweeper:
    def __init__(
        self, plane: DataPlane, services: Services, quotas: FlowQuotas, reset: Callable[[Records, int], None]
    ) -> None:
        """`reset` sends a client a reset, given the flow's key and a sequence number."""
        self._plane = plane
        self._services = services
        self._quotas = quotas
        self._reset = reset
        self._frontend_numbers = np.zeros(C.TARGETS, np.int64)
        self._revisions = (-1, -1)
        self._frontends_in_quotas = (-1, -1)
        # When the last sweep, and this one, first met a flow of each target that is gone, by its serial.
        self._tombstones: dict[int, float] = {}
        self._met: dict[int, float] = {}
        # The keys of the flows that belong in each table that never evicts, but found no place there.
        self._to_promote: dict[str, list[Records]] = {}
        self._started_before = -1
        self._was_empty = False
        self._ids = IdKeys(plane, services, self._frontends_of)
        self._reused = ReusedPorts(plane)

    async def sweep(self, is_up: NDArray[np.bool_]) -> Findings:
        """`is_up` tells, by node number, which nodes can take claims."""
        findings = Findings()
        started = self._plane.counters()["event_flow_started"]
        if not self._follow_namespaces() and self._was_empty and started == self._started_before:
            self._add_notices(findings)
            return findings
        self._reused.begin_sweep()
        self._quotas.begin_count()
        self._tombstones, self._met = self._met, {}
        self._to_promote = {table: [] for table in LASTING_TABLES}
        serials = self._services.targets.records["serial"].copy()
        self._plane.flows.lines.begin_marking()
        # Before the flows, which a successor may join meanwhile.
        for flows in self._reused.sweep_successors(HALF_OPEN_SECONDS):
            findings.entries["half_open"] += len(flows)
            has_pod = serials[flows["target"]] == flows["target_serial"]
            findings.opening_flows += np.bincount(flows["target"][has_pod], minlength=C.TARGETS)
        async for batch in _read_ahead(self._plane.flows.batches()):
            findings.entries[batch.table] += len(batch.keys)
            await self._sweep_batch(batch, is_up, serials, findings)
            if batch.are_spilled:
                self._plane.command(C.COMMAND_MARK_SPILLED, batch.keys)
        self._plane.flows.lines.end_marking()
        await self._sweep_ids(is_up, findings)
        self._add_notices(findings)
        self._started_before = started
        self._was_empty = not any(findings.entries.values()) and not findings.quic_keys
        self._quotas.end_count(findings.usage, findings.scarce_usage)
        await self._promote(findings.usage)
        return findings

    def _add_notices(self, findings: Findings) -> None:
        for node, held in self._reused.notices():
            findings.claims.setdefault(node, []).append(held)

    async def _sweep_ids(self, is_up: NDArray[np.bool_], findings: Findings) -> None:
        async for keys, flows, numbers, hashes in self._ids.sweep():
            findings.quic_keys += len(keys)
            findings.usage["udp"].add(numbers, len(keys))
            if self._plane.settings["hand_off"]:
                self._find_claims(keys, flows, numbers, is_up, findings, hashes)

    async def _promote(self, usage: dict[str, Usage]) -> None:
        for table, parts in self._to_promote.items():
            for keys in parts if parts and usage[table].total < self._plane.flows.capacity(table) else ():
                self._plane.command(C.COMMAND_PROMOTE, keys)
                await asyncio.sleep(0)

    def _follow_namespaces(self) -> bool:
        """Returns whether their frontends may have changed."""
        revision = (self._services.frontends.additions, self._services.programmed_count)
        if revision == self._frontends_in_quotas:
            return False
        self._frontends_in_quotas = revision
        self._quotas.use_frontends(self._services.frontend_numbers_by_namespace())
        return True

    async def _sweep_batch(
        self, batch: Batch, is_up: NDArray[np.bool_], serials: Records, findings: Findings
    ) -> None:
        """`serials` are the targets' when the sweep began."""
        table, keys, flows, are_spilled = batch
        numbers = self._frontends_of(flows["target"])
        has_pod = self._services.targets.records["serial"][flows["target"]] == flows["target_serial"]
        established, closed = flows["flags"] & C.FLOW_ESTABLISHED != 0, are_closed(flows)
        is_tcp, born = keys["protocol"] == _TCP, births(flows)

        timeouts = np.where(
            established, self._services.frontends.field("idle_timeout", numbers), HALF_OPEN_SECONDS
        )
        timeouts = np.where(have_ended(flows), np.minimum(timeouts, CLOSING_SECONDS), timeouts)
        expired = silences(flows["seen"]) > np.where(closed, CLOSED_SECONDS, timeouts)
        if self._plane.settings["hand_off"]:
            self._reused.supersede_claims(keys, born, is_tcp & established)
        # A pod may have left since this sweep began. Its flows wait for the next, which then meets them all.
        is_orphan = ~has_pod & (serials[flows["target"]] != flows["target_serial"])
        is_news, has_stayed = self._note_departed_pods(
            flows["target_serial"], is_orphan & is_tcp, findings.started_at
        )
        is_over = np.where(has_pod, expired, ~is_tcp | has_stayed)
        self._plane.command(C.COMMAND_FORGET, keys[is_over], flows[is_over])
        kept = numbers[has_pod & ~expired], len(keys) - int(np.count_nonzero(is_over))
        if table in LASTING_TABLES:
            findings.usage[table].add(*kept)
        if are_spilled == (table in LASTING_TABLES):
            findings.scarce_usage[table].add(*kept)

        # A record with no birth only remaps a client that dialled the pod itself: bpf/holder/unbalanced.h.
        is_live = has_pod & ~closed & ~expired & (born != 0)
        findings.open_flows += np.bincount(flows["target"][is_live & established], minlength=C.TARGETS)
        if table in _PROMOTED_TO:
            findings.opening_flows += np.bincount(
                flows["target"][is_live & ~established], minlength=C.TARGETS
            )
            is_stalled = is_live & is_tcp & (flows["flags"] == C.FLOW_ANSWERED)
            is_stalled &= born < now_nanoseconds() - STALLED_SECONDS * 10**9
            for index in np.flatnonzero(is_stalled)[: MOST_STALLED - len(findings.stalled)]:
                findings.stalled.append((int(flows["target"][index]), keys[index].copy()))
            is_lasting = is_live & established & (is_tcp | (timeouts > C.BRIEF_SECONDS))
            self._to_promote[_PROMOTED_TO[table]].append(keys[is_lasting])
        if self._plane.settings["hand_off"]:
            live = np.flatnonzero(is_live)
            self._find_claims(keys.take(live), flows.take(live), numbers[live], is_up, findings)

        # A pod that said goodbye itself needs no reset, which could destroy what it sent last.
        cut_off = is_news & established & (flows["flags"] & C.FLOW_POD_DONE == 0)
        for sent, index in enumerate(np.flatnonzero(cut_off).tolist()):
            self._reset(keys[index], int(flows["pod_next"][index]))
            if sent % 256 == 255:
                await asyncio.sleep(0)
        await asyncio.sleep(0)

    def _note_departed_pods(
        self, serials: Records, is_orphan: Records, now: float
    ) -> tuple[Records, Records]:
        """Which flows of pods that have left are met for the first time, and which have stayed long enough.

        The flows themselves are the record, so an agent that died before it had sent their resets loses none.
        """
        gone = np.unique(serials[is_orphan]).tolist()
        self._met |= {serial: self._tombstones.get(serial, now) for serial in gone}
        news = [serial for serial in gone if serial not in self._tombstones]
        stayed = [serial for serial in gone if self._met[serial] < now - TOMBSTONE_SECONDS]
        return is_orphan & np.isin(serials, news), is_orphan & np.isin(serials, stayed)

    def _frontends_of(self, target_numbers: Records) -> Records:
        targets, frontends = self._services.targets, self._services.frontends
        if self._revisions != (targets.revision, frontends.additions):
            self._revisions = (targets.revision, frontends.additions)
            for number, key in targets.frontend_of.items():
                self._frontend_numbers[number] = frontends.numbers.get(key, 0)
        return self._frontend_numbers[target_numbers]

    def _slot_hashes(self, keys: Records, by_client: Records) -> Records:
        key = self._plane.settings["hash_key"]
        hashes = flow_hashes(key, keys)
        hashes[by_client] = client_hashes(key, keys[by_client])
        return hashes

    def _find_claims(
        self,
        keys: Records,
        flows: Records,
        numbers: Records,
        is_up: NDArray[np.bool_],
        findings: Findings,
        hashes: Records | None = None,
    ) -> None:
        frontends = self._services.frontends
        is_opening = flows["flags"] & C.FLOW_ESTABLISHED == 0
        born = np.where(is_opening, LONG_AGO, births(flows))
        marks, flags = fingerprints(keys, born), frontends.field("flags", numbers)
        findings.alive.append(marks)
        findings.unsettled.append(marks[flags & C.FRONTEND_SETTLED == 0])
        if hashes is None:
            hashes = self._slot_hashes(keys, flags & C.FRONTEND_HASHES_CLIENT != 0)
        tables = frontends.current_tables(numbers)
        slots = slot_of(hashes, tables["size"])

        misplaced = np.flatnonzero(tables["size"])
        misplaced = misplaced[
            _Tables(frontends.arena, tables).node_at(misplaced, slots[misplaced]) != C.THIS_NODE
        ]
        tables = tables.take(misplaced)
        held = np.empty(len(misplaced), HELD)
        held["fingerprint"] = marks[misplaced]
        held["flow"] = keys.view(HELD["flow"]).take(misplaced)
        held["born"] = born[misplaced]
        for nodes in claim_nodes(slots[misplaced], tables["size"], _Tables(frontends.arena, tables), is_up):
            order = np.argsort(nodes.astype(np.int16), kind="stable")
            numbers, starts = np.unique(nodes[order], return_index=True)
            for number, part in zip(numbers.tolist(), np.split(held.take(order), starts[1:]), strict=False):
                if number > C.THIS_NODE:
                    findings.claims.setdefault(number, []).append(part)
