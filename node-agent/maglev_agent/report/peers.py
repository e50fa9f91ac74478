"""Gathers how this node gets on with the others: probes, paths and claims."""

from dataclasses import dataclass

from maglev_agent.dataplane.nodes import Nodes
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.handoff.freshness import Freshness
from maglev_agent.handoff.transport import ClaimTransport
from maglev_agent.health.datagrams import Datagrams
from maglev_agent.health.liveness import Liveness
from maglev_agent.health.survey import PathSurvey
from maglev_agent.report.statistics import PeerFigures


@dataclass(frozen=True)
class PeerStatus:
    nodes: Nodes
    freshness: Freshness
    liveness: Liveness
    survey: PathSurvey
    claimer: Claimer
    transport: ClaimTransport
    datagrams: Datagrams

    def read(self) -> PeerFigures:
        return PeerFigures(
            count=len(self.nodes.peers),
            unreachable=tuple(sorted(peer.name for peer in self.liveness.unreachable)),
            path_mtu=self.nodes.path_mtu,
            path_warnings=tuple(self.survey.warnings()),
            is_behind=self.freshness.stays_behind(),
            claims_made=self.claimer.claims_held_by_peers,
            claims_age_seconds=self.claimer.claims_age,
            refused_messages=self.transport.refused + self.datagrams.refused,
        )
