"""A real Prometheus scrapes the pods, evaluates the alerts, and answers the dashboard's queries."""

import re

import pytest

from devtools import tools
from e2e.testbed import ROOT
from e2e.testbed.prometheus import DASHBOARD, NO_TOKEN, Prometheus, filled_in
from e2e.testbed.release import CHART, is_ready
from e2e.testbed.waiting import eventually


@pytest.fixture(scope="module")
def prometheus(release):
    with Prometheus.watching(release, also_without_token=True) as prometheus:
        pods = len(list(filter(is_ready, (*release.pods("agent"), *release.pods("operator")))))
        # After an installation, the kubelet takes up to a minute or two to give the pods the token.
        eventually(lambda: len(prometheus.query("up == 1")) == pods, "every pod is scraped", timeout=150)
        yield prometheus


def targets(prometheus, *, with_token):
    active = prometheus.ask("targets")["activeTargets"]
    return [each for each in active if each["scrapePool"].startswith(NO_TOKEN) != with_token]


def test_prometheus_scrapes_with_the_monitors_token_and_is_refused_without(prometheus):
    def outcomes(with_token):
        found = targets(prometheus, with_token=with_token)
        return {each["scrapeUrl"]: (each["health"], each["lastError"]) for each in found}

    admitted = outcomes(with_token=True)
    assert set(admitted.values()) == {("up", "")}
    refused = dict.fromkeys(admitted, ("down", "server returned HTTP status 401 Unauthorized"))
    eventually(lambda: outcomes(with_token=False) == refused, "every pod refuses a scrape with no token")


@pytest.fixture
def unanswered_peer(cluster, client):
    """A host that runs no BGP, so that each node has a session to show."""
    spec = {"address": client.address(), "asn": 64500, "localASN": 64501}
    cluster.apply(
        {
            "apiVersion": "maglev.lb/v1alpha1",
            "kind": "MaglevBGPPeer",
            "metadata": {"name": "silent"},
            "spec": spec,
        }
    )
    yield
    cluster.kubectl("delete", "maglevbgppeer", "silent")


def test_every_dashboard_query_has_data_and_the_alerts_see_real_faults(
    prometheus, cluster, tenant, client, vip, unanswered_peer
):
    tenant.maglev_service("empty", ports=[{"port": 80}])
    counted = f'sum(maglev_agent_connections_total{{service_namespace="{tenant.namespace}"}})'
    eventually(lambda: prometheus.query(counted) == [({}, 0)], "the service is scraped before its traffic")
    assert client.requests(vip, 300).pods.total() == 300
    client.echo(vip, 3, port=81, timeout=0.5)
    eventually(lambda: prometheus.query(counted) == [({}, 300)], "Prometheus has counted the connections")

    # test_zones.py has the name server's.
    prometheus.assert_panels_have_data(tenant.namespace, lambda query: "maglev_dns_" not in query)

    choices = {}
    for variable in DASHBOARD["templating"]["list"][1:]:
        selector, label = re.fullmatch(
            r"label_values\((.*), (\w+)\)", filled_in(variable["query"], tenant.namespace)
        ).groups()
        choices[variable["name"]] = {labels[label] for labels, _ in prometheus.query(selector)}
    assert choices["service"] == {"web", "empty"}
    assert choices["node"] == {node.name for node in cluster.nodes}
    assert tenant.namespace in choices["namespace"]

    def summaries():
        return {alert["annotations"]["summary"] for alert in prometheus.ask("alerts")["alerts"]}

    faults = {
        f"{tenant.namespace}/empty has no active backend.",
        f"The BGP session of {cluster.nodes[0].name} with silent is down.",
    }
    eventually(lambda: faults <= summaries(), "both faults have a pending alert")
    assert not [summary for summary in summaries() if f"{tenant.namespace}/web has" in summary]
    assert {rule["health"] for group in prometheus.ask("rules")["groups"] for rule in group["rules"]} == {
        "ok"
    }


def test_the_pods_export_what_the_alerts_and_the_manual_name_and_promtool_approves(prometheus, release):
    token = release.secret("maglev-metrics", "token")
    exported = set()
    for target in targets(prometheus, with_token=True):
        text = prometheus.host.run("curl", "-sS", "--oauth2-bearer", token, target["scrapeUrl"])
        exported |= set(re.findall(r"^# TYPE (\w+)", text, re.MULTILINE))
        prometheus.host.engine.run(tools.path("promtool"), "check", "metrics", stdin=text)

    written = (CHART / "files/alerts.yaml").read_text() + (ROOT / "docs/metrics.md").read_text()
    named = set(re.findall(r"\bmaglev_(?:agent|operator)_\w+", written))
    assert len(named) > 30
    assert named - exported == set()
