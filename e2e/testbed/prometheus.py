"""A real Prometheus beside the cluster, set up from the chart's monitors as its operator would."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import yaml

from devtools import tools
from e2e.testbed.cluster import Manifest
from e2e.testbed.hosts import Client
from e2e.testbed.release import CHART, Release
from e2e.testbed.waiting import eventually

DASHBOARD = json.loads((CHART / "files/dashboard.json").read_text())
# Begins the names of the jobs that scrape with no token.
NO_TOKEN = "no-token"
_ADDRESS = "127.0.0.1:9090"
_RELABELING_FIELDS = {"sourceLabels": "source_labels", "targetLabel": "target_label"}


class Prometheus:
    def __init__(self, host: Client) -> None:
        self.host = host

    @classmethod
    @contextmanager
    def watching(
        cls, release: Release, site: str = "", *, also_without_token: bool = False
    ) -> Iterator["Prometheus"]:
        values = f"--set=monitoring.podMonitors=true,monitoring.alerts=true,site={site}"
        rendered = release.helm("template", "maglev", CHART, values, "--show-only=templates/monitoring.yaml")
        *monitors, rules = filter(None, yaml.safe_load_all(rendered))
        with release.cluster.host("prometheus") as host:
            jobs = [_scrape_config(monitor, release, host) for monitor in monitors]
            configuration = {
                "global": {"scrape_interval": "2s", "evaluation_interval": "2s"},
                "rule_files": ["rules.yaml"],
                "scrape_configs": [*jobs, *map(_without_token, jobs if also_without_token else ())],
            }
            host.run("tee", "/tmp/rules.yaml", stdin=yaml.safe_dump(rules["spec"]))
            host.run("tee", "/tmp/prometheus.yaml", stdin=yaml.safe_dump(configuration))
            host.engine.run(
                "docker", "cp", tools.path("prometheus").resolve(), f"{host.name}:/tmp/prometheus"
            )
            # It ends with its container.
            host.engine.run(
                *(
                    "docker",
                    "exec",
                    "--detach",
                    host.name,
                    "/tmp/prometheus",
                    "--config.file=/tmp/prometheus.yaml",
                ),
                *("--storage.tsdb.path=/tmp/data", f"--web.listen-address={_ADDRESS}"),
            )
            eventually(
                lambda: host.run("curl", "-sS", "--fail", f"{_ADDRESS}/-/ready"), "Prometheus is ready"
            )
            yield cls(host)

    def ask(self, endpoint: str, **parameters: str) -> Any:
        options = [
            word for name, value in parameters.items() for word in ("--data-urlencode", f"{name}={value}")
        ]
        answer = json.loads(self.host.run("curl", "-sS", "--get", *options, f"{_ADDRESS}/api/v1/{endpoint}"))
        assert answer["status"] == "success", (parameters, answer)
        return answer["data"]

    def query(self, expression: str) -> list[tuple[dict[str, str], float]]:
        return [
            (each["metric"], float(each["value"][1]))
            for each in self.ask("query", query=expression)["result"]
        ]

    def assert_panels_have_data(self, namespace: str, is_chosen: Callable[[str], bool]) -> None:
        targets = [
            each
            for panel in DASHBOARD["panels"]
            for each in panel.get("targets", ())
            if is_chosen(each["expr"])
        ]
        assert targets
        for target in targets:
            query = filled_in(target["expr"], namespace)
            series = eventually(partial(self.query, query), f"{query} has data")
            assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= series[0][0].keys(), query


def filled_in(query: str, namespace: str) -> str:
    values = {"__rate_interval": "5m", "namespace": namespace, "service": ".*", "node": ".*"}
    return re.sub(r"\$(\w+)", lambda variable: values[variable[1]], query)


def _without_token(job: Manifest) -> Manifest:
    return {"job_name": f"{NO_TOKEN}/{job['job_name']}", "static_configs": job["static_configs"]}


def _scrape_config(monitor: Manifest, release: Release, host: Client) -> Manifest:
    """Also routes the host to each pod that it is to scrape."""
    [endpoint] = monitor["spec"]["podMetricsEndpoints"]
    selector = ",".join(map("=".join, monitor["spec"]["selector"]["matchLabels"].items()))
    namespace = f"--namespace={monitor['metadata']['namespace']}"
    targets = []
    for pod in release.cluster.get("pods", namespace, f"--selector={selector}")["items"]:
        if "deletionTimestamp" in pod["metadata"]:
            continue
        spec, address = pod["spec"], pod["status"]["podIP"]
        [port] = [
            each["containerPort"]
            for each in spec["containers"][0]["ports"]
            if each["name"] == endpoint["port"]
        ]
        if not spec.get("hostNetwork"):
            host.route(address, [release.cluster.node(spec["nodeName"])])
        labels = {"pod": pod["metadata"]["name"], "__meta_kubernetes_pod_node_name": spec["nodeName"]}
        targets.append({"targets": [f"{address}:{port}"], "labels": labels})
    authorization = endpoint["authorization"]
    token = release.secret(**authorization["credentials"])
    return {
        "authorization": {"type": authorization["type"], "credentials": token},
        "job_name": f"{monitor['metadata']['namespace']}/{monitor['metadata']['name']}",
        "static_configs": targets,
        "relabel_configs": [
            {_RELABELING_FIELDS.get(field, field): value for field, value in each.items()}
            for each in endpoint["relabelings"]
        ],
    }
