"""The metrics that the programs export, and those that a text names."""

import re
from types import SimpleNamespace

from prometheus_client import generate_latest

import maglev_operator.main  # noqa: F401 (its modules register their metrics)
from maglev.protocol.sites import NameServerStatus
from maglev_agent.host.firewall import Firewall
from maglev_agent.report.metrics import Metrics
from maglev_agent.report.node import UnloadedReporter
from maglev_dns.metrics import page


def exported_metrics():
    """An idle program's page declares all of its metrics."""
    firewall = Firewall()
    reporter = UnloadedReporter("a", SimpleNamespace(problems=list), firewall)
    agent = Metrics(lambda: reporter, SimpleNamespace(stale_seconds=0), firewall, {})
    pages = agent.render() + generate_latest() + page(NameServerStatus(zones={}), [], {})
    return set(re.findall(r"^# TYPE (maglev_\w+)", pages.decode(), re.MULTILINE))


def metrics_named_in(text):
    names = re.findall(r"\bmaglev_(?:agent|operator|dns)_\w+", text)
    return {name.removesuffix("_bucket") for name in names}
