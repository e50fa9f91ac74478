from xml.etree import ElementTree

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop
from scapy.layers.l2 import CookedLinux, Dot1Q, Ether
from scapy.utils import wrpcap

from maglev.api.options import Algorithm
from maglev_cli.simulate.trace import read_trace

SMALL = ("simulate", "--backends", 20, "--connections", 2000, "--table-size", 2003)
ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
OUT, BACK = IP(src="198.51.100.1", dst="203.0.113.1"), IP(src="203.0.113.1", dst="198.51.100.1")
IPV6 = IPv6(src="2001:db8::1", dst="2001:db8::2")
PACKETS = [
    OUT / TCP(sport=5000, dport=80),
    *fragment(OUT / UDP(sport=5000, dport=80) / bytes(range(100)), 64),
    OUT / ICMP(),
    IPV6 / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment(m=1) / UDP(sport=1, dport=2),
    IPV6 / IPv6ExtHdrFragment(offset=8, nh=17) / bytes(range(8)),
    BACK / TCP(sport=80, dport=5000),
]


def capture(path, packets, link=ETHERNET):
    frames = [link / packet for packet in packets]
    for second, frame in enumerate(frames):
        frame.time = 1000 + second
    wrpcap(str(path), frames)
    return str(path)


def test_the_documented_flags_give_the_documented_json(maglev):
    flags = (
        "--algorithm Maglev --tracking None --horizon 2 --changes-per-minute 30 --seconds 40 --seed 7 -o json"
    )
    command = (*SMALL, *flags.split(), "--ingress-failures", 1)
    result = maglev(*command)
    assert (result.status, result.err) == (0, "")
    assert result.json.keys() >= {"connections", "broken", "tracked_share", "max_oversubscription"}
    assert result.json["broken"] == 0 < maglev(*command, "--no-handoff").json["broken"]
    assert maglev(*command) == result


def test_a_comparison_has_every_algorithm_in_its_table_and_plot(maglev, tmp_path):
    result = maglev(*SMALL, "--plot", tmp_path / "plot.svg")
    rows = [line.split() for line in result.out.splitlines()[1:]]
    drawn = [text.strip() for text in ElementTree.parse(tmp_path / "plot.svg").getroot().itertext()]
    assert [row[0] for row in rows] == list(Algorithm)
    assert {cell for name, _, *figures in rows for cell in (name, *figures)} <= set(drawn)
    assert [each["algorithm"] for each in maglev(*SMALL, "--compare", "-o", "json").json["results"]] == list(
        Algorithm
    )


def test_a_terminal_gets_a_progress_bar_apart_from_the_result(maglev, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    result = maglev(*SMALL, "-o", "json")
    assert "100%" in result.err
    assert result.json["connections"] > 2000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--backends 0", "--backends: must be greater than or equal to 1"),
        ("--backends 8000", "--backends: with the horizon, must be at most 8000"),
        ("--connections 1000000000", "--connections: must be less than or equal to 20000000"),
        ("--changes-per-minute 1e308", "--changes-per-minute: gives more than the limit"),
        ("--seconds nan", "--seconds: must be"),
        ("--table-size 1000", "--table-size: 1000 is not a prime"),
        ("--table-size 11 --algorithm AnchorHash", "--algorithm: AnchorHash needs a bucket"),
        ("--nodes 1 --ingress-failures 1", "--nodes: must be at least 2"),
        ("--plot out.txt", "--plot: out.txt must end in"),
    ],
)
def test_a_bad_flag_is_named(maglev, flags, message):
    result = maglev(*SMALL, *flags.split())
    assert (result.status, result.out) == (1, "")
    assert result.err.startswith(f"error: {message}")


@pytest.mark.parametrize("link", [ETHERNET, ETHERNET / Dot1Q() / Dot1Q(), CookedLinux()], ids=repr)
def test_a_captures_flows_last_from_their_first_packet_to_their_last(tmp_path, link):
    trace = read_trace(capture(tmp_path / "in", PACKETS, link), seed=0)
    assert (trace.starts.tolist(), trace.ends.tolist()) == ([0, 1, 4], [6, 1, 4])


def test_connections_can_come_from_a_capture(maglev, tmp_path):
    assert maglev(*SMALL, "--pcap", capture(tmp_path / "in", PACKETS), "-o", "json").json["connections"] == 3
    assert "has no TCP or UDP flow" in maglev(*SMALL, "--pcap", capture(tmp_path / "in", [OUT / ICMP()])).err


def test_the_loop_of_balance_by_is_printed_and_drawn(maglev, tmp_path):
    loop = (*SMALL, "--balance-by", "reported", "--connections", 100_000, "--lifetime", 1, "--seconds", 180)
    steps = maglev(*loop, "-o", "json").json["steps"]
    drawn = maglev(*loop, "--plot", tmp_path / "loop.svg")

    assert max(steps[0]["loads"]) > 1.5 and max(steps[-1]["loads"]) < 1.1
    assert drawn.out.split()[:4] == ["SECONDS", "BUSIEST", "FACTORS", "WRITES"]
    assert "Load / mean" in ElementTree.parse(tmp_path / "loop.svg").getroot().itertext()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--balance-by", "Reported", "--compare"), "--compare has no effect with --balance-by"),
        (("--slowdown", 3), "--slowdown has no effect without --balance-by"),
        (("--balance-by", "Reported", "--slow-backends", 21), "--slow-backends: must be at most"),
        (("--balance-by", "Reported", "--slowdown", "nan"), "--slowdown: must be"),
    ],
)
def test_options_that_do_not_fit_the_loop_are_refused(maglev, options, words):
    result = maglev(*SMALL, *options)
    assert result.status and words in result.err
