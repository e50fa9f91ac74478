"""The operator's HTTP port, and its part in making the metrics token, under the chart's RBAC."""

import base64
import socket

import pytest

from devtools import tools
from devtools.process import run
from maglev.protocol.keys import KEYS_FIELD, KEYS_SECRET
from maglev_kube.resources import SECRETS
from maglev_operator.runtime.metrics_token import TOKEN_FIELD, TOKEN_SECRET
from tests.apiserver.harness.server import NAMESPACE, PROJECT, eventually
from tests.malformed_http import exchange, send_malformed_requests


@pytest.fixture
def secret_chart(tmp_path):
    """The chart with its Secret alone, since the rest would replace what the other tests run on."""
    for name in ("Chart.yaml", "values.yaml", "templates/_helpers.tpl", "templates/metrics-token.yaml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text((PROJECT / "charts/maglev" / name).read_text())
    return tmp_path


def test_the_token_is_made_once_and_outlasts_every_way_of_upgrading(server, client, operator, secret_chart):
    def call(tool, *arguments, stdin=""):
        options = (f"--kubeconfig={server.kubeconfig('admin')}", f"--namespace={NAMESPACE}")
        return run(tools.path(tool), *arguments, *options, stdin=stdin)

    def token():
        return client.get(SECRETS, NAMESPACE, TOKEN_SECRET).get("data", {}).get(TOKEN_FIELD)

    call("helm", "install", "maglev", secret_chart)
    first = eventually(token)
    assert len(base64.b64decode(first)) >= 32
    assert first != eventually(lambda: client.get(SECRETS, NAMESPACE, KEYS_SECRET))["data"][KEYS_FIELD]

    manifest = call("helm", "template", "maglev", secret_chart)
    call("kubectl", "replace", "--filename=-", stdin=manifest)
    assert eventually(token) == first

    # With no operator to put it back.
    assert operator.stop() == 0
    call("helm", "upgrade", "maglev", secret_chart)
    for mode in ("--server-side=false", "--server-side"):
        call("kubectl", "apply", mode, "--filename=-", stdin=manifest)
    assert token() == first
    call("helm", "uninstall", "maglev")


def test_the_operator_tells_nothing_without_the_token_and_only_counts_malformed_requests(operator, tenant):
    def connect():
        return socket.create_connection(("127.0.0.1", operator.port))

    def get(path):
        return exchange(connect(), f"GET {path} HTTP/1.0\r\n\r\n".encode()).partition(b"\r\n\r\n")[2]

    tenant.serve(1)
    eventually(lambda: tenant.name in operator.get("/metrics"))
    assert get("/metrics") == b"this needs the metrics token\n"
    assert get("/healthz") == get("/readyz") == b"ok\n"

    before = operator.metric("maglev_operator_malformed_requests_total")
    sent = send_malformed_requests(connect)
    assert operator.metric("maglev_operator_malformed_requests_total") == before + sent
