"""One service as this node's maps have it now."""

import asyncio
import time
from typing import Literal

import numpy as np

from maglev.protocol.inspection import (
    BackendName,
    BackendTraffic,
    Disconnected,
    DisconnectQuestion,
    ExplainQuestion,
    Flow,
    Flows,
    FlowsQuestion,
    FrontendName,
    Lookup,
    Lookups,
    QuicLookup,
    Traffic,
)
from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_seconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.flows.quic import keys_of
from maglev_agent.dataplane.flows.store import are_closed, births
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.ending.ender import Choice
from maglev_agent.inspection.inspected import Inspected
from maglev_agent.inspection.matching import comparisons_of, matching
from maglev_agent.inspection.quic import with_quic_keys

RATE_SECONDS = 1.0
_BACKEND_ID = 0xFFFFFF


class UnanswerableError(Exception):
    """The message is for the user."""


class ServiceView:
    def __init__(self, node_name: str, node: Inspected, key: str) -> None:
        service = node.services.get(key)
        if service is None or service.programmed is None:
            reason = (service and service.error) or "its backend set has not arrived"
            raise UnanswerableError(f"{key} is not programmed: {reason}")
        self._node = node_name
        self._inspected = node
        self._service = service
        self._targets = node.services.targets
        self._spec = service.programmed.published.spec
        self._backends = {
            backend.id: BackendName(
                id=backend.id, name=backend.pod or backend.addresses[0], node=backend.node
            )
            for backend in self._spec.backends
        }

    async def measure_traffic(self) -> Traffic:
        before, began = self._targets.snapshot(), time.monotonic()
        await asyncio.sleep(RATE_SECONDS)
        seconds = time.monotonic() - began
        backends, after = [], self._targets.snapshot()
        for backend, numbers in self._target_numbers().items():
            now = after[numbers]
            # A target that was added meanwhile has counted from 0.
            earlier = before[np.isin(before["serial"], now["serial"])]
            rates = [
                int(now[name].sum() - earlier[name].sum()) / seconds for name in ("connections", "bytes")
            ]
            backends.append(
                BackendTraffic(
                    id=backend,
                    connections=int(now["connections"].sum()),
                    open_connections=int(self._inspected.claimer.findings.open_flows[numbers].sum()),
                    connections_per_second=rates[0],
                    bytes_per_second=rates[1],
                )
            )
        return Traffic(backends=tuple(backends))

    async def explain(self, question: ExplainQuestion) -> Lookups:
        return Lookups(lookups=tuple([await self._look_up(question, each) for each in question.frontends]))

    async def _look_up(self, question: ExplainQuestion, frontend: FrontendName) -> Lookup:
        key = layout.record(
            layout.FLOW_KEY,
            client=layout.pack_address(str(question.client)),
            client_port=question.client_port,
            server=layout.pack_address(str(frontend.address)),
            server_port=frontend.port,
            protocol=layout.PROTOCOL_NUMBERS[frontend.protocol],
        )
        # Whoever may ask about one service must learn nothing of another's.
        dialled = FrontendKey(key["server"].tobytes(), frontend.port, int(key["protocol"]))
        if self._inspected.services.frontends.serving(dialled) not in self._service.frontends:
            return Lookup(served=False)
        found = self._inspected.plane.explain(key)
        owner, chosen = int(found["owner"]["id"]), int(found["chosen"]["id"])
        tracked = int(found["tracked"]["backend"]) & _BACKEND_ID
        held = [self._describe(key, found["held"])] if found["is_held"] else []
        held = await with_quic_keys(held, self._spec, self._inspected.plane)
        return Lookup(
            served=bool(found["served"]),
            slot=int(found["slot"]) if owner else None,
            owner=self._backend(owner) if owner else None,
            chosen=self._backend(chosen) if chosen else None,
            tracked=self._backend(tracked) if found["is_tracked"] else None,
            claimed_by=self._node_name(int(found["claim"]["node"])) if found["is_claimed"] else None,
            held=held[0] if held else None,
            quic=self._look_up_id(bytes.fromhex(question.quic_id or ""), frontend, key),
            last_pod=self._backend(int(found["last_pod"])) if found["last_pod"] else None,
        )

    def _look_up_id(self, connection_id: bytes, frontend: FrontendName, flow: Records) -> QuicLookup | None:
        plane, quic = self._inspected.plane, self._spec.quic_at(frontend.port, frontend.protocol)
        keys = keys_of(connection_id, quic, flow) if quic else []
        for key in keys:
            found, backend, is_shared = plane.explain(key), None, False
            if value := plane.maps["quic_keys"].get(key.tobytes()):
                connection = np.frombuffer(value, layout.QUIC_CONNECTION)[0]
                target = self._targets.records[connection["target"]]
                if target["serial"] == connection["target_serial"]:
                    backend = self._backend(int(target["key"]["backend"]))
                    is_shared = bool(connection["is_shared"])
            claimant = self._node_name(int(found["claim"]["node"])) if found["is_claimed"] else None
            if backend or claimant:
                return QuicLookup(
                    backend=backend,
                    claimed_by=claimant,
                    is_whole=key is keys[0],
                    is_wide=key is not keys[-1],
                    is_shared=is_shared,
                )
        return None

    def _choice_of(self, question: FlowsQuestion | DisconnectQuestion) -> Choice:
        is_wanted = np.zeros(C.TARGETS, np.bool_)
        for backend, numbers in self._target_numbers().items():
            is_wanted[numbers] = question.backend in (None, self._backend(backend).name)
        serials = np.where(is_wanted, self._targets.records["serial"], 0)
        comparisons = comparisons_of(question.filter)
        return lambda keys, flows: (
            (serials[flows["target"]] == flows["target_serial"]) & matching(keys, comparisons)
        )

    async def disconnect(self, question: DisconnectQuestion) -> Disconnected:
        ender = self._inspected.ender
        act = ender.count if question.dry_run else ender.end
        # It goes on if whoever asked stops waiting, or some flows would be left with only their first resets.
        return Disconnected(count=await asyncio.shield(act(self._choice_of(question))))

    async def list_flows(self, question: FlowsQuestion) -> Flows:
        listed: list[Flow] = []
        matched, plane, choose = 0, self._inspected.plane, self._choice_of(question)
        for _, keys, flows, _ in plane.flows.batches():
            chosen = np.flatnonzero(choose(keys, flows) & ~are_closed(flows))
            matched += len(chosen)
            for index in chosen[: question.limit - len(listed)].tolist():
                listed.append(self._describe(keys[index], flows[index]))
                # Probes and table changes must not wait for a long list.
                if len(listed) % 256 == 0:
                    await asyncio.sleep(0)
            await asyncio.sleep(0)
        return Flows(flows=tuple(await with_quic_keys(listed, self._spec, plane)), matched=matched)

    def _target_numbers(self) -> dict[int, list[int]]:
        """By backend id."""
        numbers: dict[int, list[int]] = {}
        for frontend in self._service.frontends:
            for backend, number in self._targets.by_frontend.get(frontend, {}).items():
                numbers.setdefault(backend, []).append(number)
        return numbers

    def _backend(self, backend: int) -> BackendName:
        return self._backends.get(backend) or BackendName(id=backend, name=f"#{backend}")

    def _node_name(self, number: int) -> str:
        names = {peer.number: name for name, peer in self._inspected.services.nodes.peers.items()}
        return (names | {C.THIS_NODE: self._node}).get(number, "a node that has left")

    def _describe(self, key: Records, flow: Records) -> Flow:
        now = now_seconds()
        return Flow(
            client=layout.unpack_address(key["client"]),
            client_port=int(key["client_port"]),
            address=layout.unpack_address(key["server"]),
            port=int(key["server_port"]),
            protocol=layout.PROTOCOLS[int(key["protocol"])],
            backend=self._backend(int(self._targets.records["key"]["backend"][flow["target"]])),
            holder=self._node,
            state=_state_of(flow),
            age_seconds=now - int(births(flow)) // 10**9,
            idle_seconds=now - int(flow["seen"]),
        )


def _state_of(flow: Records) -> Literal["opening", "open", "closing", "closed"]:
    if flow["flags"] & (C.FLOW_POD_DONE | C.FLOW_CLIENT_DONE):
        return "closed" if are_closed(flow) else "closing"
    return "open" if flow["flags"] & C.FLOW_ESTABLISHED else "opening"
