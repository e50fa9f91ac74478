"""Gathers one node's facts for `maglev doctor`, which draws the conclusions from all nodes' together."""

import platform

from maglev.api.options import Forwarding
from maglev.base.addresses import is_ipv6
from maglev.protocol.inspection import Checkup, Interface
from maglev.protocol.report import ReportRequest
from maglev_agent.desired.source import Source
from maglev_agent.host import sysctls
from maglev_agent.host.queues import cards_of
from maglev_agent.inspection.inspected import Inspected
from maglev_agent.inspection.trial import try_path
from maglev_agent.report.node import LoadedReporter, Reporter


async def examine(reporter: Reporter, source: Source, node: Inspected | None, agent_port: int) -> Checkup:
    report = reporter.report(ReportRequest())
    loaded = reporter if isinstance(reporter, LoadedReporter) else None
    brief = {
        "services": {},
        "warnings": loaded.host_warnings() if loaded else (),
        "stale_seconds": source.stale_seconds,
        "problems": tuple(source.waiting_for()) or report.problems,
    }
    is_attached = any(attachment.mode for attachment in report.attachments)
    paths = await node.prober.examine_all() if node and is_attached else ()
    modes = set(node.services.forwarding_modes) if node else set()
    over_ipv6 = any(is_ipv6(path.address) for path in paths)
    return Checkup(
        report=report.model_copy(update=brief),
        kernel=platform.release(),
        loaded=node is not None,
        agent_port=agent_port,
        interfaces=tuple(
            Interface(
                name=uplink.name,
                mtu=uplink.mtu,
                rp_filter=sysctls.rp_filter_of(uplink.routed_name),
                cards=tuple(cards_of(uplink.name, ipv6=over_ipv6)),
            )
            for uplink in reporter.network.uplinks
        ),
        interceptions=loaded.interceptions() if loaded else (),
        paths=paths,
        trials=await try_path(node, reporter.network.uplinks) if node and is_attached else (),
        uses_gre=Forwarding.GRE in modes,
        uses_gre_in_udp=Forwarding.GRE_IN_UDP in modes,
        fill={
            name: each.entries / each.capacity
            for name, each in reporter.statistics().data_plane.tables.items()
        },
        errors=node.services.errors() if node else {},
    )
