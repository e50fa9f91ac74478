"""The three-node, dual-stack kind cluster."""

import io
import json
import os
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from ipaddress import ip_interface
from pathlib import Path
from typing import Any

import yaml

from devtools import tools
from devtools.process import CommandError
from e2e.testbed import IMAGES, ROOT, UnavailableError, pod_networks
from e2e.testbed.engine import Engine, Word
from e2e.testbed.hosts import OWNER_LABEL, Client, Container
from e2e.testbed.private_engine import PrivateEngine
from e2e.testbed.progress import note
from e2e.testbed.waiting import allowed, eventually, timeout_option

NAME = "maglev"
NETWORK = "kind"
_ROLES = {"control-plane": "control-plane", "worker": "worker", "worker2": "worker"}
_CTR = ("ctr", "--namespace=k8s.io")

Manifest = dict[str, Any]


def choose_engine() -> Engine:
    """The machine's Docker if it runs, else a private engine."""
    private, stock = PrivateEngine(), Engine()
    if private.is_running():
        return private
    if not stock.is_running():
        private.check_machine()
        return private
    try:
        for program in ("kind", "kubectl", "helm"):
            tools.path(program)
    except tools.MissingToolError as error:
        raise UnavailableError(str(error)) from None
    return stock


def resource(kind: str, name: str, **spec: Any) -> Manifest:
    """One of ours that has no namespace."""
    return {"apiVersion": "maglev.lb/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


class Cluster:
    def __init__(self) -> None:
        self.engine = choose_engine()
        self.pod_network = pod_networks.chosen()
        # The control plane comes first.
        self.nodes = [Container(self.engine, f"{NAME}-{suffix}") for suffix in _ROLES]

    def exists(self) -> bool:
        return self.engine.is_running() and NAME in self.engine.run("kind", "get", "clusters").split()

    @contextmanager
    def running(self, *, keep: bool) -> Iterator[None]:
        """Creates the cluster unless it exists, and then deletes it again unless told to keep it."""
        if self.exists():
            note("Using the one that is running")
            yield
            return
        try:
            with ThreadPoolExecutor() as pool:
                # Only to fill the build cache meanwhile. A failure shows when the image is built for use.
                pool.submit(self.engine.build, "maglev", ROOT)
                pool.submit(self.engine.build, "maglev-toolbox", IMAGES / "toolbox")
                self.create()
                note("Finishing the images that were being built meanwhile")
            yield
        finally:
            if not keep:
                self.delete()

    def create(self) -> None:
        note("Starting the container engine")
        self.engine.start()
        note("Preparing the nodes' image")
        configuration = yaml.safe_dump(self._configuration())
        note("Starting the nodes, and Kubernetes on them")
        self.engine.run(
            "kind", "create", "cluster", f"--name={NAME}", "--config=-", "--retain", stdin=configuration
        )
        if not self._uses_kinds_pod_network():
            note("Installing the pod network")
            self.pod_network.install(self)
        self.kubectl("taint", "nodes", self.nodes[0].name, "node-role.kubernetes.io/control-plane-")
        note("Waiting until the nodes are ready")
        self.kubectl("wait", "--for=condition=Ready", "nodes", "--all", timeout_option(180))

    def delete(self) -> None:
        try:
            if self.engine.is_running():
                if hosts := self.engine.run("docker", "ps", "-aq", f"--filter=label={OWNER_LABEL}").split():
                    self.engine.run("docker", "rm", "--force", *hosts)
                self.engine.run("kind", "delete", "cluster", f"--name={NAME}")
        finally:
            self.engine.stop()

    def node(self, name: str) -> Container:
        return next(node for node in self.nodes if node.name == name)

    def spare_addresses(self) -> str:
        """A range on the nodes' link, at the far end from where the engine numbers its containers."""
        [link] = json.loads(self.nodes[0].run("ip", "-4", "--json", "address", "show", "eth0"))
        subnet = ip_interface("{local}/{prefixlen}".format_map(link["addr_info"][0])).network
        return f"{subnet[-17]}-{subnet[-2]}"

    def kubectl(self, *arguments: Word, stdin: str = "", check: bool = True) -> str:
        return self.engine.run("kubectl", *arguments, stdin=stdin, check=check)

    def get(self, *arguments: str) -> Any:
        return json.loads(self.kubectl("get", *arguments, "--output=json"))

    def apply(self, *manifests: Manifest) -> None:
        self.kubectl("apply", "--filename=-", stdin=yaml.safe_dump_all(manifests))

    def load(self, image: str, *, also_as: str | None = None) -> None:
        """Puts an image that the engine built on the nodes. Unlike `kind load`, it sends only new layers."""
        if lacking := [
            node for node in self.nodes if image not in node.run(*_CTR, "images", "list", "-q").split()
        ]:
            with (
                tempfile.TemporaryDirectory(dir=self.engine.directory) as directory,
                ThreadPoolExecutor() as pool,
            ):
                archive = Path(directory) / "image.tar"
                self.engine.save(image, archive)
                list(pool.map(lambda node: _import_image(node, archive), lacking))
        for node in self.nodes if also_as else ():
            node.run(*_CTR, "images", "tag", "--force", image, str(also_as))

    @cached_property
    def toolbox_image(self) -> str:
        """The image of e2e/images/toolbox, ready for both pods and outside hosts."""
        image = self.engine.build("maglev-toolbox", IMAGES / "toolbox")
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda step: step(image), (self.load, self.engine.make_runnable)))
        return image

    @contextmanager
    def host(
        self, name: str, *, network: str = NETWORK, sysctls: dict[str, int] | None = None
    ) -> Iterator[Client]:
        """A container outside the cluster, to act as a client or a router. Its ECMP routes hash on ports."""
        settings = {f"net.{family}.fib_multipath_hash_policy": 1 for family in ("ipv4", "ipv6")} | (
            sysctls or {}
        )
        host = Client(self.engine, f"{NAME}-{name}-{os.getpid()}")
        self.engine.run(
            *("docker", "run", "--detach", f"--name={host.name}", f"--label={OWNER_LABEL}"),
            *(f"--network={network}", "--cap-add=NET_ADMIN"),
            *(f"--sysctl={key}={value}" for key, value in settings.items()),
            self.toolbox_image,
        )
        try:
            yield host
        finally:
            self.engine.run("docker", "rm", "--force", host.name)

    @contextmanager
    def network(self, name: str, *subnets: str) -> Iterator[str]:
        """Another link, such as the one between a router and its clients."""
        network = f"{NAME}-{name}-{os.getpid()}"
        self.engine.run(
            *("docker", "network", "create", "--opt=com.docker.network.bridge.enable_ip_masquerade=false"),
            *(f"--subnet={subnet}" for subnet in subnets),
            f"--ipv6={any(':' in subnet for subnet in subnets)}",
            network,
        )
        try:
            yield network
        finally:
            self.engine.run("docker", "network", "rm", network)

    @contextmanager
    def link_cut(self, node: Container) -> Iterator[None]:
        """Pulls a node's cable: the far end of its veth goes down, and its addresses and routes stay."""
        far_end = int(node.run("cat", "/sys/class/net/eth0/iflink"))
        with self._switch() as switch:
            links = json.loads(switch.run("ip", "--json", "link"))
            port = next(link["ifname"] for link in links if link["ifindex"] == far_end)
            switch.run("ip", "link", "set", port, "down")
            try:
                yield
            finally:
                switch.run("ip", "link", "set", port, "up")

    @contextmanager
    def api_server_stopped(self) -> Iterator[None]:
        control_plane = self.nodes[0]
        manifest, aside = (
            "/etc/kubernetes/manifests/kube-apiserver.yaml",
            "/etc/kubernetes/kube-apiserver.yaml",
        )

        def answers() -> bool:
            return self.kubectl("get", "--raw=/readyz", "--request-timeout=3s", check=False) == "ok"

        def has_exited() -> bool:
            return "kube-apiserver" not in control_plane.run("ps", "-e", "-o", "comm=")

        control_plane.run("mv", manifest, aside)
        try:
            eventually(has_exited, "the API server has exited", timeout=120)
            yield
        finally:
            control_plane.run("mv", aside, manifest)
            eventually(answers, "the API server is back", timeout=180)

    @contextmanager
    def _switch(self) -> Iterator[Container]:
        """A container in the network namespace that holds the engine's bridges."""
        options = ("--detach", f"--label={OWNER_LABEL}", "--network=host", "--cap-add=NET_ADMIN")
        switch = Container(
            self.engine, self.engine.run("docker", "run", *options, self.toolbox_image).strip()
        )
        try:
            yield switch
        finally:
            self.engine.run("docker", "rm", "--force", switch.name)

    def _uses_kinds_pod_network(self) -> bool:
        return self.engine.has_pod_network and isinstance(self.pod_network, pod_networks.Routed)

    def _configuration(self) -> Manifest:
        # With one control plane there is nobody to elect, and a busy machine would lose its own lease.
        alone = {"extraArgs": {"leader-elect": "false"}}
        has_kube_proxy = not self.pod_network.replaces_kube_proxy
        wait = f"{allowed(300):.0f}s"
        patches = [
            {"kind": "ClusterConfiguration", "apiServer": {"timeoutForControlPlane": wait}},
            {"kind": "JoinConfiguration", "discovery": {"timeout": wait}},
            {"kind": "ClusterConfiguration", "controllerManager": alone, "scheduler": alone},
            {"kind": "ClusterConfiguration", "etcd": {"local": {"extraArgs": {"unsafe-no-fsync": "true"}}}},
            *self.engine.kubeadm_patches(has_kube_proxy=has_kube_proxy),
        ]
        proxy_mode = os.environ.get("MAGLEV_TEST_PROXY_MODE", "iptables")
        return {
            "apiVersion": "kind.x-k8s.io/v1alpha4",
            "kind": "Cluster",
            "nodes": [self.engine.node_settings(role) for role in _ROLES.values()],
            "networking": {
                "ipFamily": "dual",
                "podSubnet": ",".join(pod_networks.SUBNETS.values()),
                "disableDefaultCNI": not self._uses_kinds_pod_network(),
                "kubeProxyMode": proxy_mode if has_kube_proxy else "none",
            },
            "kubeadmConfigPatches": [yaml.safe_dump(patch) for patch in patches],
        }


def _import_image(node: Container, archive: Path) -> None:
    present = {
        f"blobs/{digest.replace(':', '/')}" for digest in node.run(*_CTR, "content", "list", "-q").split()
    }
    with node.spawn(*_CTR, "images", "import", "-") as importer:
        assert isinstance(importer.stdin, io.TextIOWrapper)
        with tarfile.open(archive) as whole, tarfile.open(fileobj=importer.stdin.buffer, mode="w|") as needed:
            for member in whole:
                if member.isfile() and member.name not in present:
                    needed.addfile(member, whole.extractfile(member))
        _, errors = importer.communicate(timeout=allowed(600))
    if importer.returncode != 0:
        raise CommandError(f"{node} could not import the image:\n{errors}")
