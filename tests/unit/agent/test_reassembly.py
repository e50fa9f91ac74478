import random
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6

from maglev_agent.bpf import layout
from maglev_agent.slowpath import reassembly
from maglev_agent.slowpath.packets import Piece, reset_for_client
from maglev_agent.slowpath.reassembly import Reassembly

ADDRESSES = [
    {"src": "198.51.100.7", "dst": "203.0.113.10"},
    {"src": "2001:db8:c::7", "dst": "2001:db8:f::10"},
]


def datagram(size=3000, number=7):
    return Piece.read(bytes(IP(id=number, **ADDRESSES[0]) / UDP() / random.Random(size).randbytes(size - 8)))


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(9, 9000), st.integers(80, 1500), st.randoms(use_true_random=False))
def test_pieces_in_any_order_and_with_duplicates_make_the_datagram(size, most, chance):
    whole = datagram(size)
    pieces = [Piece.unpack(Piece.read(each.as_packet()).pack()) for each in whole.split(most)]
    chance.shuffle(pieces)
    *early, last = pieces
    gathered = Reassembly(Counter())

    assert not any(gathered.add(piece) for piece in early + early[:2])
    assert gathered.add(last) == whole
    assert gathered.size == 0


def test_fragments_are_made_as_scapy_makes_them():
    ipv4, ipv6 = (header / UDP() / bytes(3000) for header in (IP(id=7, **ADDRESSES[0]), IPv6(**ADDRESSES[1])))
    numbered = Piece.read(bytes(ipv6))
    numbered = replace(numbered, origin=numbered.origin._replace(id=7))

    assert [each.as_packet() for each in Piece.read(bytes(ipv4)).split(1200)] == list(
        map(bytes, fragment(ipv4, 1200))
    )
    expected = fragment6(IPv6(**ADDRESSES[1]) / IPv6ExtHdrFragment(id=7) / ipv6.payload, 1248)
    assert [each.as_packet() for each in numbered.split(1200)] == list(map(bytes, expected))


def test_extension_headers_on_either_side_of_the_fragment_header_are_left_behind():
    body = UDP() / bytes(2000)
    sent = IPv6(**ADDRESSES[1]) / IPv6ExtHdrHopByHop() / IPv6ExtHdrFragment(id=7) / IPv6ExtHdrDestOpt() / body
    gathered = Reassembly(Counter())

    *_, whole = (gathered.add(Piece.read(bytes(each))) for each in fragment6(sent, 1280))

    assert whole.without_extension_headers().as_packet() == bytes(IPv6(**ADDRESSES[1]) / body)


@pytest.mark.parametrize(
    "change",
    [
        {"offset": 992},
        {"offset": 0, "payload": bytes(1000)},
        {"offset": 65528},
        {"offset": 1000, "more": False},
    ],
)
def test_a_piece_that_overlaps_or_contradicts_the_others_ends_the_datagram(change):
    events = Counter()
    gathered = Reassembly(events)
    first, second, third = datagram().split(1000)
    gathered.add(first)
    gathered.add(third)

    assert gathered.add(replace(second, **change)) is None
    assert gathered.add(second) is None
    assert events == {"inconsistent": 1}


def test_a_flood_of_pieces_takes_bounded_memory_and_a_new_datagram_still_completes():
    gathered, stray = Reassembly(Counter()), next(datagram(20000).split(9000))
    for number in range(5000):
        gathered.add(replace(stray, origin=stray.origin._replace(id=1000 + number)))

    assert gathered.size <= reassembly.MAX_BYTES + 9000
    assert [gathered.add(piece) for piece in datagram().split(2000)] == [None, datagram()]


@pytest.mark.parametrize("size", [8, 9000], ids=["by count", "by bytes"])
def test_a_flood_of_pieces_pushes_out_no_datagram_of_another_namespace(size, monkeypatch):
    monkeypatch.setattr(reassembly, "TIMEOUT_SECONDS", 600)
    gathered, stray = Reassembly(Counter()), next(datagram(20000).split(size))
    first, second = datagram().split(2000)
    gathered.add(first, 1)
    for number in range(5000):
        gathered.add(replace(stray, origin=stray.origin._replace(id=1000 + number)), 2)

    assert gathered.add(second, 1) == datagram()


def test_an_old_piece_does_not_join_a_new_datagram_with_its_id(monkeypatch):
    gathered, (first, second) = Reassembly(Counter()), datagram().split(2000)
    monkeypatch.setattr(reassembly, "TIMEOUT_SECONDS", 0)
    gathered.add(first)

    assert gathered.add(second) is None


@pytest.mark.parametrize(("addresses", "header"), [(ADDRESSES[0], IP(id=0)), (ADDRESSES[1], IPv6())])
def test_a_reset_comes_from_the_vip(addresses, header):
    client, vip = map(layout.pack_address, addresses.values())
    flow = layout.record(layout.FLOW_KEY, client=client, server=vip, client_port=40000, server_port=80)
    header.src, header.dst = addresses["dst"], addresses["src"]

    assert reset_for_client(flow, 5).as_packet() == bytes(
        header / TCP(sport=80, dport=40000, seq=5, flags="R", window=0)
    )
