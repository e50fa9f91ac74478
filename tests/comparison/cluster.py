"""One API server and one operator for all cases, and the programs and objects that each case adds."""

import http.client
import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path

from devtools import tools
from maglev.api.status import ServiceStatus
from maglev.protocol.roster import ROSTER_CONFIG_MAP, ROSTER_KEY, Roster
from maglev_kube import resources
from maglev_kube.resources import Object, Resource
from maglev_operator.nodes.roster import ZONE_LABEL
from tests.apiserver.harness import objects
from tests.apiserver.harness.process import Operator
from tests.apiserver.harness.server import NAMESPACE, ApiServer
from tests.comparison.agents import start_agent
from tests.comparison.network import ROUTED_VIPS, Network, subnet_of
from tests.comparison.probes import PORT
from tests.lab.harness.cni.network import CLUSTER_RANGES
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import Node
from tests.lab.harness.waiting import wait_until

API_ADDRESS = "172.16.0.1"
FAMILIES = ("IPv4", "IPv6")
SERVICE = ("default", "web")
PROXY_METRICS_PORT = 10249
# Asking more often would take the CPU from those who are asked.
POLL_SECONDS = 0.1
# A node's trouble shows in status after this long.
UNREACHABLE_AFTER_SECONDS = 6


class ControlPlane:
    """The calling thread moves to its host, which has a link of its own to each node."""

    def __init__(self, stack: ExitStack) -> None:
        # The host has no way to fetch them.
        for program in ("etcd", "helm", "kube-apiserver", "kube-proxy"):
            tools.path(program)
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="maglev-comparison-")))
        self.host = stack.enter_context(closing(Namespace("control")))
        self.host.ip(f"address add {API_ADDRESS} dev lo", "address add fd00:16::1 dev lo")
        stack.enter_context(self.host.entered())
        self.server = stack.enter_context(ApiServer(directory, API_ADDRESS, self.host.spawn))
        self.kubeconfigs = {user: self.server.kubeconfig(user) for user in ("admin", "agent", "operator")}
        self.operator = Operator(self.kubeconfigs["operator"], directory / "operator.log", self.host.spawn)
        stack.callback(self.operator.stop, signal.SIGKILL)
        self.operator.launch(unreachable_after_seconds=UNREACHABLE_AFTER_SECONDS)

    def link(self, node: Node, stack: ExitStack) -> None:
        device, own = node.name, f"172.16.1.{node.number}"
        self.host.ip(f"link add {device} up type veth peer name control netns {node.pid}")
        stack.callback(self.host.ip, f"link delete {device}")
        node.ip(
            "link set control up",
            f"address add {own} dev control",
            "address add fe80::2/64 dev control nodad",
            f"route add {API_ADDRESS} dev control",
            "route add fd00:16::1 via fe80::1 dev control",
        )
        self.host.ip(
            f"address add fe80::1/64 dev {device} nodad",
            *(f"route add {address} dev {device}" for address in (own, node.addresses[0])),
            f"route add {node.addresses[1]} via fe80::2 dev {device}",
        )


class Cluster:
    """kube-proxy serves the Service from the start. It goes on running beside us, as it does anywhere."""

    def __init__(self, control: ControlPlane, network: Network, stack: ExitStack) -> None:
        self._control, self._network, self._stack = control, network, stack
        self._api, self.case = control.server.client, network.case
        self._proxies: list[subprocess.Popen[bytes]] = []
        self._agents: list[BaseProcess] = []
        self.vips = [network.vips[FAMILIES.index(family)] for family in self.case.families]
        stack.callback(wait_until, self._is_forgotten, "the operator has forgotten the case")
        for node in network.nodes:
            control.link(node, stack)
            labels = {ZONE_LABEL: self._zone_of(node)}
            self._create(resources.NODES, {"metadata": {"name": node.name, "labels": labels}})
            listed = [{"type": "InternalIP", "address": address} for address in node.internal_addresses]
            self._api.patch(resources.NODES, None, node.name, status={"addresses": listed})
            objects.set_node_ready(self._api, node.name, ready=True)
        self._add_service()
        for node in network.nodes:
            self._start_kube_proxy(node)
        for node in network.nodes:
            self.wait_until(lambda node=node: _has_synced(node), f"kube-proxy has made its rules on {node}")

    def hand_over(self) -> None:
        """Starts the agents, and has the operator adopt the Service with its addresses."""
        announcements = [{"type": "L2"}] * (self.case.vip_by == "layer 2")
        pool = {"addresses": self._network.vips, "announcements": announcements}
        self._create(resources.POOLS, {"metadata": {"name": "pool"}, "spec": pool})
        for node in self._network.nodes:
            self._agents.append(agent := start_agent(node, self._control.kubeconfigs["agent"]))
            self._stack.callback(agent.join)
            self._stack.callback(agent.kill)
        # Or else the status would begin with a complaint of nodes that have no agent.
        for node in self._network.nodes:
            self.wait_until(node.agent_listens, f"the agent of {node} listens")
        for node in self._network.nodes:
            objects.add_agent_pod(self._api, node.name)
            self._stack.callback(self._api.delete, resources.PODS, NAMESPACE, f"agent-{node.name}")
        ours = {"maglev.lb/enabled": "true", "maglev.lb/forwarding": self.case.forwarding}
        self._api.patch(resources.SERVICES, *SERVICE, metadata={"annotations": ours})

    def status(self) -> ServiceStatus:
        found = self._api.get(resources.MAGLEV_SERVICES, *SERVICE) or {}
        return ServiceStatus.model_validate(found.get("status", {}))

    def wait_until(self, condition: Callable[[], bool], what: str) -> None:
        def check() -> bool:
            self.assert_alive()
            time.sleep(POLL_SECONDS)
            return condition()

        wait_until(check, what)

    def assert_alive(self) -> None:
        endings = {*(proxy.poll() for proxy in self._proxies), *(agent.exitcode for agent in self._agents)}
        assert endings == {None}, f"a program has ended, {endings}:\n{self.logs()}"

    def logs(self) -> str:
        return "\n".join(f"--- {node}\n{node.log_file.read_text()[-3000:]}" for node in self._network.nodes)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._signal_all(signal.SIGSTOP)
        try:
            yield
        finally:
            self._signal_all(signal.SIGCONT)

    def _signal_all(self, number: int) -> None:
        for program in (*self._proxies, *self._agents):
            self.assert_alive()
            os.kill(program.pid, number)

    def _service_spec(self) -> Object:
        case = self.case
        admitted = {"none": (), "the client's": self._network.client_addresses, "others": ROUTED_VIPS.host(1)}
        return {
            "type": "LoadBalancer",
            "ipFamilyPolicy": "RequireDualStack" if len(case.families) > 1 else "SingleStack",
            "ipFamilies": case.families,
            "ports": [port | {"port": PORT, "targetPort": case.target_port} for port in self._ports()],
            "externalTrafficPolicy": case.external_policy,
            "internalTrafficPolicy": case.internal_policy,
            "sessionAffinity": case.affinity,
            "sessionAffinityConfig": {"clientIP": {"timeoutSeconds": case.affinity_seconds}},
            "trafficDistribution": case.distribution or None,
            "loadBalancerSourceRanges": list(map(subnet_of, admitted[case.source_ranges])),
        }

    def _zone_of(self, node: Node) -> str:
        return "east" if node is self._network.nodes[0] else "west"

    def _hints_for(self, node: Node) -> Object:
        zones = {"forZones": [{"name": self._zone_of(node)}]}
        both = zones | {"forNodes": [{"name": node.name}]}
        return {"PreferClose": {"hints": zones}, "PreferSameNode": {"hints": both}}.get(
            self.case.distribution, {}
        )

    def _ports(self) -> list[Object]:
        return [{"name": protocol.lower(), "protocol": protocol} for protocol in self.case.protocols]

    def _add_service(self) -> None:
        """As the kubelets, the EndpointSlice controller and some load balancer would write it."""
        namespace, name = SERVICE
        for pod in self._network.pods:
            written = pod.as_object()
            written["spec"]["containers"] = [{"name": "main", "image": "none"}]
            pod.uid = self._create(resources.PODS, written)["metadata"]["uid"]
            self._api.patch(resources.PODS, namespace, pod.name, status=written["status"])
        for family in self.case.families:
            index = FAMILIES.index(family)
            endpoints = [
                pod.as_endpoint(pod.addresses[index]) | self._hints_for(pod.node)
                for pod in self._network.pods
            ]
            ports = [port | {"port": self.case.target_port} for port in self._ports()]
            written = objects.endpoint_slice(namespace, family.lower(), name, endpoints)
            self._create(resources.ENDPOINT_SLICES, written | {"addressType": family, "ports": ports})
        metadata = {"namespace": namespace, "name": name}
        self._create(resources.SERVICES, {"metadata": metadata, "spec": self._service_spec()})
        ingress = [{"ip": vip, "ipMode": "VIP"} for vip in self.vips]
        self._api.patch(resources.SERVICES, *SERVICE, status={"loadBalancer": {"ingress": ingress}})

    def _create(self, resource: Resource, obj: Object) -> Object:
        made = self._api.create(resource, obj)
        self._stack.callback(
            self._api.delete, resource, obj["metadata"].get("namespace"), obj["metadata"]["name"]
        )
        return made

    def _start_kube_proxy(self, node: Node) -> None:
        options = (
            f"--kubeconfig={self._control.kubeconfigs['admin']}",
            f"--hostname-override={node.name}",
            f"--proxy-mode={self.case.proxy_mode}",
            f"--cluster-cidr={','.join(CLUSTER_RANGES)}",
            "--nodeport-addresses=primary",
            # These two would reach beyond the namespace.
            "--conntrack-max-per-core=0",
            "--oom-score-adj=0",
        )
        with node.log_file.open("a") as log:
            self._proxies.append(node.spawn(tools.path("kube-proxy"), *options, stdout=log, stderr=log))

    def _is_forgotten(self) -> bool:
        """No garbage collector runs, but the operator removes what it made."""
        roster = self._api.get(resources.CONFIG_MAPS, NAMESPACE, ROSTER_CONFIG_MAP)
        has_nodes = roster and Roster.model_validate_json(roster["data"][ROSTER_KEY]).nodes
        return not (
            has_nodes or any(map(self._api.list, (resources.MAGLEV_SERVICES, resources.BACKEND_SETS)))
        )


def _has_synced(node: Node) -> bool:
    with (
        suppress(OSError),
        node.entered(),
        closing(http.client.HTTPConnection("127.0.0.1", PROXY_METRICS_PORT)) as it,
    ):
        it.request("GET", "/metrics")
        page = it.getresponse().read().decode()
        return (
            len(re.findall(r"^kubeproxy_sync_proxy_rules_last_timestamp_seconds\S+ [1-9]", page, re.M)) == 2
        )
    return False
