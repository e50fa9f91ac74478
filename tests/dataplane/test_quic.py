"""A QUIC connection is found by its id once its client has another address. tests/lab has real servers."""

import random
from dataclasses import replace

import pytest
from scapy.layers.inet import UDP

from maglev.api.backendset import BackendState, Port, QuicSlice
from maglev_agent.bpf import layout
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import NAMES, Cluster, flow_key, pod
from tests.dataplane.packets import VIPS, frame, ip, udp
from tests.dataplane.paths import EXPRESS, GENERAL, TC, only
from tests.dataplane.test_migration import migrate

PODS = [pod(number, NAMES[number % 3]) for number in range(1, 7)]
VERSION_1, VERSION_2 = 1, 0x6B3343CF
ELSEWHERE = ("198.51.100.99", "2001:db8:c::99")


def ports(**quic):
    tcp = Port(port=80, protocol="TCP", idle_timeout_seconds=300)
    return (tcp, Port(port=80, protocol="UDP", idle_timeout_seconds=300, quic=QuicSlice(**quic)))


def id_of(number, length=8):
    return random.Random(number).randbytes(length)


def long_header(destination, source, version=VERSION_1, first=0xC0):
    ids = bytes([len(destination), *destination, len(source), *source])
    return bytes([first]) + version.to_bytes(4) + ids + bytes(40)


def short_header(destination, first=0x40):
    return bytes([first]) + destination + random.Random(first).randbytes(20)


def reply(cluster, journey, payload):
    received = journey.packet
    back = ip(received.dst, received.src) / UDP(sport=received.dport, dport=received.sport) / payload
    assert cluster.leave(journey.node, back).src in VIPS


def shake_hands(cluster, port, server_id, family=0, **header):
    """Returns the pod."""
    initial = cluster.send("a", udp(family, port=port, payload=long_header(b"clients choice", b"client")))
    reply(cluster, initial, long_header(b"client", server_id, **header))
    assert cluster.send("a", udp(family, port=port, payload=short_header(server_id))).pod == initial.pod
    return initial.pod


def connect_with(cluster, ids, family=0, first_port=1000):
    """Returns each id's pod."""
    pods = {each: shake_hands(cluster, port, each, family) for port, each in enumerate(ids, first_port)}
    cluster.deliver_claims()
    return pods


def connect(cluster, count=12, family=0, length=8):
    return connect_with(cluster, [id_of(number, length) for number in range(count)], family)


def with_prefix(prefix, numbers):
    """As nginx makes them with quic_bpf, where the prefix stands for the worker."""
    return [prefix + id_of(number, 20 - len(prefix)) for number in numbers]


def hashed_pod(cluster, port):
    """Where a datagram from the new address goes if no id leads it anywhere."""
    return int(
        cluster["a"].plane.explain(flow_key(port=port, protocol=17, client=ELSEWHERE[0]))["owner"]["id"]
    )


def rebind(cluster, ids, family=0, *, first_port=2000, via="b", first=0x40):
    fields = {"client": ELSEWHERE[family]}
    return {
        each: cluster.send(via, udp(family, port=port, payload=short_header(each, first), **fields)).pod
        for port, each in enumerate(ids, first_port)
    }


def keys(cluster):
    return sum(cluster.entries(node, "quic_keys") for node in NAMES)


def events(cluster, name):
    return sum(cluster[node].plane.counters()[f"event_quic_{name}"] for node in NAMES)


def test_a_connection_keeps_its_pod_at_a_new_address_and_then_under_any_id(cluster, family):
    cluster.publish(*PODS, ports=ports())
    pods = connect(cluster, family=family)

    assert len(set(pods.values())) > 3 and rebind(cluster, pods, family) == pods
    fresh = [id_of(100 + number) for number in range(len(pods))]
    assert list(rebind(cluster, fresh, family, via="c").values()) == list(pods.values())
    assert (keys(cluster), events(cluster, "followed")) == (3 * len(pods), len(pods))


@only(GENERAL)
@pytest.mark.parametrize(
    "options",
    [{"algorithm": "RoundRobin"}, {"hash_on": "ClientIP"}, {"forwarding": "L2"}, {"forwarding": "GREInUDP"}],
    ids=str,
)
def test_so_it_does_with_other_options(cluster, options):
    cluster.publish(*PODS, ports=ports(), **options)
    pods = connect(cluster)
    assert rebind(cluster, pods) == rebind(cluster, pods, via="c") == pods


@only(GENERAL)
def test_version_2_and_a_greased_fixed_bit_make_no_difference(cluster):
    cluster.publish(*PODS, ports=ports())
    pods = {
        id_of(n): shake_hands(cluster, 1000 + n, id_of(n), version=VERSION_2, first=0x90) for n in range(8)
    }
    cluster.deliver_claims()
    assert rebind(cluster, pods, first=0x01) == pods


@only(GENERAL)
def test_it_is_found_by_former_tables_on_a_draining_pod_and_when_its_ids_owner_is_dead(cluster):
    old = [each for each in PODS if each.node != "c"]
    cluster.publish(*old, ports=ports())
    pods = connect(cluster)

    draining = [each.model_copy(update={"state": BackendState.DRAINING}) for each in old]
    cluster.publish(*draining, pod(7, "c"), pod(8, "c"), pod(9, "a"), ports=ports())
    assert rebind(cluster, pods) == pods
    cluster.settle()
    assert rebind(cluster, pods, first_port=3000) == pods
    cluster.mark("c")
    assert rebind(cluster, pods, first_port=4000) == pods


@only(GENERAL)
def test_it_is_found_while_no_pod_takes_new_flows(cluster):
    cluster.publish(*PODS, ports=ports())
    pods = connect(cluster)
    cluster.publish(
        *(each.model_copy(update={"state": BackendState.DRAINING}) for each in PODS), ports=ports()
    )
    assert rebind(cluster, pods) == pods


@only(GENERAL, TC)
def test_ids_of_any_length_are_followed_whichever_byte_tells_them_apart(cluster):
    cluster.publish(*PODS, ports=ports())
    ids = [
        bytes([length] * place + [100 + number] + [length] * (length - place - 1))
        for length in (4, 5, 8, 9, 16, 17, 20)
        for place in (0, length // 2, length - 1)
        for number in range(3)
    ]
    pods = connect_with(cluster, ids)
    assert rebind(cluster, pods) == pods


@only(GENERAL)
def test_ids_with_one_prefix_are_followed_while_their_claims_are_still_at_a_former_owner(cluster):
    cluster.publish(*PODS[:3], ports=ports())
    ids = [each for n in range(6) for each in with_prefix(bytes([n]) * 8, range(6))]
    pods = connect_with(cluster, ids)
    cluster.publish(*PODS[:3], *(pod(number, "c") for number in range(7, 16)), ports=ports())
    assert rebind(cluster, pods) == pods


@only(GENERAL)
@pytest.mark.parametrize("nodes", ["aaa", "abc"])
def test_a_prefix_that_several_pods_use_leads_a_new_id_to_none_of_them(cluster, nodes):
    cluster.publish(*(pod(number, node) for number, node in enumerate(nodes, 1)), ports=ports())
    assert len(set(connect_with(cluster, with_prefix(bytes(8), range(12))).values())) == 3

    reached = rebind(cluster, with_prefix(bytes(8), range(100, 112)))
    assert list(reached.values()) == [hashed_pod(cluster, port) for port in range(2000, 2012)]


@only(GENERAL)
@pytest.mark.parametrize("common", [0, 4])
def test_a_prefix_that_one_pod_uses_for_all_its_connections_leads_a_new_id_there(cluster, common):
    cluster.publish(*PODS, ports=ports())
    prefixes = {each.id: bytes(common) + bytes([each.id]) * 4 for each in PODS}
    for port in range(1000, 1030):
        own = cluster.send("a", udp(port=port, payload=b"hello")).pod
        shake_hands(cluster, port, *with_prefix(prefixes[own], [port]))
    cluster.deliver_claims()

    renewed = {with_prefix(prefix, [0])[0]: own for own, prefix in prefixes.items()}
    assert rebind(cluster, renewed) == renewed


@only(GENERAL)
def test_a_new_id_is_followed_by_its_slice_while_the_table_changes(cluster):
    cluster.publish(*PODS[:3], ports=ports())
    before = connect(cluster)
    cluster.publish(*PODS[:3], *(pod(number, "c") for number in range(7, 16)), ports=ports())
    # As Envoy makes them.
    renewed = {each[:4] + b"next": own for each, own in before.items()}
    assert rebind(cluster, renewed) == renewed

    since = connect_with(cluster, [id_of(number) for number in range(50, 70)], first_port=1500)
    renewed = {each[:4] + b"next": own for each, own in since.items()}
    assert rebind(cluster, renewed, first_port=3000) == renewed


@only(GENERAL)
def test_a_client_that_changes_its_id_at_once_is_followed_if_the_server_keeps_the_slice(cluster):
    """quic-go's client changes it as the handshake ends. Envoy keeps the client's id, and then four bytes."""
    cluster.publish(*PODS, ports=ports())
    pods = {}
    for port in range(1000, 1012):
        initial = cluster.send("a", udp(port=port, payload=long_header(chosen := id_of(port), b"client")))
        reply(cluster, initial, long_header(b"client", chosen))
        cluster.send("a", udp(port=port, payload=short_header(chosen[:4] + b"next")))
        pods[chosen[:4] + b"last"] = initial.pod
    cluster.deliver_claims()
    assert rebind(cluster, pods) == pods


@only(GENERAL, TC)
@pytest.mark.parametrize(("offset", "length", "id_length"), [(0, 4, 4), (1, 2, 20), (12, 8, 20)])
def test_a_new_id_is_followed_if_it_keeps_the_slice(cluster, offset, length, id_length):
    cluster.publish(*PODS, ports=ports(id_offset=offset, id_length=length))
    pods = connect(cluster, 8, length=id_length)
    other = id_of(999, id_length)
    renewed = [other[:offset] + each[offset : offset + length] + other[offset + length :] for each in pods]
    assert list(rebind(cluster, renewed).values()) == list(pods.values())


@only(GENERAL)
@pytest.mark.parametrize("algorithm", ["Maglev", "RoundRobin"])
def test_other_datagrams_go_where_they_would_on_a_port_that_is_not_marked(path, algorithm):
    payloads = [b"", b"hello", *(id_of(number, 60) for number in range(30))]

    def pods(**fields):
        (cluster := Cluster(path)).publish(*PODS, algorithm=algorithm, **fields)
        return [cluster.send("a", udp(port=port, payload=each)).pod for port, each in enumerate(payloads, 1)]

    assert pods(ports=ports()) == pods()


@only(GENERAL)
def test_no_key_is_learnt_but_one_that_a_pod_offers_and_its_own_client_uses(cluster):
    cluster.publish(*PODS, ports=ports())
    chosen, offered = id_of(1), id_of(2)
    first = cluster.send("a", udp(payload=long_header(chosen, chosen)))
    reply(cluster, first, long_header(chosen, chosen, version=0))
    reply(cluster, first, long_header(chosen, offered))
    reply(cluster, first, long_header(chosen, b"abc"))
    cluster.send("a", udp(payload=short_header(chosen)))
    cluster.send("a", udp(payload=short_header(b"abc\0")))
    rebind(cluster, [offered] * 12)

    assert (keys(cluster), events(cluster, "id_too_short")) == (0, 1)


@only(GENERAL)
def test_another_client_with_a_live_id_moves_nothing_even_if_a_pod_repeats_it(cluster):
    cluster.publish(*PODS, ports=ports())
    [(known, own)] = connect(cluster, 1).items()
    rebind(cluster, [known] * 6)
    assert len({shake_hands(cluster, port, known) for port in range(5000, 5012)}) > 3
    cluster.deliver_claims()

    assert cluster.send("c", udp(port=1000, payload=short_header(known))).pod == own
    assert {rebind(cluster, [known], first_port=port)[known] for port in range(6000, 6012)} == {own}


@only(GENERAL)
def test_keys_end_with_their_pod_or_after_silence_and_use_keeps_them(cluster):
    cluster.publish(*PODS, ports=ports())
    pods = connect(cluster)
    for node in NAMES:
        table = cluster[node].plane.maps["quic_keys"]
        for names, connections in list(table.batches(layout.FLOW_KEY, layout.QUIC_CONNECTION)):
            connections["seen"] -= 301
            table.put_all(names, connections)
    used = dict(list(pods.items())[:8])
    for port, each in enumerate(used, 1000):
        cluster.send("a", udp(port=port, payload=short_header(each)))
    cluster.delete_pod(gone := pods[id_of(0)])
    cluster.deliver_claims()

    left = sum(each != gone for each in used.values())
    assert keys(cluster) == 3 * left
    assert sum(cluster.sweep(node).quic_keys for node in NAMES) == 3 * left


@only(GENERAL)
def test_keys_count_in_the_namespaces_quota_of_udp_flows(path):
    cluster = Cluster(path, capacities=replace(SMALL, udp_flows=80), namespace_percent=50)
    cluster.publish(pod(1, "a"), ports=ports())
    for number in range(20):
        cluster.sweep("a")
        shake_hands(cluster, 1000 + number, id_of(number))

    assert cluster.entries("a", "quic_keys") == 30 and events(cluster, "no_room") == 10


@only(GENERAL)
def test_keys_outlast_a_change_of_size(cluster, restart):
    spec = {"ports": ports()}
    cluster.publish(pod(1, "a"), pod(2, "a"), pod(3, "b"), **spec)
    pods = connect(cluster, 6)
    for number in (1, 2):
        migrate(restart(replace(SMALL, udp_flows=1000 * number)))
        cluster.publish(pod(1, "a"), pod(2, "a"), pod(3, "b"), **spec)
        pods[id_of(50 + number)] = shake_hands(cluster, 1500 + number, id_of(50 + number))
        cluster.deliver_claims()
        assert rebind(cluster, pods, first_port=2000 * number) == pods


@only(EXPRESS, TC)
def test_truncated_and_odd_headers_are_delivered_unchanged(cluster, family):
    cluster.publish(*PODS, ports=ports(id_offset=12 * family, id_length=4 + 4 * family))
    chance = random.Random(19 + family)

    def odd():
        ids = [chance.randbytes(chance.choice((0, 1, 3, 4, 8, 20, 21, 255))) for _ in range(2)]
        whole = chance.choice((long_header(*ids, chance.randrange(3)), short_header(ids[0]), ids[1]))
        whole = bytes(chance.getrandbits(8) if chance.random() < 0.05 else byte for byte in whole)
        return whole[: chance.choice((len(whole), chance.randrange(len(whole) + 1)))]

    for _ in range(120):
        payload, answer = odd(), odd()
        # A short frame is padded, and the padding is no part of an id.
        padded = frame(udp(family, port=chance.randrange(1, 80), payload=payload)) + bytes(
            chance.choice((0, 30))
        )
        journey = cluster.send(chance.choice(NAMES), padded)
        assert journey.pod and bytes(journey.packet[UDP])[8 : journey.packet[UDP].len] == payload
        reply(cluster, journey, answer)
