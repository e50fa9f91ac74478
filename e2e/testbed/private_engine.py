"""A Docker engine in namespaces of its own, for a machine with no engine and no image registry.

It has no route out, and it leaves the machine's interfaces, firewall and sysctls alone.
"""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from devtools import apt, cache
from e2e.testbed import UnavailableError, buildah, node_image
from e2e.testbed.engine import Engine, Word, image_name
from e2e.testbed.waiting import eventually

_INIT = Path(__file__).with_suffix(".sh")
_CGROUPS = Path("/sys/fs/cgroup")


class PrivateEngine(Engine):
    has_pod_network = False
    cni_directory = "/usr/lib/cni"

    def __init__(self) -> None:
        super().__init__()
        self._state = self.directory / "engine"
        self._cgroup_record = self._state / "cgroups.json"
        self._socket = f"unix://{self._state}/docker.sock"

    @staticmethod
    def check_machine() -> None:
        needs = {
            "root": os.geteuid() == 0,
            "Debian": apt.available(),
            "micromamba": shutil.which("micromamba"),
            "cgroup v1": (_CGROUPS / "memory/tasks").exists(),
        }
        if missing := [need for need, met in needs.items() if not met]:
            raise UnavailableError(f"Start Docker. A private engine would need {' and '.join(missing)}.")

    def start(self) -> None:
        if self.is_running():
            return
        self.stop()
        apt.install(["iproute2", "iptables"])
        self._state.mkdir()
        (self._state / "daemon.json").write_text(json.dumps(self._daemon_settings()))
        cgroups = self._cgroups()
        self._cgroup_record.write_text(json.dumps(cgroups, default=str))
        for cgroup in cgroups.values():
            _create_cgroup(cgroup)

        def join_cgroups() -> None:
            for cgroup in cgroups.values():
                (cgroup / "cgroup.procs").write_text("0")

        namespaces = ["--net", "--mount", "--uts", "--ipc", "--cgroup", "--pid", "--mount-proc"]
        with (self._state / "dockerd.log").open("w") as log:
            subprocess.run(
                ["setsid", "--fork", "unshare", *namespaces, "--fork", _INIT, self._state, *cgroups],
                env=self.environment(),
                preexec_fn=join_cgroups,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                check=True,
            )

        def answers() -> bool:
            if not (cgroups["pids"] / "cgroup.procs").read_text():
                raise UnavailableError(f"The private engine ended:\n{Path(log.name).read_text()[-4000:]}")
            return self.is_running() and bool(self.run("docker", "info"))

        eventually(answers, f"dockerd answers; see {log.name}")

    def stop(self) -> None:
        """Also clears what an engine that was killed left behind."""
        if process := self._first_process():
            os.kill(process, signal.SIGKILL)  # the kernel then ends all others of its namespace
        for cgroup in self._cgroups().values():
            eventually(partial(_remove_cgroup, cgroup), f"{cgroup} is empty")
        shutil.rmtree(self._state, ignore_errors=True)

    def is_running(self) -> bool:
        return self._first_process() is not None

    def environment(self) -> dict[str, str]:
        inherited = super().environment()
        return inherited | {
            "PATH": os.pathsep.join([*self._program_directories, inherited["PATH"], "/usr/sbin"]),
            "DOCKER_HOST": self._socket,
            "DOCKER_CONFIG": str(self._state / "client"),
        }

    def command(self, *words: Word) -> list[str]:
        process = self._first_process()
        assert process, "the private engine is not running"
        return super().command("nsenter", f"--target={process}", "--net", *words)

    def build(self, name: str, context: Path, *, target: str | None = None) -> str:
        identifier = buildah.build(context, target=target)
        image = image_name(name, identifier)
        buildah.tag(identifier, image)
        return image

    def save(self, image: str, archive: Path) -> None:
        buildah.save_as_oci(image, archive)

    def make_runnable(self, image: str) -> None:
        if not self._has(image):
            with tempfile.TemporaryDirectory(dir=self.directory) as directory:
                buildah.save(image, Path(directory) / "image.tar")
                self.run("docker", "load", f"--input={directory}/image.tar")

    def node_settings(self, role: str) -> dict[str, Any]:
        archives = node_image.archives()
        if not self._has(node_image.NODE_IMAGE):
            self.run("docker", "load", f"--input={archives}/node.tar")
        images = {"hostPath": str(archives / role), "containerPath": "/kind/images", "readOnly": True}
        return {"role": role, "image": node_image.NODE_IMAGE, "extraMounts": [images]}

    def kubeadm_patches(self, *, has_kube_proxy: bool) -> list[dict[str, Any]]:
        # This list replaces kind's own.
        skipped = ["preflight", "addon/coredns", *(() if has_kube_proxy else ["addon/kube-proxy"])]
        return [
            {"kind": "ClusterConfiguration", "etcd": {"local": {"imageTag": node_image.ETCD_TAG}}},
            {"kind": "InitConfiguration", "skipPhases": skipped},
        ]

    def _has(self, image: str) -> bool:
        return bool(self.run("docker", "images", "--quiet", image))

    @cached_property
    def _program_directories(self) -> list[str]:
        # Debian 12 has no kind. The newer Go programs run on its C library, but the newer runc does not.
        newer = apt.unpacked(
            "engine", ["containerd", "docker-cli", "docker.io", "kind"], suite=buildah.DEBIAN_SUITE
        )
        native = apt.unpacked("runc", ["runc"])
        return [str(root / "usr" / name) for root in (native, newer) for name in ("bin", "sbin")]

    def _daemon_settings(self) -> dict[str, Any]:
        return {
            "hosts": [self._socket],
            "containerd": "/run/containerd/containerd.sock",
            "data-root": str(self._state / "data"),
            "cgroup-parent": "/containers",
            "bridge": "none",
            "dns": ["127.0.0.1"],
            "default-address-pools": [{"base": "172.30.0.0/16", "size": 24}],
        }

    def _cgroups(self) -> dict[str, Path]:
        """The engine's cgroup in each hierarchy: a child of its starter's, whose limits still apply."""
        if self._cgroup_record.exists():
            paths = json.loads(self._cgroup_record.read_text())
            return {hierarchy: Path(path) for hierarchy, path in paths.items()}
        name = f"maglev-{cache.fingerprint(self.directory)}"
        own = [line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines()]
        # The hierarchy with no name is cgroup v2, to which pod networks attach BPF programs.
        paths = {hierarchy or "unified": path for hierarchy, path in own}
        return {
            hierarchy: Path(f"{mount}{path}/{name}")
            for hierarchy, path in paths.items()
            if (mount := _CGROUPS / hierarchy.removeprefix("name=")).exists()
        }

    def _first_process(self) -> int | None:
        """Process 1 of the engine's namespace. It is found by the cgroup, since a pid file can go stale."""
        try:
            for process in (self._cgroups()["pids"] / "cgroup.procs").read_text().split():
                status = Path(f"/proc/{process}/status").read_text().splitlines()
                if any(line.startswith("NSpid:") and line.endswith("\t1") for line in status):
                    return int(process)
        except (FileNotFoundError, ProcessLookupError, KeyError):  # KeyError: no cgroup v1
            pass
        return None


def _create_cgroup(cgroup: Path) -> None:
    cgroup.mkdir(parents=True, exist_ok=True)
    for inherited in ("cpuset.cpus", "cpuset.mems"):
        if (cgroup / inherited).exists():
            (cgroup / inherited).write_text((cgroup.parent / inherited).read_text())


def _remove_cgroup(cgroup: Path) -> bool:
    try:
        for directory, _, _ in os.walk(cgroup, topdown=False):
            Path(directory).rmdir()
    except OSError:
        return False
    return True
