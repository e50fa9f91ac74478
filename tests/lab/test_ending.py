"""Connections end although their pod lives: by `drainSeconds`, and when their client is shut out."""

import subprocess
import threading
import time
from contextlib import suppress

import pytest

from devtools import tools
from tests.lab.harness.client import Client
from tests.lab.harness.herd import Herd
from tests.lab.harness.sessions import Sessions

REDIS_PORT = 6379


def assert_reset_at_both_ends(lab, herd, *pods):
    """Half of a herd is silent, so it learns of the end without asking."""
    theirs = herd.of(*pods)
    lab.wait_until(lambda: all(each.error for each in theirs), "the clients have been told")
    assert theirs and all(isinstance(each.error, ConnectionError) for each in theirs)
    assert not [each for each in theirs if isinstance(each.error, ConnectionAbortedError)]
    lab.wait_until(lambda: not any(pod.server.connections for pod in pods), "the pods have been told")


@pytest.mark.parametrize("options", [{}, {"forwarding": "NAT"}, {"delivery": "Direct"}], ids=str)
def test_flows_leave_a_draining_pod_after_drain_seconds_and_no_other(lab, options):
    leaving, *staying = pods = lab.add_pods(3)
    service = lab.add_service(pods, drainSeconds=2, **options)
    with Herd(lab, service.vips, 90) as herd, Sessions(lab, service.vips, 30) as sessions:
        its_own = [each for each in sessions.open if leaving.name in each.pods]
        began, leaving.terminating = time.monotonic(), True

        assert_reset_at_both_ends(lab, herd, leaving)

        assert min(each.ended_at for each in herd.of(leaving)) > began + 2
        assert herd.unanswered(herd.of(*staying)) == []
        assert its_own and sessions.moved() == its_own


def test_flows_return_from_a_standby_when_the_primary_is_back(lab):
    primary, standby = lab.add_pod(lab.nodes[0], ready=False), lab.add_pod(lab.nodes[1])
    service = lab.add_service([primary], drainSeconds=0, sync=False)
    service.selected["standby"] = [standby]
    service.spec["backends"] = [{"service": service.name}, {"service": "standby", "priority": 1}]
    lab.sync()
    with Herd(lab, service.vips, 20) as herd, Sessions(lab, service.vips, 8) as sessions:
        primary.ready = True

        assert_reset_at_both_ends(lab, herd, standby)
        assert sessions.moved() == sessions.open


@pytest.mark.parametrize("path", ["/download/200000000", "/upload"])
def test_a_connection_is_reset_at_both_ends_in_the_middle_of_a_transfer(lab, path):
    service = lab.add_service(lab.add_pods(1), drainSeconds=0)
    (pod,), connection = service.pods, lab.client.connect(service.vip)
    head = f"POST {path} HTTP/1.1\r\nContent-Length: {10**12 * (path == '/upload')}\r\n\r\n"
    connection.socket.sendall(head.encode())
    if path != "/upload":
        connection.socket.recv(1)

    pod.ready = False
    with pytest.raises((ConnectionResetError, BrokenPipeError)):
        for _ in range(30_000):
            connection.socket.sendall(bytes(1000)) if path == "/upload" else connection.socket.recv(5000)
            time.sleep(0.001)

    lab.wait_until(lambda: not pod.server.connections, "the pod has been told")


def test_a_client_that_the_source_ranges_stop_admitting_is_reset_and_no_other(lab, request):
    stranger = Client("shut-out", lab.router)
    request.addfinalizer(stranger.close)
    service = lab.add_service(lab.add_pods(3))
    theirs = [stranger.connect(vip) for vip in service.vips for _ in range(6)]
    assert all(each.ask() for each in theirs)

    with Herd(lab, service.vips, 30) as herd:
        service.spec["deniedSourceRanges"] = [f"{stranger.addresses[0]}/32", f"{stranger.addresses[1]}/128"]
        for connection in theirs:
            with pytest.raises(ConnectionResetError):
                connection.socket.recv(1)
        lab.wait_until(
            lambda: sum(len(pod.server.connections) for pod in service.pods) == 30, "pods are told"
        )
        assert herd.broken() == []


def test_a_redis_client_follows_the_primarys_label(lab):
    """`pytest -s` prints how long that takes."""
    programs, pods = tools.redis(), lab.add_pods(2)
    for pod in pods:
        options = ("--save", "", "--protected-mode", "no", "--dbfilename", pod.name, "--dir", lab.directory)
        pod.host.spawn(programs / "redis-server", *options, stdout=subprocess.DEVNULL)
        lab.wait_until(lambda pod=pod: f":{REDIS_PORT} " in pod.host.run("ss", "-ltn"), "Redis listens")
        pod.port = REDIS_PORT
    service = lab.add_service(pods[:1], drainSeconds=0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "bufsize": 0}
    client = lab.client.spawn(programs / "redis-cli", "-h", service.vip, "-p", 80, **pipes)

    def keep_asking():
        with suppress(OSError, ValueError):
            while client.stdin.write(b"CONFIG GET dbfilename\n"):
                time.sleep(0.02)

    def wait_for(pod):
        assert any(pod.name.encode() in client.stdout.readline() for _ in range(3000))

    threading.Thread(target=keep_asking, daemon=True).start()
    wait_for(pods[0])
    began, service.pods[:] = time.monotonic(), pods[1:]
    lab.background.call(lab.operator.publish)
    wait_for(pods[1])
    print(f"\nThe client was on the new primary after {time.monotonic() - began:.2f} s")
    client.kill()
