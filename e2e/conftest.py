"""One cluster and one release serve all tests. Each has a namespace, and restores what else it changes."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from e2e.testbed import UnavailableError
from e2e.testbed.cluster import Cluster
from e2e.testbed.release import Release
from e2e.testbed.tenant import Tenant

INSTALLED = pytest.StashKey[Release]()


def pytest_addoption(parser):
    parser.addoption("--no-deploy", action="store_true", help="test the release that the kept cluster has")


def pytest_collection_modifyitems(items):
    # The first test's fixtures build the images and the cluster, which takes longer than any test may.
    for item in items:
        if "cluster" in item.fixturenames and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(600, func_only=True))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed and INSTALLED in item.config.stash:
        report.sections.append(("Cluster", item.config.stash[INSTALLED].describe()))
    return report


@pytest.fixture(scope="session")
def cluster():
    """The kept cluster if there is one, else a new one for this run."""
    try:
        cluster = Cluster()
    except UnavailableError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    with cluster.running(keep=os.environ.get("KEEP") == "1"):
        yield cluster


@pytest.fixture(scope="session")
def release(cluster, pytestconfig):
    release = pytestconfig.stash[INSTALLED] = Release(cluster)
    if pytestconfig.getoption("no_deploy"):
        release.adopt_installed_image()
    else:
        release.build()
        release.install()
    return release


@pytest.fixture
def apply(cluster):
    """Applies a manifest, and deletes it after the test."""
    with ExitStack() as stack:

        def apply(manifest):
            cluster.apply(manifest)
            stack.callback(cluster.kubectl, "delete", "--filename=-", stdin=json.dumps(manifest))

        yield apply


@pytest.fixture
def tenant(cluster, release):
    with Tenant.temporary(cluster) as tenant:
        yield tenant


@pytest.fixture(scope="session")
def client(cluster):
    """An outside host on the nodes' network."""
    with cluster.host("client") as client:
        yield client


@pytest.fixture
def expose(cluster, tenant, client):
    """Applies a MaglevService and waits for it. Returns its first address, routed through all nodes."""

    def expose(active, name="web", **spec):
        tenant.maglev_service(name, **spec)
        addresses = tenant.wait_until_serving(active, name)
        for address in addresses:
            client.route(address, cluster.nodes)
        return addresses[0]

    return expose


@pytest.fixture
def vip(tenant, expose):
    """The address of `web`: a MaglevService, a Service and a Deployment with a pod on each node."""
    tenant.deploy("web", 3)
    tenant.service("web")
    return expose(3)


@pytest.fixture
def maglev(cluster, release):
    """Runs `kubectl maglev ... -o json`, and returns its exit status and its document."""

    def run(*arguments, is_refused=False):
        environment = cluster.engine.environment()
        environment["PATH"] += f":{Path(sys.executable).parent}"
        command = cluster.engine.command("kubectl", "maglev", *arguments, "-o", "json")
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
        if is_refused:
            return done.returncode, done.stdout + done.stderr
        assert done.stdout, done.stderr
        return done.returncode, json.loads(done.stdout)

    return run
