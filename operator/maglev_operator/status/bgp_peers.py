"""Writes each MaglevBGPPeer's status from the sessions that nodes report."""

import asyncio

from maglev.api.status import (
    MAX_SESSIONS_IN_STATUS,
    BfdState,
    Condition,
    ConditionType,
    NodeSession,
    PeerStatus,
    SessionState,
)
from maglev.base.problems import Refused
from maglev.protocol.roster import BgpPeer
from maglev_kube.api import Api
from maglev_kube.resources import BGP_PEERS
from maglev_operator.nodes.reports import NodeState, Reports
from maglev_operator.runtime.events import Recorder
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.status import conditions
from maglev_operator.watch.cluster import WatchedCluster

INTERVAL_SECONDS = 1.0


class PeerStatusWriter:
    def __init__(self, api: Api, cluster: WatchedCluster, reports: Reports, recorder: Recorder) -> None:
        self._api = api
        self._peers = cluster.bgp_peers
        self._reports = reports
        self._recorder = recorder
        self._queue = WorkQueue("peer_status", self._reconcile)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._queue.run())
            while True:
                self._queue.add_all(self._peers.items)
                await asyncio.sleep(max(INTERVAL_SECONDS, self._reports.round_seconds))

    async def _reconcile(self, name: str) -> None:
        peer = self._peers.items.get(name)
        if peer is None:
            return
        in_force = self._reports.roster.peers_by_name.get(name)
        refusal = peer.spec.problems if isinstance(peer.spec, Refused) else ()
        if in_force is None and not refusal:
            return
        sessions = self._sessions(in_force) if in_force else []
        down = [session for session in sessions if session.state is not SessionState.ESTABLISHED]
        fresh = [
            conditions.accepted(refusal, has_fallback=in_force is not None),
            _established(sessions, down),
        ]
        status = PeerStatus(
            observed_generation=peer.generation,
            conditions=conditions.stamped(fresh, peer.status.conditions, peer.generation),
            established=len(sessions) - len(down),
            wanted=len(sessions),
            summary=f"{len(sessions) - len(down)}/{len(sessions)}",
            sessions=tuple(sessions[:MAX_SESSIONS_IN_STATUS]),
        )
        if status == peer.status:
            return
        obj = {
            "metadata": {"name": name, "resourceVersion": peer.version},
            "status": status.model_dump(mode="json", exclude_none=True),
        }
        self._peers.note_write(await self._api.replace(BGP_PEERS, obj, "status"))
        if down and status.established < peer.status.established:
            self._recorder.record(BGP_PEERS, name, peer.uid, fresh[1].reason, fresh[1].message, warning=True)

    def _sessions(self, peer: BgpPeer) -> list[NodeSession]:
        """Those that are down come first, since a status lists only so many."""
        sessions = [
            _session_of(state, peer)
            for state in self._reports.nodes.values()
            if peer.node_selector.matches(state.node.labels)
        ]
        return sorted(
            sessions, key=lambda it: (it.state is SessionState.ESTABLISHED, not _lacks_bfd(it), it.node)
        )


def _lacks_bfd(session: NodeSession) -> bool:
    return session.bfd not in (None, BfdState.UP)


def _session_of(state: NodeState, peer: BgpPeer) -> NodeSession:
    reported = state.reading.report.sessions if state.reading and not state.silent else ()
    for session in reported:
        if session.peer == peer.name:
            return NodeSession(
                node=state.node.name,
                state=session.state,
                routes=session.routes,
                bfd=session.bfd,
                message=session.error,
            )
    message = str(state.error) if state.silent else "the node has yet to report the session"
    return NodeSession(node=state.node.name, state=SessionState.UNKNOWN, message=message)


def _established(sessions: list[NodeSession], down: list[NodeSession]) -> Condition:
    kind = ConditionType.ESTABLISHED
    if not sessions:
        return conditions.condition(kind, False, "NoNodeSelected", "No node with an agent is selected")
    if down:
        causes = conditions.some([f"Node {session.node}: {session.message}" for session in down], "; ")
        return conditions.condition(kind, False, "SessionDown", causes)
    message = "Every selected node has a session"
    if without_bfd := [session.node for session in sessions if _lacks_bfd(session)]:
        message += f", but BFD is not up on {conditions.some(without_bfd)}: see that the router runs it"
    if partial := [f"Node {session.node}: {session.message}" for session in sessions if session.message]:
        message += f". Some routes are not sent. {conditions.some(partial, '; ')}"
    return conditions.condition(kind, True, "Established", message)
