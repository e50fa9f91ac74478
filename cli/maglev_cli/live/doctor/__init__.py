"""`maglev doctor`: gathers the facts. `nodes` and `resources` have the rules."""

from maglev.protocol.inspection import Checkup, CheckupQuestion
from maglev.protocol.roster import ROSTER_CONFIG_MAP, ROSTER_KEY, Roster
from maglev_cli.live.cluster import LiveCluster
from maglev_cli.live.doctor.findings import Finding, print_findings, warning
from maglev_cli.live.doctor.nodes import diagnose, diagnose_operator
from maglev_cli.live.doctor.pod_network import CILIUM_SETTINGS, check_cilium
from maglev_cli.live.doctor.resources import diagnose_pools, diagnose_services
from maglev_cli.live.doctor.service_lb import NAME_LABEL, diagnose_service_lb
from maglev_cli.live.doctor.zones import diagnose_zones
from maglev_cli.live.unclaimed import find_unclaimed
from maglev_cli.output import Format
from maglev_kube.api import ApiError, Selection
from maglev_kube.resources import (
    CONFIG_MAPS,
    DAEMON_SETS,
    MAGLEV_SERVICES,
    NODES,
    POOLS,
    SERVICES,
    ZONES,
    Object,
    Resource,
)


async def show_findings(
    cluster: LiveCluster, nodes: list[str] | None, output: Format, resolver: str | None = None
) -> None:
    answers = await cluster.ask(CheckupQuestion(), Checkup, nodes)
    findings = [diagnose_operator(await cluster.pods("operator"), cluster.system_namespace)]

    async def every(resource: Resource, *, labels: str = "", fields: str = "") -> list[Object]:
        try:
            return await cluster.api.list(Selection(resource, labels=labels, fields=fields))
        except ApiError as error:
            if not error.is_rejection:
                raise
            findings.append(
                warning("rights", f"the {resource.plural} are not checked", "get the right to list them")
            )
            return []

    if nodes is None:
        for node in await _nodes_on_roster(cluster) - answers.by_node.keys():
            answers.failures.setdefault(
                node, "it has no agent pod, and forwards by the tables that it last had"
            )
        names = {node["metadata"]["name"] for node in await every(NODES)}
        findings += map(_left_out, names - answers.by_node.keys() - answers.failures.keys())
        subnets = {subnet for each in answers.by_node.values() for subnet in each.report.subnets}
        pools, services = await every(POOLS), await every(MAGLEV_SERVICES)
        findings += [*diagnose_pools(pools, subnets), *diagnose_services(services)]
        findings += (
            warning("services", *each) for each in (await find_unclaimed(cluster.api, None)).values()
        )
        for cilium in await every(CONFIG_MAPS, fields=f"metadata.name={CILIUM_SETTINGS}"):
            findings += check_cilium(cilium.get("data") or {}, services)
        findings += await diagnose_zones(await every(ZONES), resolver)
        if daemons := await every(DAEMON_SETS, labels=NAME_LABEL):
            findings += diagnose_service_lb(daemons, await every(SERVICES, fields="spec.type=LoadBalancer"))
    print_findings(
        [*findings, *diagnose(answers.by_node, answers.failures, cluster.system_namespace)], output
    )


def _left_out(node: str) -> Finding:
    advice = "if it runs backends, let the chart's agent.nodeSelector and agent.tolerations admit it"
    return warning("agent", "it runs no agent, so its pods get no traffic", advice).model_copy(
        update={"node": node}
    )


async def _nodes_on_roster(cluster: LiveCluster) -> set[str]:
    """None for a user who may not read it."""
    try:
        found = await cluster.api.get(CONFIG_MAPS, cluster.system_namespace, ROSTER_CONFIG_MAP) or {}
        return {node.name for node in Roster.model_validate_json(found["data"][ROSTER_KEY]).nodes}
    except (ApiError, KeyError, ValueError):
        return set()
