"""`maglev doctor --preflight`: gathers what a cluster shows before an install, for `preflight_rules`."""

import asyncio
import json
from collections.abc import Awaitable
from typing import TypeVar

from maglev_cli.live.cluster import AGENTS_AT_ONCE, LiveCluster
from maglev_cli.live.doctor import preflight_rules
from maglev_cli.live.doctor.findings import print_findings, warning
from maglev_cli.live.doctor.links import Link, read_links
from maglev_cli.live.doctor.pod_network import CILIUM_SETTINGS, check_cilium
from maglev_cli.output import CommandError, Format
from maglev_kube.api import ApiError, Selection
from maglev_kube.resources import CONFIG_MAPS, DAEMON_SETS, NAMESPACES, NODES, SERVICES, key_of

T = TypeVar("T")


async def show_preflight(
    cluster: LiveCluster, names: list[str] | None, image: str | None, output: Format
) -> None:
    api = cluster.api
    nodes = {key_of(each): each for each in await api.list(Selection(NODES))}
    if unknown := sorted(set(names or ()) - nodes.keys()):
        raise CommandError(f"there is no node {unknown[0]!r}")
    findings = [preflight_rules.check_version(json.loads(await api.request("GET", "/version")))]

    async def if_allowed(what: str, reading: Awaitable[T]) -> T | None:
        try:
            return await reading
        except ApiError as error:
            if not error.is_rejection:
                raise
            findings.append(
                warning("rights", f"{what} cannot be read: {error}", "run this as an administrator")
            )
            return None

    async def settings_of(name: str) -> dict[str, str]:
        found = await if_allowed(
            f"the ConfigMap {name}", api.list(Selection(CONFIG_MAPS, fields=f"metadata.name={name}"))
        )
        return next((each.get("data") or {} for each in found or ()), {})

    daemons = await if_allowed("the DaemonSets", api.list(Selection(DAEMON_SETS))) or []
    services = (
        await if_allowed("the Services", api.list(Selection(SERVICES, fields="spec.type=LoadBalancer"))) or []
    )
    namespace = await if_allowed("the namespace", api.get(NAMESPACES, None, cluster.system_namespace))
    cilium, chosen = await settings_of(CILIUM_SETTINGS), {name: nodes[name] for name in names or nodes}
    findings += [
        *preflight_rules.check_pod_network(daemons, cilium, list(nodes.values())),
        *check_cilium(cilium),
        preflight_rules.check_kube_proxy(
            await settings_of("kube-proxy") or await settings_of("kube-proxy-config")
        ),
        *preflight_rules.check_other_balancers(daemons, cilium, services),
        *preflight_rules.check_platform(list(nodes.values()), namespace),
    ]

    links: dict[str, list[Link] | str] = {}
    concurrency = asyncio.Semaphore(AGENTS_AT_ONCE)

    async def read_links_of(node: str, image: str) -> None:
        async with concurrency:
            links[node] = await read_links(
                api, key_of(namespace) if namespace else "kube-system", image, node
            )

    if image:
        await asyncio.gather(
            *(read_links_of(name, image) for name, node in chosen.items() if preflight_rules.is_linux(node))
        )
    else:
        advice = "add --image with any image that has a shell; a pod then reads them on each node"
        findings.append(warning("driver", "the nodes' drivers and MTUs are not checked", advice))
    print_findings([*findings, *preflight_rules.check_nodes(chosen, links)], output)
