"""The `maglev` command is the user that kubectl is, or fails where it does. The real kubectl is the judge."""

import base64
import http.server
import json
import os
import pty
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from devtools import tools
from maglev_cli.live.target import ClusterChoice
from maglev_cli.output import CommandError

REVIEWS = "/apis/authentication.k8s.io/v1/selfsubjectreviews"
EXEC_V1 = "client.authentication.k8s.io/v1"
PLUGIN = """#!/bin/sh
echo "$KUBERNETES_EXEC_INFO" >> "$HOME/runs"
if [ -n "$PROMPT" ]; then echo "$PROMPT" >&2; read -r answer; [ "$answer" = sesame ] || exit 3; fi
cat "$1"
"""


class Home:
    """A home directory, with a kubeconfig's parts. The working directory is another."""

    def __init__(self, server, path):
        self.path = path
        self.cluster = json.loads(server.kubeconfig("admin").read_text())["clusters"][0]["cluster"]
        self.admin, self.editor = (
            json.loads(server.kubeconfig(user).read_text())["users"][0]["user"]["token"]
            for user in ("admin", "editor")
        )
        self.certificate, self.key = (
            Path(shutil.copy(server.client_certificate.with_suffix(suffix), path)).read_text()
            for suffix in (".crt", ".key")
        )
        (path / "token").write_text(f"{self.editor}\n")
        (path / "plugin").write_text(PLUGIN)
        (path / "plugin").chmod(0o755)

    def write(self, user, cluster=(), file="config", name="c", **fields):
        config = {
            "clusters": [{"name": name, "cluster": self.cluster | dict(cluster)}],
            "users": [{"name": name, "user": user}],
            "contexts": [{"name": name, "context": {"cluster": name, "user": name, "namespace": name}}],
            "current-context": name,
        }
        (self.path / file).parent.mkdir(exist_ok=True)
        (self.path / file).write_text(json.dumps(config | fields))
        return str(self.path / file)

    def plugin(self, status=None, **fields):
        status = {"token": self.editor} if status is None else status
        answer = {"apiVersion": EXEC_V1, "kind": "ExecCredential", "status": status}
        (self.path / "answer").write_text(json.dumps(answer))
        usual = {"apiVersion": EXEC_V1, "command": "./plugin", "interactiveMode": "IfAvailable"}
        return {"exec": usual | {"args": [str(self.path / "answer")]} | fields}

    def runs(self):
        """What the plug-in was told, each time that it ran."""
        return [json.loads(line) for line in (self.path / "runs").read_text().splitlines() if line]


@pytest.fixture
def home(server, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "config"))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    # Where kubectl goes if it finds no cluster in the files.
    monkeypatch.setenv("KUBERNETES_MASTER", f"http://127.0.0.1:{server.port}")
    return Home(server, tmp_path)


@pytest.fixture(scope="module")
def kubectl():
    program = tools.path("kubectl")
    return lambda *words: subprocess.run(
        [program, *words], stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60
    )


def as_the_command(work, kubeconfig=None):
    return ClusterChoice(kubeconfig, None, None, "").run(work)


async def whoami(cluster):
    return user_in(await cluster.api.request("POST", REVIEWS, body=b"{}"))


def user_in(review):
    return json.loads(review)["status"]["userInfo"]


def encoded(text):
    return base64.b64encode(text.encode()).decode()


def certified(home):
    return {"clientCertificateData": home.certificate, "clientKeyData": home.key}


FILES = {"client-certificate": "client.crt", "client-key": "client.key"}
EXTRA = {"scopes": ["a", "b"], "example.org/Odd key%": ["c"]}
USERS = {
    "as": ("jo", lambda home: {"token": home.admin, "as": "jo"}),
    "as, in full": (
        "jö",
        lambda home: {
            "token": home.admin,
            "as": "jö",
            "as-uid": "7",
            "as-groups": ["x", "y"],
            "as-user-extra": EXTRA,
        },
    ),
    "token file": ("editor", lambda home: {"tokenFile": "token"}),
    "token file before token": ("editor", lambda home: {"tokenFile": "token", "token": home.admin}),
    "token for want of the file": ("admin", lambda home: {"tokenFile": "absent", "token": home.admin}),
    "empty fields": ("certified", lambda home: FILES | {"client-key-data": "", "token": "", "exec": None}),
    "certificate as data": (
        "certified",
        lambda home: {
            "client-certificate-data": encoded(home.certificate),
            "client-key-data": encoded(home.key),
        },
    ),
    "plug-in": ("editor", lambda home: home.plugin(env=None)),
    "plug-in with a certificate": ("certified", lambda home: home.plugin(certified(home))),
    "plug-in with both": ("certified", lambda home: home.plugin(certified(home) | {"token": home.admin})),
    "token before plug-in": ("admin", lambda home: home.plugin() | {"token": home.admin}),
    "certificate before plug-in": ("certified", lambda home: home.plugin(command="absent") | FILES),
    "plug-in and as": ("jo", lambda home: home.plugin({"token": home.admin}) | {"as": "jo"}),
}
UNUSABLE = {
    "cannot impersonate": lambda home: {"token": home.editor, "as": "jo"},
    "need `as`": lambda home: {"token": home.admin, "as-groups": ["x"]},
    "absent-plugin.*Install it so": lambda home: home.plugin(
        command="absent-plugin", installHint="Install it so"
    ),
    "failed with status 1": lambda home: home.plugin(args=["absent"]),
    "no ExecCredential": lambda home: home.plugin(args=[str(home.path / "token")]),
    "neither a token nor": lambda home: home.plugin({}),
    "needs a terminal": lambda home: home.plugin(interactiveMode="Always"),
    "v1beta1": lambda home: home.plugin(apiVersion=f"{EXEC_V1}beta1"),
    "absent-token": lambda home: {"tokenFile": "absent-token"},
    "auth-provider azure": lambda home: {"auth-provider": {"name": "azure"}},
    "no credentials": lambda home: {},
    "client-key": lambda home: {"client-certificate": "client.crt"},
}


@pytest.mark.parametrize("case", USERS)
def test_the_command_is_the_user_that_kubectl_is(home, kubectl, case):
    name, user = USERS[case]
    home.write(user(home))
    expected = user_in(kubectl("auth", "whoami", "-o", "json").stdout)
    assert expected["username"] == name
    assert as_the_command(whoami) == expected


@pytest.mark.parametrize("cause", UNUSABLE)
def test_the_command_fails_where_kubectl_does_and_says_why(home, kubectl, cause):
    home.write(UNUSABLE[cause](home))
    assert kubectl("get", "--raw=/healthz").returncode
    with pytest.raises(CommandError, match=cause) as refusal:
        as_the_command(lambda cluster: cluster.api.request("GET", "/healthz"))
    assert home.editor not in str(refusal.value)


def test_an_authority_is_not_ignored_for_insecure(home, kubectl):
    home.write({"token": home.admin}, {"insecure-skip-tls-verify": True})
    assert kubectl("auth", "whoami").returncode
    with pytest.raises(CommandError, match="insecure-skip-tls-verify"):
        as_the_command(whoami)
    home.write({"token": home.admin}, {"insecure-skip-tls-verify": True, "certificate-authority": None})
    assert as_the_command(whoami) == user_in(kubectl("auth", "whoami", "-o", "json").stdout)


@pytest.mark.parametrize(
    ("variable", "name", "namespace"),
    [
        ("", "editor", "usual"),
        ("{first}:{second}", "admin", "first"),
        (":{absent}:{empty}:{undecided}:{second}:{first}:", "editor", "second"),
        ("{sub}:{user}", "certified", "split"),
    ],
)
def test_files_are_found_and_merged_as_by_kubectl(home, kubectl, monkeypatch, variable, name, namespace):
    home.write({"token": home.editor}, file=".kube/config", name="usual")
    (home.path / "empty").touch()
    files = {
        "first": home.write({"token": home.admin}, file="first", name="first"),
        "second": home.write({"token": home.editor}, file="second", name="second"),
        "undecided": home.write({}, file="undecided", **{"current-context": ""}),
        "sub": home.write({}, file="sub/config", name="split", users=None),
        "user": home.write(FILES, file="user", name="split", clusters=None),
        "empty": home.path / "empty",
        "absent": home.path / "absent",
    }
    monkeypatch.setenv("KUBECONFIG", variable.format(**files))
    assert user_in(kubectl("auth", "whoami", "-o", "json").stdout)["username"] == name
    assert kubectl("config", "view", "--minify", "-o", "jsonpath={..namespace}").stdout == namespace

    async def place(cluster):
        return (await whoami(cluster))["username"], cluster.namespace

    assert as_the_command(place) == (name, namespace)


def test_in_a_pod_a_kubeconfig_comes_before_the_service_account(home, monkeypatch, server):
    home.write({"token": home.editor}, file=".kube/config")
    monkeypatch.delenv("KUBECONFIG")
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", server.address)
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(server.port))
    assert as_the_command(whoami)["username"] == "editor"


def test_the_option_names_one_file_which_must_exist(home, kubectl):
    home.write({"token": home.admin})
    assert as_the_command(whoami, home.write({"token": home.editor}, file="a:b"))["username"] == "editor"
    assert kubectl("auth", "whoami", "--kubeconfig=absent").returncode
    with pytest.raises(CommandError, match=r"No such file.*absent"):
        as_the_command(whoami, "absent")


def test_a_plugin_is_told_what_kubectl_tells_it(home, kubectl):
    extension = {"name": "client.authentication.k8s.io/exec", "extension": {"audience": "x"}}
    home.write(
        home.plugin(provideClusterInfo=True), {"tls-server-name": "kubernetes", "extensions": [extension]}
    )
    kubectl("auth", "whoami")
    as_the_command(whoami)
    by_kubectl, by_us = home.runs()
    assert by_us == by_kubectl


@pytest.mark.parametrize(
    ("expiry", "user"), [("2000-01-01T00:00:00Z", "admin"), ("2999-01-01T00:00:00Z", "certified")]
)
def test_a_plugin_runs_again_once_its_credentials_have_expired(home, expiry, user):
    home.write(home.plugin(certified(home) | {"expirationTimestamp": expiry}))

    async def twice(cluster):
        first = await whoami(cluster)
        home.plugin({"token": home.admin})
        # Any credentials are kept for a second.
        time.sleep(1)
        return [first["username"], (await whoami(cluster))["username"]]

    assert as_the_command(twice) == ["certified", user]


def test_a_plugin_can_prompt_while_the_output_is_piped(home):
    home.write(home.plugin({"token": home.admin}, env=[{"name": "PROMPT", "value": "Password?"}]))
    keyboard, terminal = pty.openpty()
    try:
        for command in (
            [tools.path("kubectl"), "get", "--raw=/healthz"],
            [Path(sys.executable).with_name("maglev"), "status"],
        ):
            os.write(keyboard, b"sesame\n")
            result = subprocess.run(command, stdin=terminal, capture_output=True, text=True, timeout=60)
            assert result.returncode == 0 and "Password?" in result.stderr
            assert home.runs()[-1]["spec"]["interactive"]
    finally:
        os.close(keyboard)
        os.close(terminal)


@pytest.fixture
def plain_server():
    """Without TLS. It gives the answers in `script`, and then 200."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            made.heard.append(self.headers)
            status, retry_after = made.script.pop(0) if made.script else (200, None)
            self.send_response(status)
            if retry_after:
                self.send_header("Retry-After", retry_after)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as made:
        made.heard, made.script = [], []
        threading.Thread(target=made.serve_forever, args=(0.01,), daemon=True).start()
        yield made
        made.shutdown()


def succeeds():
    try:
        return as_the_command(lambda cluster: cluster.api.request("GET", "/healthz")) == b""
    except CommandError:
        return False


@pytest.mark.parametrize(
    ("script", "requests"),
    [
        ([(429, "1"), (503, "0")], 3),
        ([(429, "0")] * 20, 11),
        ([(429, None)], 1),
        ([(429, "soon")], 1),
        ([(403, "0")], 1),
    ],
)
def test_a_busy_server_is_asked_again_as_often_as_by_kubectl(home, kubectl, plain_server, script, requests):
    home.write({}, {"server": f"http://127.0.0.1:{plain_server.server_port}"})
    for client in (lambda: not kubectl("get", "--raw=/healthz").returncode, succeeds):
        plain_server.heard, plain_server.script = [], list(script)
        assert (client(), len(plain_server.heard)) == (requests > len(script), requests)


@pytest.mark.parametrize("scheme", ["http://", ""])
def test_no_credential_is_sent_without_tls(home, kubectl, plain_server, scheme):
    server = {"server": f"{scheme}127.0.0.1:{plain_server.server_port}", "certificate-authority": None}
    home.write({"token": home.admin, "as": "jo"}, server)
    kubectl("get", "--raw=/healthz")
    assert succeeds()
    assert [(each["Authorization"], each["Impersonate-User"]) for each in plain_server.heard] == [
        (None, "jo")
    ] * 2
