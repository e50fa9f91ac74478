"""The real operator, as a process of its own."""

import os
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.apiserver.harness.server import NAMESPACE, Spawn, eventually, free_port, spawn_here
from tests.metrics_token import AUTHORIZATION, TOKEN_FILE


class Operator:
    def __init__(
        self, kubeconfig: Path, log_file: Path, spawn: Spawn = spawn_here, **settings: object
    ) -> None:
        self.log_file = log_file
        self.port = free_port()
        self.process: subprocess.Popen[bytes] | None = None
        self._kubeconfig = kubeconfig
        self._spawn = spawn
        self._settings = {"namespace": NAMESPACE, "listen_address": "127.0.0.1", "operator_port": self.port}
        self._settings |= {"metrics_token_file": TOKEN_FILE} | settings

    def launch(self, **settings: object) -> None:
        """Keywords are fields of the operator's Settings."""
        assert self.process is None
        variables = {
            f"MAGLEV_{name.upper()}": str(value) for name, value in (self._settings | settings).items()
        }
        with self.log_file.open("a") as log:
            self.process = self._spawn(
                Path(sys.executable).with_name("maglev-operator"),
                env=os.environ | variables | {"KUBECONFIG": str(self._kubeconfig)},
                stdout=log,
                stderr=log,
            )

    def start(self, **settings: object) -> None:
        self.launch(**settings)
        eventually(lambda: self.get("/readyz"))

    def stop(self, with_signal: int = signal.SIGTERM) -> int | None:
        process, self.process = self.process, None
        if process is None:
            return None
        process.send_signal(with_signal)
        return process.wait(timeout=60)

    def restart(self, **settings: object) -> None:
        assert self.stop() == 0
        self.start(**settings)
        eventually(self.leads)

    def leads(self) -> bool:
        return self.metric("maglev_operator_leader") == 1

    def get(self, path: str) -> str | None:
        if self.process is None or self.process.poll() is not None:
            raise RuntimeError(f"the operator has ended:\n{self.log_file.read_text()[-4000:]}")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.addheaders = list(AUTHORIZATION.items())
        try:
            with opener.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as response:
                return str(response.read().decode())
        except OSError:
            return None

    def metric(self, name: str, **labels: str) -> float | None:
        """The sum of the samples that have these labels; None if there is none."""
        samples = (
            s
            for family in text_string_to_metric_families(self.get(f"/metrics?name[]={name}") or "")
            for s in family.samples
        )
        values = [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]
        return sum(values) if values else None
