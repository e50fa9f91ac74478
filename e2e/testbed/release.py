"""Maglev on the cluster: this checkout's image and chart, installed by Helm."""

import base64
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from e2e.testbed import ROOT
from e2e.testbed.cluster import Cluster, Manifest
from e2e.testbed.progress import note
from e2e.testbed.waiting import eventually, timeout_option

NAMESPACE = "maglev-system"
CHART = ROOT / "charts/maglev"
# Nobody announces these: a test routes its client to them.
STATIC_POOL = {"name": "static", "addresses": ["203.0.113.0/25", "2001:db8:113::/120"], "autoAssign": False}
SITE = "kind"
NAME_SERVERS = ["203.0.113.53", "2001:db8:113::53"]
# Tests upgrade often and read counters from status, so both are quicker than by default.
_TEST_VALUES = {
    "agent": {"maxUnavailable": "100%"},
    "speaker": {"maxUnavailable": "100%"},
    "operator": {"statusIntervalSeconds": 2},
    "pools": [STATIC_POOL],
    "site": SITE,
}


class Release:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.image: str | None = None

    def helm(self, *arguments: str | Path, stdin: str = "") -> str:
        return self.cluster.engine.run("helm", f"--namespace={NAMESPACE}", *arguments, stdin=stdin)

    def build(self) -> None:
        self.image = self.cluster.engine.build("maglev", ROOT)

    def adopt_installed_image(self) -> None:
        image = json.loads(self.helm("get", "values", "maglev", "--output=json"))["image"]
        self.image = f"{image['repository']}:{image['tag']}"

    def install(self, values: dict[str, Any] | None = None, *, chart: Path = CHART) -> None:
        """Installs or upgrades for tests, with `values` over the test bed's own."""
        self.install_over_defaults(_merged(_TEST_VALUES, values or {}), chart=chart)

    def install_over_defaults(self, values: dict[str, Any], *, chart: Path = CHART) -> None:
        """Installs or upgrades with only the image and `values` set, and waits for the pods."""
        assert self.image, "build or adopt an image first"
        note("Copying the image to the nodes")
        self.cluster.load(self.image)
        repository, tag = self.image.split(":")
        image = {"image": {"repository": repository, "tag": tag}}
        note("Running Helm, and waiting for the pods")
        options = ("--install", "--create-namespace", "--wait", timeout_option(180), "--values=-")
        self.helm("upgrade", "maglev", chart, *options, stdin=json.dumps(_merged(image, values)))
        self.wait_for_agents()

    @contextmanager
    def changed(self, values: dict[str, Any]) -> Iterator[None]:
        """Other values, for the block."""
        try:
            self.install(values)
            yield
        finally:
            self.install()

    @contextmanager
    def operator_stopped(self) -> Iterator[None]:
        replicas = self.cluster.get(f"--namespace={NAMESPACE}", "deployment/maglev-operator")["spec"][
            "replicas"
        ]
        self.kubectl("scale", "deployment/maglev-operator", "--replicas=0")
        try:
            eventually(lambda: not self.pods("operator"), "the operator is gone")
            yield
        finally:
            self.kubectl("scale", "deployment/maglev-operator", f"--replicas={replicas}")

    @contextmanager
    def zone(self, domain: str) -> Iterator[None]:
        """A MaglevZone `lb` of this site alone, for the block."""
        spec = {"domain": domain, "sites": [{"name": SITE, "addresses": NAME_SERVERS}]}
        kind = {"apiVersion": "maglev.lb/v1alpha1", "kind": "MaglevZone"}
        self.cluster.apply(kind | {"metadata": {"name": "lb"}, "spec": spec})
        try:
            yield
        finally:
            self.cluster.kubectl("delete", "maglevzone/lb")

    def name_servers_objects(self) -> set[str]:
        kinds = "deployments,services,maglevservices,maglevbackendsets,configmaps"
        return {each for each in self.kubectl("get", kinds, "--output=name").split() if "maglev-dns" in each}

    def secret(self, name: str, key: str) -> str:
        """Waits until the Secret has that field."""
        encoded = eventually(
            lambda: self.kubectl("get", f"secret/{name}", f"--output=jsonpath={{.data.{key}}}"),
            f"the Secret {name} has {key}",
        )
        return base64.b64decode(encoded).decode()

    def uninstall(self) -> None:
        self.helm("uninstall", "maglev", "--wait", timeout_option(180))

    def pods(self, component: str) -> list[Manifest]:
        selector = f"--selector=app.kubernetes.io/component={component}"
        return list(self.cluster.get("pods", f"--namespace={NAMESPACE}", selector)["items"])

    def kubectl(self, *arguments: str, check: bool = True) -> str:
        return self.cluster.kubectl(f"--namespace={NAMESPACE}", *arguments, check=check)

    def wait_for_agents(self) -> None:
        """Helm counts a DaemonSet as ready while `maxUnavailable` of its pods are not."""
        self.kubectl("rollout", "status", "daemonset/maglev-agent", timeout_option(180))
        eventually(lambda: all(map(is_ready, self.pods("agent"))), "every agent is ready", timeout=120)

    def describe(self) -> str:
        """What someone needs to see when a test fails."""
        everything = "--selector=app.kubernetes.io/name=maglev"
        return "\n".join(
            (
                self.cluster.kubectl(
                    "get", "nodes,pods,mgs", "--all-namespaces", "--output=wide", check=False
                ),
                self.kubectl("logs", everything, "--prefix", "--tail=40", "--ignore-errors", check=False),
            )
        )


def is_ready(pod: Manifest) -> bool:
    conditions = {each["type"]: each["status"] for each in pod["status"].get("conditions", ())}
    return conditions.get("Ready") == "True" and "deletionTimestamp" not in pod["metadata"]


def _merged(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    nested = {
        key: _merged(base[key], value) for key, value in over.items() if isinstance(base.get(key), dict)
    }
    return base | over | nested
