"""A real etcd and kube-apiserver, with the chart's CRDs and RBAC. No controller runs, and no kubelet."""

import json
import secrets
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import yaml

from devtools import tools
from devtools.process import run
from maglev_kube.resources import NAMESPACES
from tests.apiserver.harness.client import Client, Refusal

PROJECT = Path(__file__).parents[3]
NAMESPACE = "maglev-system"
ACCESS_KINDS = (
    *("ServiceAccount", "ClusterRole", "ClusterRoleBinding", "Role", "RoleBinding"),
    *("ValidatingAdmissionPolicy", "ValidatingAdmissionPolicyBinding"),
)
ROLES = tuple(
    f"maglev-{each}"
    for each in ("operator", "operator-gate", "agent", "speaker", "dns", "users", "view", "edit")
)
OPERATOR_USER = f"system:serviceaccount:{NAMESPACE}:maglev-operator"
USERS = {
    "admin": "admin,0,system:masters",
    "operator": f"{OPERATOR_USER},1",
    "agent": f"system:serviceaccount:{NAMESPACE}:maglev-agent,2",
    "editor": "editor,3",
}
AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [
        {"level": "Metadata", "users": [OPERATOR_USER], "verbs": ["create", "update", "patch", "delete"]}
    ],
}

T = TypeVar("T")
Spawn = Callable[..., "subprocess.Popen[bytes]"]


def spawn_here(*command: object, **options: Any) -> "subprocess.Popen[bytes]":
    return subprocess.Popen([str(word) for word in command], **options)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def eventually(check: Callable[[], T | None], seconds: float = 60) -> T:
    """Calls `check` until it gives something true and raises no AssertionError."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            result = check()
            assert result, f"{check} still gives {result!r}"
            return result
        except AssertionError:
            if time.monotonic() > deadline:
                raise
        time.sleep(0.05)


class ApiServer:
    def __init__(self, directory: Path, address: str = "127.0.0.1", spawn: Spawn = spawn_here) -> None:
        self.directory = directory
        self.address = address
        self.port = free_port()
        self.certificate = directory / "apiserver.crt"
        # Of the user "certified". It is its own authority, and its key lies beside it.
        self.client_certificate = directory / "client.crt"
        self._spawn = spawn
        self._tokens = {user: secrets.token_hex(16) for user in USERS}
        self.etcd_url = f"http://127.0.0.1:{free_port()}"
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self.client = Client(f"https://{address}:{self.port}", self._tokens["admin"], self.certificate)

    def __enter__(self) -> "ApiServer":
        try:
            self._start_etcd()
            (self.directory / "tokens").write_text("".join(f"{self._tokens[u]},{USERS[u]}\n" for u in USERS))
            (self.directory / "audit.json").write_text(json.dumps(AUDIT_POLICY))
            run("openssl", "genrsa", "-out", self.directory / "accounts.key", "2048")
            run(
                *("openssl", "req", "-x509", "-nodes", "-newkey", "ed25519", "-subj", "/CN=certified"),
                *("-out", self.client_certificate, "-keyout", self.client_certificate.with_suffix(".key")),
            )
            self.start()
            self._install()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for program in list(self._processes):
            self._kill(program)

    def start(self) -> None:
        key = self.directory / "accounts.key"
        self._start(
            "kube-apiserver",
            f"--etcd-servers={self.etcd_url}",
            f"--bind-address={self.address}",
            f"--advertise-address={self.address}",
            f"--secure-port={self.port}",
            f"--cert-dir={self.directory}",
            f"--client-ca-file={self.client_certificate}",
            f"--token-auth-file={self.directory / 'tokens'}",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            f"--audit-policy-file={self.directory / 'audit.json'}",
            f"--audit-log-path={self.directory / 'audit.log'}",
            "--service-account-issuer=https://kubernetes.default.svc",
            "--service-cluster-ip-range=10.96.0.0/16,fd00:96::/108",
            "--authorization-mode=RBAC",
            "--endpoint-reconciler-type=none",
            "--disable-admission-plugins=ServiceAccount",
        )
        eventually(self._is_ready, 180)

    def stop(self) -> None:
        self._kill("kube-apiserver")

    def back_up(self) -> Path:
        backup = self.directory / f"backup-{secrets.token_hex(4)}"
        with self._all_stopped():
            shutil.copytree(self.directory / "etcd", backup)
        return backup

    def restore(self, backup: Path) -> None:
        with self._all_stopped():
            shutil.rmtree(self.directory / "etcd")
            backup.rename(self.directory / "etcd")

    @contextmanager
    def _all_stopped(self) -> Iterator[None]:
        self.__exit__()
        yield
        self._start_etcd()
        self.start()

    def kubeconfig(self, user: str, port: int | None = None) -> Path:
        server = f"https://{self.address}:{port or self.port}"
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [
                {"name": "c", "cluster": {"server": server, "certificate-authority": str(self.certificate)}}
            ],
            "users": [{"name": user, "user": {"token": self._tokens[user]}}],
            "contexts": [{"name": "c", "context": {"cluster": "c", "user": user}}],
            "current-context": "c",
        }
        path = self.directory / f"{user}-{port or self.port}.kubeconfig"
        path.write_text(json.dumps(config))
        return path

    def operator_writes(self) -> list[str]:
        """Every write that the operator has tried, but for its Lease, as "verb resource namespace/name"."""
        entries = map(json.loads, (self.directory / "audit.log").read_text().split("\n")[:-1])
        return [
            f"{entry['verb']} {'/'.join(filter(None, (to['resource'], to.get('subresource'))))} "
            f"{to.get('namespace', '')}/{to.get('name', '')}"
            for entry in entries
            if (to := entry["objectRef"])["resource"] != "leases"
        ]

    def _start_etcd(self) -> None:
        self._start(
            "etcd",
            f"--data-dir={self.directory / 'etcd'}",
            f"--listen-client-urls={self.etcd_url}",
            f"--advertise-client-urls={self.etcd_url}",
            "--listen-peer-urls=http://127.0.0.1:0",
        )

    def _start(self, program: str, *arguments: str) -> None:
        with (self.directory / f"{program}.log").open("a") as log:
            self._processes[program] = self._spawn(tools.path(program), *arguments, stdout=log, stderr=log)

    def _kill(self, program: str) -> None:
        with self._processes.pop(program) as process:
            process.kill()

    def _is_ready(self) -> bool:
        for program, process in self._processes.items():
            if process.poll() is not None:
                raise RuntimeError(
                    f"{program} ended:\n{(self.directory / f'{program}.log').read_text()[-3000:]}"
                )
        try:
            return self.client.text("/readyz") == "ok"
        except (OSError, Refusal):
            return False

    def _install(self) -> None:
        self.client.create(NAMESPACES, {"metadata": {"name": NAMESPACE}})
        chart = PROJECT / "charts/maglev"
        rendered = run(
            tools.path("helm"), "template", "maglev", chart, "--namespace", NAMESPACE, "--set=site=fra"
        )
        rules = [each for each in yaml.safe_load_all(rendered) if each and each["kind"] in ACCESS_KINDS]
        crds = [yaml.safe_load(path.read_text()) for path in sorted((PROJECT / "crds").glob("*.yaml"))]
        for obj in (
            *crds,
            *(each for each in rules if each["metadata"]["name"] in ROLES),
        ):
            self.client.create_any(obj)
        eventually(lambda: self._serves([crd["spec"]["names"]["plural"] for crd in crds]))

    def _serves(self, plurals: list[str]) -> bool:
        try:
            return all(self.client.text(f"/apis/maglev.lb/v1alpha1/{plural}") for plural in plurals)
        except Refusal:
            return False
