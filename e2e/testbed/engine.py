"""The container engine that the cluster runs on: the machine's Docker, as it is."""

import os
import subprocess
from pathlib import Path
from typing import Any

from devtools import cache, tools
from devtools.process import run
from e2e.testbed.waiting import allowed

Word = str | Path


class Engine:
    # Whether nodes come with kind's own pod network.
    has_pod_network = True
    cni_directory = "/opt/cni/bin"

    def __init__(self) -> None:
        self.directory = cache.root() / "cluster"
        self.directory.mkdir(exist_ok=True)

    def start(self) -> None:
        pass

    def stop(self) -> None:
        pass

    def is_running(self) -> bool:
        try:
            return (
                subprocess.run(["docker", "info"], capture_output=True, timeout=allowed(60)).returncode == 0
            )
        except FileNotFoundError:
            return False

    def environment(self) -> dict[str, str]:
        """The cluster has a kubeconfig of its own, so that no command can reach the user's clusters."""
        directories = [tools.path(program).parent for program in ("kubectl", "helm")]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("HELM_")}
        return inherited | {
            "PATH": os.pathsep.join([*map(str, directories), os.environ["PATH"]]),
            "KUBECONFIG": str(self.directory / "kubeconfig"),
            "KUBECACHEDIR": str(self.directory / "kubectl-cache"),
            "KIND_EXPERIMENTAL_PROVIDER": "docker",
            # An attestation holds the time, so each build would get a new identifier. The option
            # that turns it off is refused by a Docker without buildx.
            "BUILDX_NO_DEFAULT_ATTESTATIONS": "1",
        }

    def command(self, *words: Word) -> list[str]:
        """The command line that runs a program where it can reach the engine and the API server."""
        return [str(word) for word in words]

    def run(self, *words: Word, stdin: str = "", timeout: float = 600, check: bool = True) -> str:
        return run(
            *self.command(*words), env=self.environment(), stdin=stdin, timeout=allowed(timeout), check=check
        )

    def spawn(self, *words: Word) -> subprocess.Popen[str]:
        pipe = subprocess.PIPE
        command = self.command(*words)
        return subprocess.Popen(
            command, env=self.environment(), stdin=pipe, stdout=pipe, stderr=pipe, text=True
        )

    def build(self, name: str, context: Path, *, target: str | None = None) -> str:
        """Builds a Dockerfile. The returned image name ends in a tag that changes with the content."""
        stage = [f"--target={target}"] if target else []
        identifier = self.run("docker", "build", "--quiet", *stage, context, timeout=1800)
        image = image_name(name, identifier)
        self.run("docker", "tag", identifier.strip(), image)
        return image

    def save(self, image: str, archive: Path) -> None:
        """Writes an OCI archive."""
        self.run("docker", "save", f"--output={archive}", image)

    def make_runnable(self, image: str) -> None:
        """Lets `docker run` use an image that `build` returned."""

    def node_settings(self, role: str) -> dict[str, Any]:
        """A node's entry in kind's configuration."""
        return {"role": role, "image": f"kindest/node:v{tools.KUBERNETES_VERSION}"}

    def kubeadm_patches(self, *, has_kube_proxy: bool) -> list[dict[str, Any]]:
        return []


def image_name(name: str, identifier: str) -> str:
    return f"localhost/{name}:{identifier.strip().removeprefix('sha256:')[:12]}"
