"""What `make demo` needs of the test bed on a machine that is busy, or has an older Docker."""

import os
import threading
from contextlib import contextmanager

import pytest

from e2e.testbed import node_image
from e2e.testbed.engine import Engine
from e2e.testbed.hosts import OWNER_LABEL, Container
from e2e.testbed.private_engine import PrivateEngine
from e2e.testbed.progress import note, step
from e2e.testbed.release import is_ready
from e2e.testbed.waiting import eventually, patiently


@contextmanager
def lone_node(engine, images):
    """A node's container as kind starts it, with no network."""
    options = (
        *("--detach", f"--label={OWNER_LABEL}", "--privileged", "--cgroupns=private", "--network=none"),
        *("--tmpfs=/run", "--volume=/var", f"--volume={images}:/kind/images:ro"),
    )
    node = Container(engine, engine.run("docker", "run", *options, node_image.NODE_IMAGE).strip())
    try:
        yield node
    finally:
        engine.run("docker", "rm", "--force", "--volumes", node.name)


@pytest.mark.long
def test_a_slow_import_of_images_runs_down_neither_kinds_clock_nor_kubeadms(cluster, tmp_path):
    if not isinstance(cluster.engine, PrivateEngine):
        pytest.skip("kind's own nodes import no images")
    (tmp_path / "names").touch()
    os.mkfifo(tmp_path / "slow.tar")

    with lone_node(cluster.engine, tmp_path) as node:
        eventually(
            lambda: "detected cgroup v1" in cluster.engine.run("docker", "logs", node.name),
            "the node prints the line that kind waits for",
            timeout=30,
        )
        assert node.run("sh", "-c", "timeout 2 kubeadm version || echo held back") == "held back\n"

        (tmp_path / "slow.tar").write_bytes((node_image.archives() / "worker.tar").read_bytes())
        assert "GitVersion" in node.run("kubeadm", "version")


@pytest.mark.long
def test_a_node_serves_again_after_a_restart(cluster, release, tenant, client, vip):
    node, pod_of = cluster.nodes[2], {pod["spec"]["nodeName"]: name for name, pod in tenant.pods().items()}

    def its_agent():
        return next(pod for pod in release.pods("agent") if pod["spec"]["nodeName"] == node.name)

    def restarts_of(pod):
        return pod["status"]["containerStatuses"][0]["restartCount"]

    before = restarts_of(its_agent())
    cluster.engine.run("docker", "restart", "--time=0", node.name)

    # Before that, the node would redirect the client to the gateway, which the client remembers.
    eventually(
        lambda: restarts_of(pod := its_agent()) > before and is_ready(pod),
        "its agent runs again",
        timeout=180,
    )
    client.route(vip, [node])
    eventually(lambda: len(client.requests(vip, 60, timeout=2).pods) == 3, "it serves")
    # The API server is on another node, and takes the pod network.
    assert eventually(lambda: tenant.ask(pod_of[node.name], "/stats"), "its pod answers")["connections"]


def test_an_image_builds_on_docker_without_buildx(cluster, tmp_path, monkeypatch):
    (tmp_path / "Dockerfile").write_text("FROM scratch\nCOPY Dockerfile /\n")
    for name, value in cluster.engine.environment().items():
        monkeypatch.setenv(name, value)
    # Docker then uses the builder that it falls back to without buildx.
    monkeypatch.setenv("DOCKER_BUILDKIT", "0")

    image = Engine().build("maglev-plain", tmp_path)
    assert image in cluster.engine.run("docker", "rmi", image)


def test_a_step_shows_itself_and_signs_of_life_before_it_ends(capsys):
    asked = threading.Semaphore(0)

    def detail():
        asked.release()
        return "one pod is not ready"

    with step("Installing", detail=detail, interval=0.01):
        note("Running Helm")
        # By the second question, the first answer has been printed.
        assert asked.acquire(timeout=60) and asked.acquire(timeout=60)
        shown = capsys.readouterr().out
    assert all(text in shown for text in ("Installing", "Running Helm", "one pod is not ready"))


def test_patience_outlasts_a_deadline_that_fails_a_test():
    def wait_for_the_second_try():
        return eventually(iter([False, True]).__next__, "the second try", timeout=0)

    with patiently():
        assert wait_for_the_second_try()
    with pytest.raises(TimeoutError):
        wait_for_the_second_try()
