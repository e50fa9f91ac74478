"""Everything runs on the CPU model kvm64, which has no SSSE3, SSE4, POPCNT or AVX."""

import platform
import signal
import subprocess
import sys

import pytest

from devtools import tools
from devtools.process import run

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="kvm64 is a model of x86-64")

# Loads every program with its dependencies' compiled parts, and runs each of our own C libraries.
WORK = """
import importlib, importlib.metadata
for program in importlib.metadata.distribution("maglev-lb").entry_points:
    program.load()
for module in ("maglev_agent.agent", "maglev_operator.leader", "maglev_dns.server", "maglev.simulator"):
    importlib.import_module(module)

from maglev.api.backendset import Backend, BackendSet, Group, Port
from maglev.api.options import Algorithm
from maglev.tables import build_frontends, digest_of
for algorithm in Algorithm:
    backend_set = BackendSet(
        algorithm=algorithm,
        addresses=("203.0.113.10",),
        ports=(Port(port=80, protocol="TCP", idle_timeout_seconds=300),),
        groups=(Group(name="web"),),
        backends=tuple(
            Backend(id=n, addresses=(f"10.0.0.{n}",), ports=(80,), weight=1 + n % 3) for n in range(1, 41)
        ),
    )
    print(algorithm, digest_of(build_frontends(backend_set)))
"""
POPCNT = """
import ctypes, mmap, resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
page = mmap.mmap(-1, mmap.PAGESIZE, prot=mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
page.write(bytes.fromhex("f30fb8c0 c3"))  # popcnt eax, eax; ret
ctypes.CFUNCTYPE(None)(ctypes.addressof(ctypes.c_char.from_buffer(page)))()
"""


def on_kvm64(program):
    """With an empty environment, since OPENBLAS_CORETYPE would override what OpenBLAS detects."""
    command = [tools.server("qemu-user") / "qemu-x86_64", "-cpu", "kvm64", sys.executable, "-c", program]
    return subprocess.run(command, env={}, capture_output=True, text=True)


def test_the_programs_load_and_build_the_same_tables():
    result = on_kvm64(WORK)
    assert result.returncode == 0, result.stderr
    assert "AnchorHash" in result.stdout
    assert result.stdout == run(sys.executable, "-c", WORK)


def test_the_emulated_cpu_refuses_a_newer_instruction():
    assert on_kvm64(POPCNT).returncode == -signal.SIGILL
