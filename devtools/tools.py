"""Finds the programs that the tests run, and installs them into the cache on first use.

tools.path("kube-apiserver")
"""

import os
import shlex
import shutil
from functools import cache as memoize
from pathlib import Path

from devtools import apt, cache
from devtools.process import run

KUBERNETES_VERSION = "1.34.3"

_CONDA_PACKAGES = {
    "actionlint": "actionlint",
    "etcd": "etcd",
    "helm": "kubernetes-helm=4",
    "kube-apiserver": f"kubernetes-server={KUBERNETES_VERSION}",
    "kubectl": f"kubernetes-client={KUBERNETES_VERSION}",
}
# Unpacked and not installed, since the package would start a server.
_PROMETHEUS_PROGRAMS = ("prometheus", "promtool")


class MissingToolError(Exception):
    pass


@memoize
def path(program: str) -> Path:
    """The pinned copy of a program where this machine can fetch one, else the one on PATH."""
    if program in _CONDA_PACKAGES and shutil.which("micromamba"):
        return conda_environment(_CONDA_PACKAGES[program]) / "bin" / program
    if found := shutil.which(program):
        return Path(found)
    if program in _PROMETHEUS_PROGRAMS and apt.available():
        return apt.unpacked("prometheus", apt.offered(_PROMETHEUS_PROGRAMS)) / "usr/bin" / program
    other_way = ", or install micromamba, which then fetches it" if program in _CONDA_PACKAGES else ""
    raise MissingToolError(f"{program} is missing. Put it on PATH{other_way}.")


def conda_environment(*packages: str) -> Path:
    if not shutil.which("micromamba"):
        raise MissingToolError(f"micromamba is missing. It is needed to fetch {', '.join(packages)}.")

    def create(prefix: Path) -> None:
        environment = os.environ | {"MAMBA_ROOT_PREFIX": str(cache.root() / "mamba")}
        options = ["--yes", "--quiet", "--override-channels", "--channel", "conda-forge"]
        run("micromamba", "create", *options, "--prefix", prefix, *packages, env=environment)

    return cache.entry("conda", packages, create)


@memoize
def frr() -> Path:
    """The root of FRR's files. It is unpacked and not installed, since the package would start a router."""
    if apt.available():
        return apt.unpacked_to_run("frr")
    if Path("/usr/lib/frr/bgpd").exists():
        return Path("/")
    raise MissingToolError("FRR is missing. Install it, with its daemons in /usr/lib/frr.")


@memoize
def server(package: str) -> Path:
    """A directory with a package's programs. It is only unpacked, since installing would start a server."""
    if not apt.available():
        return path(package).parent
    root = apt.unpacked_to_run(package)
    libraries = shlex.quote(os.pathsep.join(map(str, sorted(root.glob("**/lib/*-linux-gnu")))))

    def write(directory: Path) -> None:
        directory.mkdir()
        for program in root.glob("usr/*bin/*"):
            script = directory / program.name
            script.write_text(
                f'#!/bin/sh\nLD_LIBRARY_PATH={libraries} exec {shlex.quote(str(program))} "$@"\n'
            )
            script.chmod(0o755)

    return cache.entry(f"run-{package}", root, write)


def install_all() -> None:
    frr()
    for package in ("gdnsd", "unbound", "ngtcp2-server", "ngtcp2-client"):
        server(package)
    for program in (*_CONDA_PACKAGES, *_PROMETHEUS_PROGRAMS):
        path(program)
