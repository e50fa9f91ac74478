"""etcd, the API server and the operator on the lab's router, and an agent on each of three nodes."""

import base64
import http.client
import resource
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from maglev.protocol.auth import Authenticator
from maglev.protocol.keys import KEYS_FIELD, KEYS_SECRET, ClusterKeys
from maglev.protocol.report import NodeReport, ReportRequest, ServiceReport
from maglev.protocol.settlement import merge_report
from maglev_kube.resources import POOLS, SECRETS
from maglev_operator.nodes.agent_client import REPORT_PATH
from tests.apiserver.harness import objects
from tests.apiserver.harness.process import Operator
from tests.apiserver.harness.server import NAMESPACE, ApiServer, eventually
from tests.lab.harness.node import AGENT_PORT, Node
from tests.lab.harness.router import Router

AGENT = Path(sys.executable).with_name("maglev-agent")
ROUTER_ADDRESS = "172.18.0.1"
POLL_SECONDS = 0.005
DEADLINE_SECONDS = 900


class Rig:
    def __init__(self, server: ApiServer, operator: Operator, router: Router, nodes: list[Node]) -> None:
        self.server = server
        self.client = server.client
        self.operator = operator
        self.router = router
        self.nodes = nodes
        self._reports: dict[Node, NodeReport] = {}
        self._connections: dict[Node, http.client.HTTPConnection] = {}
        self._authenticator: Authenticator | None = None

    def start_agent(self, node: Node) -> None:
        """With its default settings, and so its full-sized maps."""
        node.settings = {}
        environment = node.environment({}) | {"KUBECONFIG": str(self.server.kubeconfig("agent"))}
        with node.log_file.open("a") as log:
            node.agent = node.spawn(AGENT, env=environment, stdout=log, stderr=log)

    def wait_for_node(
        self, node: Node, condition: Callable[[NodeReport], bool], pause: float = POLL_SECONDS
    ) -> None:
        """Reads the node's report as the operator does, so a time taken is late by up to one reading."""
        deadline = time.monotonic() + DEADLINE_SECONDS
        while not ((report := self._read(node)) and not report.problems and condition(report)):
            node.assert_agent_lives()
            if time.monotonic() > deadline:
                raise TimeoutError(f"{node} did not get there: {report and report.problems}")
            time.sleep(pause)

    def wait_for_service(self, key: str, condition: Callable[[ServiceReport], bool]) -> None:
        for node in self.nodes:
            self.wait_for_node(
                node, lambda report: bool((found := report.services.get(key)) and condition(found))
            )

    def wait_until_operator_rests(self) -> None:
        quiet = 0
        deadline = time.monotonic() + DEADLINE_SECONDS
        while quiet < 3:
            if time.monotonic() > deadline:
                raise TimeoutError("the operator does not come to rest")
            time.sleep(1)
            quiet = 0 if self.operator.metric("maglev_operator_queue_depth") else quiet + 1

    def _read(self, node: Node) -> NodeReport | None:
        if self._authenticator is None:
            secret = eventually(lambda: self.client.get(SECRETS, NAMESPACE, KEYS_SECRET))
            self._authenticator = Authenticator(
                ClusterKeys(base64.b64decode(secret["data"][KEYS_FIELD])), "bench"
            )
        known = self._reports.get(node)
        request = ReportRequest(since=known.cursor if known else None).model_dump_json().encode()
        message = self._authenticator.seal(REPORT_PATH, node.name, request)
        connection = self._connections.setdefault(
            node, http.client.HTTPConnection(node.addresses[0], AGENT_PORT)
        )
        try:
            connection.request("POST", REPORT_PATH, message)
            response = connection.getresponse()
            body = response.read()
        except OSError:
            connection.close()
            return None
        if response.status != 200:
            return None
        update = NodeReport.model_validate_json(self._authenticator.open_reply(message, body))
        self._reports[node] = merge_report(known, update)
        return self._reports[node]


@contextmanager
def running_rig(node_count: int = 3, **operator_settings: object) -> Iterator[Rig]:
    """Neither the operator nor the agents are started. The calling thread moves to the router."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="maglev-bench-")))
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        router = Router(1500)
        stack.callback(router.close)
        nodes = []
        for number in range(1, node_count + 1):
            nodes.append(Node(f"node-{number}", number, router, directory, routed=False))
            stack.callback(nodes[-1].close)
        stack.enter_context(router.entered())
        server = stack.enter_context(ApiServer(directory, ROUTER_ADDRESS, router.spawn))
        for node in nodes:
            objects.add_node(server.client, node.name, node.addresses[:1])
        pool = {"addresses": ["198.18.0.0/16"], "announcements": [{"type": "L2"}]}
        server.client.create(POOLS, {"metadata": {"name": "all"}, "spec": pool})
        operator = Operator(
            server.kubeconfig("operator"), directory / "operator.log", router.spawn, **operator_settings
        )
        stack.callback(operator.stop, signal.SIGKILL)
        yield Rig(server, operator, router, nodes)
