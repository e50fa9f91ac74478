import ctypes
import os
import subprocess

import pytest

from maglev_agent.dataplane import plane
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import KEYS, Cluster
from tests.dataplane.paths import PATHS, CheckedNode
from tests.dataplane.reuse import Lender

CLONE_NEWNS = 0x20000


@pytest.fixture(scope="session", autouse=True)
def _needs_root():
    if os.geteuid() != 0:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("loading BPF needs root")


@pytest.fixture(scope="session")
def _lender():
    return Lender()


@pytest.fixture(autouse=True)
def _reusing_programs(request, _lender, monkeypatch):
    """Programs that are pinned or attached can outlive their test, so those are loaded anew."""
    if "root" not in request.fixturenames and request.module.__name__ != "tests.dataplane.test_clsact":
        monkeypatch.setattr(plane, "load_object", _lender.load_object)
    yield
    _lender.take_back()


@pytest.fixture(params=[0, 1], ids=["IPv4", "IPv6"])
def family(request):
    return request.param


@pytest.fixture(params=PATHS)
def path(request):
    return request.param


@pytest.fixture
def cluster(path):
    return Cluster(path)


@pytest.fixture
def root(tmp_path):
    """A BPF file system that only this process sees."""
    assert ctypes.CDLL(None).unshare(CLONE_NEWNS) == 0
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    subprocess.run(["mount", "-t", "bpf", "bpf", tmp_path], check=True)
    yield tmp_path / "maglev"
    subprocess.run(["umount", tmp_path], check=True)


@pytest.fixture
def restart(cluster, root, path):
    """Gives node a a new agent, on the state that the last one pinned."""

    def restart(capacities=SMALL, keys=KEYS):
        options = {"capacities": capacities, "pins": Pins(root)}
        cluster.replace("a", CheckedNode(path, "a", cluster.roster, keys, **options))
        return cluster["a"]

    restart()
    return restart
