"""`maglev replay`, as a user runs it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from scapy.layers.inet import ICMP, IP, UDP, fragment
from scapy.layers.l2 import Ether
from scapy.utils import PcapNgWriter, RawPcapReader, wrpcap

from tests.dataplane.packets import CLIENTS, VIPS, ether, ip, tcp, udp

CAPTURES = Path(__file__).parents[3] / "shared/captures"
BACKENDS = ({"address": "10.244.1.5", "port": 8080}, {"address": "fd00::5", "port": 8080})


def manifests(addresses, port, **spec):
    ports = [{"name": each.lower(), "port": port, "protocol": each} for each in ("TCP", "UDP")]
    yield {"apiVersion": "v1", "kind": "Service", "metadata": {"name": "web"}, "spec": {"ports": ports}}
    for family, backend in zip(("IPv4", "IPv6"), BACKENDS, strict=True):
        yield {
            "apiVersion": "discovery.k8s.io/v1",
            "kind": "EndpointSlice",
            "metadata": {"name": family.lower(), "labels": {"kubernetes.io/service-name": "web"}},
            "addressType": family,
            "ports": [each | {"port": 8080} for each in ports],
            "endpoints": [{"addresses": [backend["address"]], "nodeName": "a"}],
        }
    status = {
        "addresses": [{"type": "Hostname", "address": "a"}, {"type": "InternalIP", "address": "192.0.2.1"}]
    }
    yield {"apiVersion": "v1", "kind": "Node", "metadata": {"name": "a"}, "status": status}
    spec |= {"backends": [{"service": "web"}], "addresses": list(addresses)}
    yield {
        "apiVersion": "maglev.lb/v1alpha1",
        "kind": "MaglevService",
        "metadata": {"name": "web"},
        "spec": spec,
    }


@pytest.fixture
def replay(tmp_path):
    def replay(capture, addresses=VIPS, port=80, **spec):
        """Returns the verdicts and the frames written."""
        if not isinstance(capture, Path):
            wrpcap(str(tmp_path / "in.pcap"), capture)
            capture = tmp_path / "in.pcap"
        command = [Path(sys.executable).with_name("maglev"), "replay", "-f", "-", "--pcap", capture]
        done = subprocess.run(
            [*command, "--out", tmp_path / "out.pcap", "-o", "json"],
            input=yaml.safe_dump_all(manifests(addresses, port, **spec)),
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return json.loads(done.stdout)["packets"], frames_of(tmp_path / "out.pcap")

    return replay


def frames_of(path):
    with RawPcapReader(str(path)) as reader:
        return [data for data, _ in reader]


def forward(family=0):
    return {"verdict": "forward", "backend": BACKENDS[family]}


def test_each_kind_of_verdict(replay):
    packets = [
        tcp(),
        udp(1),
        tcp(dport=22),
        ip(CLIENTS[0], VIPS[0]) / ICMP(),
        udp(client="192.0.2.99"),
        udp(payload=bytes(1472)),
    ]

    verdicts, frames = replay([ether() / each for each in packets], sourceRanges=["198.51.100.0/24", "::/0"])

    assert verdicts == [
        forward(0),
        forward(1),
        {"verdict": "pass"},
        {"verdict": "reply", "reason": "ping"},
        {"verdict": "drop", "reason": "source_not_allowed"},
        {"verdict": "reply", "reason": "too_big"},
    ]
    assert (Ether(frames[0])[IP].dst, frames[0][54:]) == ("192.0.2.1", bytes(tcp()))
    assert (len(frames), frames[2]) == (5, bytes(ether() / packets[2]))


def test_fragments_share_their_datagrams_fate(replay):
    whole, torn = (fragment(udp(payload=bytes(3000), flags=0, id=number), 1480) for number in (1, 2))

    verdicts, frames = replay(
        [ether() / each for each in (*reversed(whole), torn[1], udp(payload=bytes(1472), flags=0))]
    )

    assert verdicts == [*[forward()] * 3, {"verdict": "drop", "reason": "incomplete_datagram"}, forward()]
    assert (len(frames), max(map(len, frames)) <= 1514) == (5, True)


def test_pcapng_and_raw_ip(replay, tmp_path):
    with PcapNgWriter(str(tmp_path / "in.pcapng")) as writer:
        writer.write(ether() / tcp())

    assert replay(tmp_path / "in.pcapng")[0] == replay([tcp()])[0] == [forward()]


def test_nat_shows_the_translated_packet(replay):
    verdicts, frames = replay([ether() / udp()], forwarding="NAT")

    assert (verdicts, Ether(frames[0])[IP].dst, Ether(frames[0])[UDP].dport) == (
        [forward()],
        "10.244.1.5",
        8080,
    )


@pytest.mark.parametrize("forwarding", ["GRE", "GREInUDP"])
def test_tshark_decodes_what_is_sent_and_finds_its_checksums_right(replay, tmp_path, forwarding):
    replay([ether() / tcp() / b"data"], forwarding=forwarding)
    checks = [f"-o{protocol}.check_checksum:TRUE" for protocol in ("ip", "tcp")]
    fields = [
        "-Tfields",
        "-eframe.protocols",
        "-eip.checksum.status",
        "-etcp.checksum.status",
        "-Eseparator=,",
    ]

    decoded = subprocess.run(
        ["tshark", "-r", tmp_path / "out.pcap", *checks, *fields], capture_output=True, text=True, check=True
    )

    protocols, *statuses = decoded.stdout.strip().split(",")
    assert protocols.startswith(f"eth:ethertype:ip:{'udp:' if 'UDP' in forwarding else ''}gre:ip:tcp")
    assert statuses == ["1"] * 3


needs_captures = pytest.mark.skipif(
    not CAPTURES.is_dir(), reason="the public captures are not part of the project"
)


@needs_captures
@pytest.mark.parametrize("capture", sorted(CAPTURES.glob("*.pcap")), ids=lambda path: path.name)
def test_a_public_capture_passes_byte_for_byte(replay, capture):
    verdicts, frames = replay(capture)

    assert (frames, verdicts) == (frames_of(capture), [{"verdict": "pass"}] * len(frames))


@needs_captures
@pytest.mark.parametrize(
    ("name", "vip", "port", "expected"),
    [
        ("dns-tcp", "209.87.249.18", 53, "fpffppffppf"),
        ("dns-udp", "209.87.249.18", 53, "fp"),
        ("ipv4-fragments", "192.168.0.2", 1023, "fff"),
        ("ipv6-fragments", "2607:f010:3f9::11:0", 6363, "ffff"),
        ("ipv4-options", "10.0.0.6", 2693, "pppfppp"),
        ("ipv4-options", "10.0.0.138", 80, "prppprr"),
        ("ipv6-extension-headers", "2001:4b98:dc0:41:216:3eff:fece:1902", 42, "pppppf"),
        ("ipv6-extension-headers", "2200::240:2:0:0:4", 5642, "ppfppp"),
        ("icmp6-too-big", "fe80::beef", 30000, "f"),
        ("qinq-arp", "172.21.79.100", 80, "pp"),
    ],
)
def test_a_public_capture_whose_destination_is_a_vip(replay, name, vip, port, expected):
    verdicts, _ = replay(CAPTURES / f"{name}.pcap", [vip], port)

    assert "".join(each["verdict"][0] for each in verdicts) == expected


def test_a_range_leads_to_the_port_that_was_dialled(replay):
    packets = [ether() / udp(dport=port) for port in (999, 1500)]
    verdicts, _ = replay(packets, ports=[{"port": 1000, "endPort": 2000, "protocol": "UDP"}])
    assert verdicts[0]["verdict"] == "pass"
    assert verdicts[1]["backend"] == BACKENDS[0] | {"port": 1500}
