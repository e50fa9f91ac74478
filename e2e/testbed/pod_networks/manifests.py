"""Installs a pod network from its makers' files, whose paths and images the environment names."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from e2e.testbed import UnavailableError
from e2e.testbed.hosts import Container
from e2e.testbed.waiting import timeout_option

if TYPE_CHECKING:
    from e2e.testbed.cluster import Cluster, Manifest


def path_in(variable: str) -> Path:
    if not os.environ.get(variable):
        raise UnavailableError(f"Set {variable}: see docs/development.md.")
    return Path(os.environ[variable])


def parse(text: str) -> list["Manifest"]:
    return list(filter(None, yaml.load_all(text, yaml.CSafeLoader)))


def render(cluster: "Cluster", chart: Path, values: dict[str, Any]) -> list["Manifest"]:
    command = ("helm", "template", chart.name, chart, "--namespace=kube-system", "--values=-")
    return parse(cluster.engine.run(*command, stdin=json.dumps(values)))


def find(manifests: list["Manifest"], kind: str, name: str) -> "Manifest":
    return next(each for each in manifests if (each["kind"], each["metadata"]["name"]) == (kind, name))


def containers_of(workload: "Manifest") -> Iterator["Manifest"]:
    pod = workload["spec"]["template"]["spec"]
    for kind in ("initContainers", "containers"):
        yield from pod.get(kind) or ()


def apply(cluster: "Cluster", manifests: list["Manifest"]) -> None:
    for node in cluster.nodes:
        _require_own_cgroup(node)
        link = f"mkdir -p /opt/cni && ln -s {cluster.engine.cni_directory} /opt/cni/bin"
        node.run("sh", "-c", f"test -e /opt/cni/bin || {{ {link}; }}")
    for each in manifests:
        if each["kind"] in ("DaemonSet", "Deployment"):
            _choose_images(cluster, each)
    listing = json.dumps({"apiVersion": "v1", "kind": "List", "items": manifests})
    # Charts write nulls, which only kubectl minds.
    options = ("--server-side", "--force-conflicts", "--validate=false")
    cluster.kubectl("apply", *options, "--filename=-", stdin=listing)


def wait_for(cluster: "Cluster", daemons: str) -> None:
    cluster.kubectl(
        "rollout", "status", "--namespace=kube-system", f"daemonset/{daemons}", timeout_option(500)
    )


def chosen_images() -> dict[str, str]:
    """MAGLEV_TEST_IMAGES has words like REPOSITORY=IMAGE. The nodes pull what it leaves out."""
    return dict(word.split("=") for word in os.environ.get("MAGLEV_TEST_IMAGES", "").split())


def _choose_images(cluster: "Cluster", workload: "Manifest") -> None:
    for container in containers_of(workload):
        if image := chosen_images().get(container["image"].partition("@")[0].rsplit(":", 1)[0]):
            cluster.load(image)
            container.update(image=image, imagePullPolicy="Never")


def _require_own_cgroup(node: Container) -> None:
    """Cilium and Calico attach programs to the top of cgroup v2, which then see every socket below it."""
    # The machine's own top has no type. A process outside the node is listed as 0.
    script = """
        top=$(mktemp -d) && mount -t cgroup2 none "$top"
        test -e "$top/cgroup.type" && ! find "$top" -name cgroup.procs -exec cat {} + | grep -qx 0 && echo own
    """
    if node.run("unshare", "--mount", "sh", "-c", script, check=False).strip() != "own":
        raise UnavailableError(f"{node} has no cgroup v2 of its own, so its pod network would reach others.")
