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
    "kube-proxy": f"kubernetes-server={KUBERNETES_VERSION}",
    "kubectl": f"kubernetes-client={KUBERNETES_VERSION}",
}
# Unpacked and not installed, since the package would start a server.
_PROMETHEUS_PROGRAMS = ("prometheus", "promtool")
# The Debian release of our image, and the oldest one that the mirrors have.
IMAGE_SUITE, OLDEST_SUITE = "trixie", "bullseye"
_NETWORK_PACKAGES = ("conntrack", "iproute2", "iptables", "nftables")
_NETWORK_PROGRAMS = ("conntrack", "ip", "ip6tables-nft-save", "iptables-nft-save", "nft", "ss", "tc")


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

    def write(directory: Path) -> None:
        directory.mkdir()
        for program in root.glob("usr/*bin/*"):
            _write_script(directory / program.name, "env", f"LD_LIBRARY_PATH={_libraries(root)}", program)

    return cache.entry(f"run-{package}", root, write)


@memoize
def redis() -> Path:
    """A directory with redis-server and redis-cli."""
    return conda_environment("redis-server") / "bin"


@memoize
def network_tools(suite: str) -> Path:
    """A directory with nft, iptables, iproute2 and conntrack of a Debian release, on its own C library."""
    if not apt.available():
        raise MissingToolError(f"apt is missing. It is needed to fetch nft and iproute2 of Debian {suite}.")

    def unpack(root: Path) -> None:
        architecture = run("dpkg", "--print-architecture").strip()
        apt.unpack_with_dependencies(root, _NETWORK_PACKAGES, suite=suite, architecture=architecture)
        loader = next(root.glob("**/lib/*-linux-gnu/ld-linux*"))
        extensions = next(root.glob("usr/lib/*/xtables"))
        (root / "scripts").mkdir()
        for name in _NETWORK_PROGRAMS:
            program = next(each for each in root.glob(f"**/*bin/{name}") if not _leads_out(each))
            start = ("env", f"XTABLES_LIBDIR={extensions}", loader, "--library-path", _libraries(root))
            _write_script(root / "scripts" / name, *start, program)

    return cache.entry(f"network-tools-{suite}", (_NETWORK_PACKAGES, _NETWORK_PROGRAMS), unpack) / "scripts"


@memoize
def firewalld() -> Path:
    """A root to `chroot` into, with firewalld and D-Bus. Installed, it would filter this machine."""
    if not apt.available():
        raise MissingToolError("apt is missing. It is needed to fetch firewalld.")
    packages = ("firewalld", "dbus-daemon", "netbase")

    def unpack(root: Path) -> None:
        architecture = run("dpkg", "--print-architecture").strip()
        apt.unpack_with_dependencies(root, packages, suite=None, architecture=architecture)
        (root / "etc/passwd").write_text("root:x:0:0::/:\n")
        for mount_point in ("dev", "proc", "run", "var/log"):
            (root / mount_point).mkdir(parents=True, exist_ok=True)

    return cache.entry("firewalld", (packages, apt.release()), unpack)


def _leads_out(path: Path) -> bool:
    return path.is_symlink() and path.readlink().is_absolute()


def _libraries(root: Path) -> str:
    return os.pathsep.join(map(str, sorted(root.glob("**/lib/*-linux-gnu"))))


def _write_script(script: Path, *command: str | Path) -> None:
    script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, command))} "$@"\n')
    script.chmod(0o755)


def install_all() -> None:
    frr()
    firewalld()
    redis()
    for package in ("gdnsd", "unbound", "ngtcp2-server", "ngtcp2-client", "qemu-user"):
        server(package)
    for suite in (IMAGE_SUITE, OLDEST_SUITE):
        network_tools(suite)
    for program in (*_CONDA_PACKAGES, *_PROMETHEUS_PROGRAMS):
        path(program)
