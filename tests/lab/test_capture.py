"""`maglev capture` on a node, with real bcc, read back by tshark."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from devtools.process import run
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.dataplane.plane import DataPlane
from maglev_cli.output import endpoint

MAGLEV = Path(sys.executable).with_name("maglev")


@contextmanager
def capturing(node, *arguments):
    """Yields the process, whose `output` is set after the block."""
    process = node.spawn(
        MAGLEV, "capture", *arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    said = []
    while not (line := process.stderr.readline()).startswith("capturing"):
        assert line, "".join(said)
        said.append(line)
    yield process
    process.send_signal(signal.SIGINT)
    process.output, _ = process.communicate(timeout=60)


def plane_of(node):
    return DataPlane.open(Pins(node.path("/sys/fs/bpf/maglev")))


def is_hooked(plane):
    return any(plane.maps[hook].get(bytes(4)) for hook in ("xdp_frags_hook", "tc_hook", "egress_hook"))


def test_just_the_filtered_flow_is_recorded_and_tshark_reads_it(lab, family, tmp_path):
    ingress, holder, _ = lab.nodes
    service = lab.add_service([lab.add_pod(holder)])
    lab.route_via(ingress)
    vip, address, port = service.vips[family], lab.client.addresses[family], lab.client.unused_port()
    files = {node: tmp_path / f"{node.name}.pcapng" for node in (ingress, holder)}
    wanted = ("--client", endpoint(address, port), "--protocol", "tcp")

    with capturing(ingress, *wanted, "-w", files[ingress]), capturing(holder, *wanted, "-w", files[holder]):
        lab.client.spread(vip, 10)
        lab.client.udp(vip, source_port=port).ask()
        assert lab.client.connect(vip, source_port=port).ask("/wanted").pod == service.pods[0].name

    def read(node):
        fields = ("frame.comment", "frame.protocols", "tcp.srcport", "tcp.dstport", "http.request.uri")
        table = run("tshark", "-n", "-r", files[node], "-T", "fields", *(f"-e{field}" for field in fields))
        return [line.split("\t") for line in table.splitlines()]

    backend = lab.backend(service, service.pods[0]).id
    forwarded, held = read(ingress), read(holder)
    assert {(row[0], *row[2:4]) for row in forwarded} == {
        (f"forward_balanced backend={backend} to={holder.addresses[0]}", str(port), "80")
    }
    assert all(":gre:" in row[1] for row in forwarded)
    assert {(row[0].split()[0], *row[2:4]) for row in held} == {
        ("pass_delivered", str(port), "80"),
        ("pass_reply", "80", str(port)),
    }
    assert "/wanted" in {row[4] for row in forwarded} & {row[4] for row in held}
    assert files[holder].stat().st_mode & 0o077 == 0
    assert not is_hooked(plane_of(holder)) and not plane_of(holder).settings["trace_until"]


def test_drops_are_shown_with_their_reason_and_one_capture_runs_at_a_time(lab):
    node = lab.nodes[0]
    lab.route_via(node)
    served = lab.add_service([lab.add_pod(node)])
    guarded = lab.add_service([lab.add_pod(node)], sourceRanges=["192.0.2.0/24"])
    with capturing(node, "--verdict", "drop", "--count", 2, "-o", "json") as process:
        lab.client.get(served.vip)
        flow = lab.client.udp(guarded.vip)
        with pytest.raises(RuntimeError, match="another capture is running"):
            node.run(MAGLEV, "capture", "--seconds", 0)
        for _ in range(5):
            flow.socket.send(b"x")
        assert process.wait(60) == 0
    packets = [json.loads(line) for line in process.output.splitlines()]
    assert [(each["verdict"], each["address"], each["clientPort"]) for each in packets] == [
        ("drop_source_not_allowed", guarded.vip, flow.source_port)
    ] * 2


def test_a_killed_capture_turns_itself_off(lab):
    node = lab.nodes[0]
    lab.route_via(node)
    service = lab.add_service([lab.add_pod(node)])
    with capturing(node) as process:
        port = lab.client.connect(service.vip).source_port
        assert (
            f"eth0 in  TCP {lab.client.addresses[0]}:{port} > {service.vip}:80 [S]"
            in process.stdout.readline()
        )
        process.kill()
    plane = plane_of(node)
    lab.wait_until(
        lambda: lab.client.get(service.vip) and not plane.settings["trace_until"], "tracing is off"
    )
