"""The chart's monitors, alerts and dashboard. e2e/test_monitoring.py runs them against real pods."""

import json
from pathlib import Path

import pytest
import yaml

from devtools import tools
from devtools.process import CommandError, run
from maglev_operator.runtime.metrics_token import TOKEN_SECRET
from tests.packaging.metrics import exported_metrics, metrics_named_in
from tests.packaging.test_chart import CHART, ROOT, pods, render, settings

EVERYTHING = {"podMonitors": True, "alerts": True, "dashboard": True}
ALERT_TESTS = Path(__file__).with_name("alerts_test.yaml")


def alerts_in(spec):
    return {rule["alert"]: rule for group in spec["groups"] for rule in group["rules"]}


@pytest.fixture(scope="module")
def objects():
    return render(monitoring=EVERYTHING | {"labels": {"release": "prometheus"}})


def test_by_default_nothing_needs_the_prometheus_operator():
    assert not {kind for kind, _ in render()} & {"PodMonitor", "PrometheusRule"}


@pytest.mark.parametrize("name", ["maglev-operator", "maglev-agent"])
def test_a_monitor_selects_just_its_pods_at_a_port_that_they_have(objects, name):
    monitor = objects["PodMonitor", name]
    wanted = monitor["spec"]["selector"]["matchLabels"].items()
    selected = {key: pod for key, pod in pods(objects).items() if wanted <= pod["metadata"]["labels"].items()}
    ports = [port["name"] for port in selected[name]["spec"]["containers"][0]["ports"]]

    assert list(selected) == [name]
    assert monitor["spec"]["podMetricsEndpoints"][0]["port"] in ports
    assert monitor["metadata"]["labels"]["release"] == "prometheus"


@pytest.mark.parametrize(("given", "secret"), [("", "maglev-metrics"), ("123", "123")])
def test_each_monitor_sends_the_token_that_its_pods_mount(given, secret):
    objects = render(site="fra", monitoring={"podMonitors": True, "tokenSecret": given})

    assert {name for kind, name in objects if kind == "Secret"} == (set() if given else {TOKEN_SECRET})
    for name in ("maglev-operator", "maglev-agent", "maglev-dns"):
        [endpoint] = objects["PodMonitor", name]["spec"]["podMetricsEndpoints"]
        pod = pods(objects)[name]["spec"]
        [volume] = (each for each in pod["volumes"] if "secret" in each)
        [mount] = (each for each in pod["containers"][0]["volumeMounts"] if each["name"] == volume["name"])
        [item] = volume["secret"]["items"]

        assert endpoint["authorization"]["credentials"] == {"name": secret, "key": item["key"]}
        assert (volume["secret"]["secretName"], volume["secret"]["optional"]) == (secret, True)
        assert Path(mount["mountPath"], item["path"]) == settings(objects, name).metrics_token_file


def test_promtool_finds_that_each_alert_fires_when_it_should(objects, tmp_path):
    spec = yaml.safe_load(yaml.safe_dump(objects["PrometheusRule", "maglev-alerts"]["spec"]))
    for rule in alerts_in(spec).values():
        # It is plain text, which the tests would only repeat.
        assert "{{" not in rule["annotations"].pop("description")
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(spec))
    (tmp_path / "test.yaml").write_text(ALERT_TESTS.read_text())

    assert "SUCCESS" in run(tools.path("promtool"), "test", "rules", tmp_path / "test.yaml")
    cases = [
        case for test in yaml.safe_load(ALERT_TESTS.read_text())["tests"] for case in test["alert_rule_test"]
    ]
    assert {case["alertname"] for case in cases if case.get("exp_alerts")} == alerts_in(spec).keys()


def test_the_manual_lists_every_alert(objects):
    manual = (ROOT / "docs/metrics.md").read_text()
    assert [
        name for name in alerts_in(objects["PrometheusRule", "maglev-alerts"]["spec"]) if name not in manual
    ] == []


def test_the_manual_lists_every_metric_and_the_alerts_and_the_dashboard_use_no_other():
    exported = {name for name in exported_metrics() if not name.endswith("_created")}
    assert metrics_named_in((ROOT / "docs/metrics.md").read_text()) == exported
    for name in ("alerts.yaml", "dashboard.json"):
        assert metrics_named_in((CHART / "files" / name).read_text()) - exported == set()


def test_an_alert_can_be_left_out_by_its_name(objects):
    fewer = render(monitoring=EVERYTHING | {"disabledAlerts": ["MaglevImbalance"]})
    before, after = (alerts_in(each["PrometheusRule", "maglev-alerts"]["spec"]) for each in (objects, fewer))
    assert before.keys() - after.keys() == {"MaglevImbalance"}
    with pytest.raises(CommandError, match="there is no alert MaglevImbalanced"):
        render(monitoring=EVERYTHING | {"disabledAlerts": ["MaglevImbalanced"]})


def test_the_dashboard_reaches_grafanas_sidecar_unchanged(objects):
    config_map = objects["ConfigMap", "maglev-dashboard"]
    assert config_map["metadata"]["labels"]["grafana_dashboard"] == "1"
    assert json.loads(config_map["data"]["maglev.json"]) == json.loads(
        (CHART / "files/dashboard.json").read_text()
    )
