"""A record is of one connection. The next with the same ports gets its own, and a spoofed SYN ends none."""

import time

import pytest
from scapy.layers.inet import TCP

from maglev.api.backendset import Backend
from tests.dataplane.cluster import NAMES, pod
from tests.dataplane.packets import POD_ISN, VIPS, answer, frame, tcp

DRAINING = pod(1, "a", state="Draining")


class Connection:
    """One of several that have the same ports, told apart by their sequence numbers."""

    def __init__(self, cluster, number, family=0):
        self._cluster, self._family = cluster, family
        self.client_isn, self.pod_isn = number * 2**28, 2**32 - number * 2**27

    def syn(self, via="c"):
        self.arrived = self._cluster.send(via, tcp(self._family, "S", seq=self.client_isn))
        return self.arrived.pod

    def reply(self, flags, **numbers):
        """Returns the source with which the pod's packet leaves its node."""
        numbers = {"seq": self.pod_isn + ("S" not in flags), "ack": self.client_isn + 1} | numbers
        return self._cluster.leave(self.arrived.node, answer(self.arrived.packet, flags, **numbers)).src

    def send(self, flags="A", via="c"):
        return self._cluster.send(
            via, tcp(self._family, flags, seq=self.client_isn + 1, ack=self.pod_isn + 1)
        )

    def open(self, via="c"):
        # Births are told apart by a clock that ticks every few milliseconds.
        time.sleep(0.03)
        number = self.syn(via)
        assert self.reply("SA") == VIPS[self._family]
        assert self.send(via=via).pod == number
        assert self.reply("A") == VIPS[self._family]
        return number


@pytest.fixture
def cluster(cluster):
    """Pod 1 on node a has a connection."""
    cluster.publish(pod(1, "a"))
    for name in NAMES:
        cluster[name]
    cluster.connect("c")
    return cluster


def open_flows(cluster):
    """By pod."""
    counts = {}
    for name in NAMES:
        found, targets = cluster.sweep(name).open_flows, cluster[name].services.targets.records
        counts |= {int(targets["key"]["backend"][each]): int(found[each]) for each in found.nonzero()[0]}
    return counts


def exchange_claims(cluster):
    for _ in range(2):
        cluster.deliver_claims()


@pytest.mark.parametrize("is_settled", [False, True], ids=["unsettled", "settled"])
@pytest.mark.parametrize("tracking", ["None", "Full"])
@pytest.mark.parametrize("node", "ab", ids=["same node", "other node"])
def test_a_new_connection_is_balanced_afresh_and_the_old_record_goes(cluster, node, tracking, is_settled):
    cluster.publish(pod(1, "a"), connection_tracking=tracking)
    cluster.send("c", tcp())
    cluster.publish(DRAINING, pod(2, node), connection_tracking=tracking)
    if is_settled:
        cluster.settle()
    new = Connection(cluster, 1)

    assert new.open() == 2
    exchange_claims(cluster)

    assert open_flows(cluster) == {2: 1}
    assert {new.send(via=via).pod for via in NAMES} == {2}


def test_it_is_so_in_both_families_and_leaves_nothing_behind(cluster, family):
    cluster.connect("c", family)
    cluster.publish(DRAINING, pod(2, "a"))

    assert Connection(cluster, 1, family).open() == 2

    assert cluster.entries("a", "half_open_flows") == cluster.entries("a", "half_open_replies") == 0
    assert not cluster["a"].plane.maps["successors"].all_keys()


def test_the_old_record_goes_when_a_third_node_has_the_claims_of_both(cluster):
    cluster.publish(DRAINING, pod(2, "b"))
    cluster.settle()
    assert Connection(cluster, 1).open() == 2

    cluster.publish(DRAINING, pod(2, "b", state="Draining"), pod(3, "c"))
    exchange_claims(cluster)

    assert open_flows(cluster) == {2: 1}


def test_the_old_record_goes_though_the_new_connection_was_over_before_any_sweep(cluster):
    cluster.publish(DRAINING, pod(2, "b"))
    cluster.settle()
    new = Connection(cluster, 1)
    new.open()
    new.send("R")

    cluster.deliver_claims("b")

    assert open_flows(cluster) == {}


def test_an_ingress_node_with_an_older_table_leads_the_new_connection_past_the_old_record(cluster):
    # The node's first target is then free, as a successor's that has none must not seem to be.
    cluster.publish(DRAINING, pod(3, "a"))
    cluster.delete_pod(1)
    assert Connection(cluster, 1).open() == 3
    cluster.publish(pod(3, "a", state="Draining"), pod(2, "b"), to="ab")

    assert Connection(cluster, 2).open(via="c") == 2


def test_a_handshake_that_was_given_up_does_not_catch_the_next(cluster):
    cluster.send("c", tcp(flags="R"))
    assert Connection(cluster, 1).syn() == 1
    cluster.publish(DRAINING, pod(2, "a"))

    assert Connection(cluster, 2).open() == 2


def test_on_the_same_pod_the_new_connection_keeps_its_port_and_outranks_those_before_it(cluster):
    cluster.publish(DRAINING, pod(2, "b"))
    cluster.settle()
    Connection(cluster, 1).open()
    cluster.publish(pod(1, "a"), pod(2, "b", state="Draining"))
    new = Connection(cluster, 2)

    assert (new.open(), new.arrived.packet.sport) == (1, 40000)
    cluster.deliver_claims("b")
    exchange_claims(cluster)

    assert open_flows(cluster) == {1: 1}
    assert new.send().pod == 1


def test_a_pod_that_still_has_the_old_connection_can_have_the_client_reset_it(cluster):
    """RFC 9293, 3.5.1: the pod answers the SYN with an ACK, and the client that with a RST."""
    new = Connection(cluster, 1)
    new.syn()
    assert cluster.leave("a", answer(new.arrived.packet)).src == VIPS[0]
    assert cluster.send("c", tcp(flags="R", ack=0)).pod == 1

    assert new.open() == 1
    assert open_flows(cluster) == {1: 1}


def test_a_handshake_outlives_the_old_record(cluster):
    cluster.publish(DRAINING, pod(2, "a"))
    new = Connection(cluster, 1)
    new.syn()
    cluster.age("a", "tcp", 301)
    for _ in range(3):
        cluster.sweep("a")

    assert new.reply("SA") == VIPS[0]
    assert new.send().pod == 2


def test_a_repeated_syn_stays_with_its_pod_through_sweeps(cluster):
    cluster.publish(DRAINING, pod(2, "a"))
    new = Connection(cluster, 1)
    new.syn()
    cluster.publish(DRAINING, pod(2, "a", state="Draining"), pod(3, "a"))
    for _ in range(3):
        cluster.sweep("a")

    assert new.reply("SA") == VIPS[0]
    assert new.open() == 2


def test_a_repeated_syn_restores_the_way_back(cluster):
    """A flood evicts reply entries, and a migration copies none of a successor's."""
    cluster.publish(DRAINING, pod(2, "a"))
    new, replies = Connection(cluster, 1), cluster["a"].plane.maps["half_open_replies"]
    new.syn()
    [key] = replies.all_keys()
    replies.discard(key)

    assert new.open() == 2


def test_an_old_record_that_never_saw_the_new_syn_does_not_have_its_connection_reset(cluster):
    cluster.publish(DRAINING, pod(2, "b"))
    cluster.settle()
    new = Connection(cluster, 1)
    new.open()
    cluster.publish(pod(1, "a"), pod(2, "b", state="Draining"))

    strayed = new.send()
    reset = frame(answer(strayed.packet, "R", seq=strayed.packet.ack, ack=0))

    assert (strayed.pod, cluster["a"].plane.programs["maglev_egress"].run(reset).action) == (1, 2)
    assert new.send().pod == 2


@pytest.mark.parametrize("pods_answer", ["SA", "RA", None])
@pytest.mark.parametrize("tracking", ["None", "Full"])
@pytest.mark.parametrize("node", "ab", ids=["same node", "other node"])
def test_a_spoofed_syn_takes_no_flow_away(cluster, node, tracking, pods_answer):
    cluster.publish(pod(1, "a"), connection_tracking=tracking)
    live = cluster.send("c", tcp()).packet
    cluster.publish(DRAINING, pod(2, node), connection_tracking=tracking)
    # With this much in flight both ways, a packet's numbers are far from the pod's.
    cluster.leave("a", answer(live, seq=POD_ISN + 2**26))
    far = tcp(seq=2**25)
    spoofed = Connection(cluster, 1)

    spoofed.syn()
    if pods_answer:
        spoofed.reply(pods_answer)

    for _ in range(2):
        assert {cluster.send(via, each).pod for each in (far, tcp()) for via in NAMES} == {1}
        assert cluster.leave("a", answer(live)).src == VIPS[0]
        exchange_claims(cluster)
    assert open_flows(cluster) == {1: 1}


def test_spoofed_syns_count_against_no_pod(cluster):
    for number in range(1, 6):
        Connection(cluster, number).syn()

    counts = cluster["a"].services.targets.handshakes
    assert (counts["begun"].sum(), counts["answered"].sum()) == (1, 1)


def test_what_a_spoofed_syn_left_is_gone_after_a_handshakes_time(cluster):
    cluster.publish(DRAINING, pod(2, "a"))
    Connection(cluster, 1).syn()

    cluster.age("a", "half_open", 31)
    cluster.sweep("a")

    assert not cluster["a"].plane.maps["successors"].all_keys()
    assert cluster.entries("a", "half_open_replies") == 0
    assert cluster.send("c", tcp()).packet[TCP].sport == 40000


def test_a_syn_does_not_move_a_flow_that_only_tracking_keeps(cluster):
    old, new = (Backend(id=number, addresses=(f"192.0.2.{number}",), ports=(80, 80)) for number in (71, 72))
    cluster.publish(old)
    before = cluster["a"].run(frame(tcp(port=1))).frame[30:34]
    cluster.publish(new, old.model_copy(update={"state": "Draining"}))

    assert [cluster["a"].run(frame(tcp(flags=flags, port=1))).frame[30:34] for flags in "SA"] == [before] * 2
