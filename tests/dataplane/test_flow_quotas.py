"""No namespace can fill a table that never evicts."""

import itertools
from dataclasses import replace

import pytest

from maglev.api.backendset import Port
from maglev_agent.bpf import layout
from maglev_agent.desired.wanted import LocalPod
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import Cluster, backend_set, pod
from tests.dataplane.packets import CLIENTS, answer, frame, ip, tcp, udp

CAPACITY = 20
SIDES = ("flows", "replies")
EVICTING = {"tcp": "half_open", "udp": "brief"}
# Each service's namespace, VIP and pod.
SERVICES = {
    "first": ("greedy", "203.0.113.1", pod(1, "a")),
    "second": ("greedy", "203.0.113.2", pod(2, "a")),
    "other": ("modest", "203.0.113.3", pod(3, "a")),
}


class Tenants:
    def __init__(self, table, percent, **sizes):
        capacities = replace(SMALL, **{"tcp_flows": CAPACITY, "udp_flows": CAPACITY} | sizes)
        self.cluster, self.table = Cluster(capacities=capacities, namespace_percent=percent), table
        self.node = self.cluster["a"]
        self.node.use_pods(
            LocalPod(namespace, each.pod, each.uid, each.addresses)
            for namespace, _, each in SERVICES.values()
        )
        for name, (namespace, vip, backend) in SERVICES.items():
            self.node.program(namespace, name, backend_set(backend, addresses=(vip,)))
        self.sweep()
        self._ports = itertools.count(1)

    def sweep(self):
        self.cluster.sweep("a")

    def open(self, service, count):
        """Every flow must work, whichever table it gets. Returns how many got the lasting one."""
        _, vip, backend = SERVICES[service]
        before = self.cluster.entries("a", f"{self.table}_flows")
        for port in itertools.islice(self._ports, count):
            if self.table == "tcp":
                journey = self.cluster.connect("a", vip=vip, port=port)
            else:
                journey = self.cluster.send("a", ip(CLIENTS[0], vip) / udp(port=port).payload)
            assert (journey.pod, self.cluster.leave("a", answer(journey.packet)).src) == (backend.id, vip)
        return self.cluster.entries("a", f"{self.table}_flows") - before


@pytest.fixture(params=["tcp", "udp"])
def table(request):
    return request.param


def test_a_namespace_stops_at_its_share_however_many_services_and_sweeps(table, caplog):
    tenants = Tenants(table, 75)

    assert (tenants.open("first", 10), tenants.open("second", 10)) == (10, 5)
    tenants.sweep()
    tenants.sweep()

    assert tenants.open("first", 3) == 0
    assert tenants.node.plane.counters()["event_flow_quota_reached"] == 8
    assert caplog.text.count(f"namespace greedy has its 75% of the {table} flow table") == 1


def test_another_namespace_gets_its_share_of_what_is_left(table):
    tenants = Tenants(table, 60)
    assert tenants.open("first", CAPACITY) == 12
    tenants.sweep()

    assert tenants.open("other", CAPACITY) == (CAPACITY - 12) * 60 // 100


def test_flows_that_end_give_their_place_back(table):
    tenants = Tenants(table, 50)
    tenants.open("first", CAPACITY)

    for each in (table, EVICTING[table]):
        tenants.cluster.age("a", each, 301)
    tenants.sweep()

    assert tenants.open("second", CAPACITY) == 10


@pytest.mark.parametrize(("percent", "places"), [(50, 10), (100, CAPACITY)])
def test_a_flow_that_found_no_place_is_promoted_once_there_is_one(table, percent, places):
    tenants = Tenants(table, percent)
    assert tenants.open("first", places + 4) == places

    tenants.cluster.age("a", table, 301)
    tenants.sweep()

    entries = (
        tenants.cluster.entries("a", f"{each}_{side}") for each in (table, EVICTING[table]) for side in SIDES
    )
    assert list(entries) == [4, 4, 0, 0]


def test_at_100_percent_a_namespace_gets_the_whole_table(table):
    tenants = Tenants(table, 100)

    assert tenants.open("first", CAPACITY + 1) == CAPACITY
    assert tenants.node.plane.counters()["event_flow_quota_reached"] == 0


def test_the_count_may_wrap():
    tenants = Tenants("tcp", 50)
    tenants.node.plane.maps["quotas"].view(layout.QUOTA)["admitted"] = 2**32 - 3
    tenants.cluster.send("a", tcp(flags="S", vip=SERVICES["first"][1], port=60000))
    tenants.sweep()

    assert tenants.open("first", CAPACITY) == 10


def test_a_service_that_is_added_later_shares_its_namespaces_quota():
    tenants = Tenants("tcp", 50)
    namespace, vip, backend = SERVICES["second"]
    tenants.node.programmer.keep_only({"greedy/first"})
    tenants.open("first", 8)

    tenants.node.program(namespace, "second", backend_set(backend, addresses=(vip,)))
    tenants.sweep()

    assert tenants.open("second", 8) == 2


def test_one_client_port_cannot_take_all_the_room_for_flows_that_have_no_line():
    """Its flows to a range of ports share one bucket, so all but eight of them spill."""
    tenants = Tenants("udp", 60, udp_flows=400)
    ports = (Port(port=1000, end_port=2000, protocol="UDP", idle_timeout_seconds=300),)
    for name, (namespace, vip, backend) in SERVICES.items():
        one_port = backend.model_copy(update={"ports": (1000,)})
        tenants.node.program(namespace, name, backend_set(one_port, addresses=(vip,), ports=ports))
    tenants.sweep()

    def spill(service, count):
        before = len(tenants.node.plane.maps["udp_flows"].all_keys())
        for dialled in range(1000, 1000 + count):
            packet = ip(CLIENTS[0], SERVICES[service][1]) / udp(dport=dialled).payload
            assert tenants.cluster.send("a", packet).pod == SERVICES[service][2].id
        tenants.sweep()
        return len(tenants.node.plane.maps["udp_flows"].all_keys()) - before

    assert (spill("first", 150), spill("other", 50)) == (60, 24)


def test_a_flood_of_syns_does_not_evict_another_namespaces_handshake():
    tenants = Tenants("tcp", 90, half_open_flows=400)
    flood, vip = frame(tcp(flags="S", vip=SERVICES["first"][1])), SERVICES["other"][1]

    def send_flood(ports):
        for port in ports:
            tenants.node.plane.programs["maglev_xdp"].run(flood[:34] + port.to_bytes(2) + flood[36:])

    send_flood(range(1, 1000))
    tenants.sweep()
    tenants.cluster.leave("a", answer(tenants.cluster.send("a", tcp(flags="S", vip=vip)).packet, "SA"))
    send_flood(range(1000, 5000))

    assert tenants.cluster.send("a", tcp(vip=vip)).outcome == "pass_delivered"


def test_handshakes_that_complete_do_not_use_up_their_namespaces_lines():
    tenants = Tenants("tcp", 50, half_open_flows=16)
    tenants.open("first", 8)

    tenants.cluster.send("a", tcp(flags="S", vip=SERVICES["first"][1], port=60000))

    assert tenants.node.plane.maps["half_open_flows"].all_keys() == []


def test_a_flood_of_fragments_leaves_another_namespace_its_share_of_the_slow_path():
    tenants = Tenants("udp", 90)
    tenants.node.programmer.tidy()
    flood, other = (
        frame(ip(CLIENTS[0], SERVICES[name][1], frag=1, flags=0, proto=17) / bytes(8))
        for name in ("first", "other")
    )

    def takes(packet):
        return tenants.node.run(packet).outcome != "drop_rate_limited"

    # The limits start afresh each second, so the flood must be refused both before and after.
    for _ in range(20):
        tenants.node.plane.programs["maglev_xdp"].run(flood, repeat=10_000)
        is_taken = takes(other)
        if not takes(flood):
            break
    assert is_taken and not takes(flood)
