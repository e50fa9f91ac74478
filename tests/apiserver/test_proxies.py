"""The `maglev` command takes a proxy when kubectl does. The real kubectl is the judge."""

import asyncio
import json
import os
import socket

import pytest

from devtools import tools
from devtools.process import run
from maglev_cli.live.target import ClusterChoice
from maglev_cli.output import CommandError
from maglev_kube.api import Api
from tests.apiserver.harness.proxies import Proxy

# No proxy from the environment is used for a loopback address. This is none, yet Linux takes it for one.
HOST = "0.0.0.0"


@pytest.fixture
def proxy(server):
    made = Proxy(server.port)
    yield made
    made.close()


@pytest.fixture
def dead():
    """An address of ours where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def configure(server, proxy, dead, tmp_path, monkeypatch):
    """Keys that end in _PROXY are variables, and the others are fields of the kubeconfig's cluster."""

    def write(settings):
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        config = json.loads(server.kubeconfig("admin").read_text())
        cluster = config["clusters"][0]["cluster"]
        cluster |= {"server": f"https://{HOST}:{server.port}", "tls-server-name": "kubernetes"}
        for name, text in settings.items():
            value = text.format(proxy=f"127.0.0.1:{proxy.port}", dead=dead, port=server.port)
            if name.lower().endswith("_proxy"):
                monkeypatch.setenv(name, value)
            else:
                cluster[name] = value
        (tmp_path / "config").write_text(json.dumps(config))
        monkeypatch.setenv("KUBECONFIG", str(tmp_path / "config"))

    return write


def as_the_command():
    return ClusterChoice(None, None, None, "").run(lambda cluster: cluster.api.request("GET", "/healthz"))


@pytest.mark.parametrize(
    ("settings", "is_used"),
    [
        ({"proxy-url": "http://{proxy}", "NO_PROXY": "*"}, True),
        ({"proxy-url": "http://{proxy}", "server": "https://127.0.0.1:{port}"}, True),
        ({"proxy-url": "socks5://{proxy}", "HTTPS_PROXY": "http://{dead}"}, True),
        ({"proxy-url": "socks5://{proxy}", "server": "https://localhost:{port}"}, True),
        ({"HTTPS_PROXY": "http://{proxy}", "https_proxy": "http://{dead}"}, True),
        ({"https_proxy": "{proxy}", "NO_PROXY": f"{HOST}:1,example.com"}, True),
        ({"HTTPS_PROXY": "http://{proxy}", "no_proxy": "example.com, 0.0.0.0/8"}, False),
        ({"HTTPS_PROXY": "http://{proxy}", "server": "https://127.0.0.1:{port}"}, False),
        ({"HTTP_PROXY": "http://{proxy}", "ALL_PROXY": "http://{proxy}"}, False),
    ],
)
def test_the_command_chooses_as_kubectl_does(configure, proxy, settings, is_used):
    configure(settings)
    assert run(tools.path("kubectl"), "get", "--raw=/healthz") == "ok"
    by_kubectl, proxy.asked_for = set(proxy.asked_for), []

    assert as_the_command() == b"ok"
    assert set(proxy.asked_for) == by_kubectl and bool(by_kubectl) == is_used


@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_a_proxy_gets_its_own_password_which_no_error_shows(configure, proxy, scheme):
    proxy.login = "me:p@ss"
    configure({"proxy-url": scheme + "://me:p%40ss@{proxy}"})
    assert as_the_command() == b"ok"
    assert proxy.asked_for and b"Bearer" not in proxy.heard

    configure({"proxy-url": scheme + "://me:hunter2@{proxy}"})
    with pytest.raises(CommandError, match=r"the proxy.*(Authentication|password)") as refusal:
        as_the_command()
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("url", ["http://{dead}", "socks5://{dead}", "ftp://{proxy}", "http://{dead}x"])
def test_a_proxy_that_cannot_be_used_is_named_and_not_bypassed(configure, url):
    configure({"proxy-url": url})
    with pytest.raises(CommandError, match="the proxy"):
        as_the_command()


@pytest.mark.parametrize("scheme", ["http", "socks5"])
def test_the_servers_name_is_checked_behind_a_proxy_too(configure, scheme):
    configure({"proxy-url": scheme + "://{proxy}", "tls-server-name": "another"})
    with pytest.raises(CommandError, match="not valid for 'another'"):
        as_the_command()


def test_asking_an_agent_goes_through_the_proxy_too(configure, proxy):
    configure({"proxy-url": "socks5://{proxy}"})
    with pytest.raises(CommandError, match="HTTP 404"):
        ClusterChoice(None, None, None, "").run(
            lambda it: it.api.execute("default", "absent", "agent", ["true"])
        )
    assert proxy.asked_for


def test_the_operator_and_the_agents_take_no_proxy(configure, proxy):
    async def ask():
        async with Api() as api:
            return await api.request("GET", "/healthz")

    configure({"HTTPS_PROXY": "http://{proxy}"})
    assert (asyncio.run(ask()), proxy.heard) == (b"ok", b"")
