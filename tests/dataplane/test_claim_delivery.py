"""A holder's sender and another node's receiver, on the real claims map, over a link that fails."""

import asyncio
import struct
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C
from maglev_agent.handoff import sender
from maglev_agent.handoff.claim_set import ClaimSet
from maglev_agent.handoff.claims import BIRTH_BITS, CLAIM, FLOW, HELD, Message, Receipt, Step
from maglev_agent.handoff.receiver import ClaimReceiver, NoSessionError
from maglev_agent.handoff.sender import ClaimSender, DeliveryError, Order
from maglev_agent.offline import SMALL, OfflineNode
from tests.dataplane.cluster import KEYS, backend_set, flow_key, pod
from tests.dataplane.packets import tcp
from tests.dataplane.paths import GENERAL


@pytest.fixture
def path():
    return GENERAL


def held(*ports):
    return np.array([(port << int(BIRTH_BITS), flow_key(port=port).view(FLOW), 1) for port in ports], HELD)


class Pair:
    """Node a claims flows, named by their client ports, at node b."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.sent = []
        self.answers_to_lose = 0
        self.faults = []
        self.restart_receiver()
        self.restart_sender()

    def restart_receiver(self, percent=100):
        self.receiver = ClaimReceiver(
            self.cluster["b"].plane, self.cluster["b"].services.nodes, percent, lambda *_: None
        )

    def restart_sender(self):
        self.sender = ClaimSender(self.cluster["a"].services.nodes.peers["b"], "a", 1, self._post)

    async def _post(self, _peer, message):
        if self.faults:
            raise self.faults.pop()
        self.sent.append(Message.unpack(message.pack()))
        try:
            receipt = self.receiver.receive(self.sent[-1])
        except NoSessionError as error:
            raise DeliveryError from error
        if self.answers_to_lose and message.step is Step.UPDATE:
            self.answers_to_lose -= 1
            raise DeliveryError
        return Receipt.unpack(receipt.pack())

    def deliver(self, start):
        async def until_done():
            start()
            async with asyncio.timeout(20):
                while not self.sender.is_done:
                    await asyncio.sleep(0.001)

        asyncio.run(until_done())
        batches = self.cluster["b"].plane.maps["claims"].batches(layout.FLOW_KEY, layout.CLAIM)
        return sorted(port for keys, _ in batches for port in keys["client_port"].tolist())

    def claim(self, *ports, alive=None):
        marks = None if alive is None else np.array(alive, np.uint64) << BIRTH_BITS
        return self.deliver(lambda: self.sender.order(Order(ClaimSet([held(*ports)]), marks)))


@pytest.fixture
def pair(cluster):
    return Pair(cluster)


def test_only_changes_are_sent(pair):
    assert pair.claim(1, 2, 3) == [1, 2, 3]
    pair.sent.clear()

    assert pair.claim(2, 3, 4) == [2, 3, 4]
    assert pair.claim(2, 3, 4) == [2, 3, 4]
    assert [(len(each.claims), len(each.releases)) for each in pair.sent] == [(1, 0), (0, 1)]


def test_many_claims_go_in_several_messages(pair, monkeypatch):
    monkeypatch.setattr(sender, "MAX_ENTRIES", 100)

    assert pair.claim(*range(250)) == list(range(250))
    assert pair.claim() == []


def test_a_claim_that_moved_stands_while_its_flow_lives_and_packets_may_still_come(pair):
    pair.claim(1, 2)

    assert pair.claim(alive=[1]) == [1]
    assert pair.claim() == []


def test_claims_outlast_the_receivers_agent_and_delivery_goes_on(pair):
    pair.claim(1, 2)
    pair.restart_receiver()

    assert pair.receiver.count() == 2
    assert pair.claim(2, 3) == [2, 3]


def test_a_restarted_holder_ends_the_claims_that_it_no_longer_makes(pair):
    pair.claim(1, 2)
    pair.restart_sender()

    assert pair.claim(2) == [2]


def test_a_lost_acknowledgement_leaves_no_stray_claim(pair):
    pair.claim(1)
    pair.answers_to_lose = 2

    assert pair.claim(2, 3) == [2, 3]


def test_delivery_goes_on_after_a_fault_that_nobody_foresaw(pair):
    pair.claim(1)
    pair.faults.append(struct.error("a receipt of no known form"))

    assert pair.claim(2) == [2]


def test_a_claim_stands_when_its_handshake_ends(pair):
    opening = held(1)
    opening["fingerprint"] += 1
    assert pair.deliver(lambda: pair.sender.order(Order(ClaimSet([opening]), None))) == [1]

    assert pair.claim(1) == [1]
    assert pair.claim() == []


def test_the_next_connection_with_the_same_ports_is_claimed_anew(pair, cluster):
    born = []
    for _ in range(2):
        cluster.publish(pod(1, "a"))
        cluster.connect("a")
        cluster.publish(pod(1, "a", state="Draining"), pod(2, "b"))
        [parts] = cluster.sweep("a").claims.values()
        assert pair.deliver(partial(pair.sender.order, Order(ClaimSet(parts), None))) == [40000]
        born.append(int(cluster["b"].plane.explain(flow_key())["claim"]["born"]))
        cluster.send("a", tcp(flags="R"))
        time.sleep(0.2)

    assert born[1] - born[0] > 10**8


@pytest.mark.parametrize("is_dated", [True, False], ids=["this release", "the last"])
def test_a_claim_that_was_held_up_ends_no_connection_that_began_meanwhile(pair, cluster, is_dated):
    cluster.publish(pod(2, "b"))
    opening = Message(step=Step.OPEN, holder="a", epoch=1, aged_at=now_nanoseconds())
    session = pair.receiver.receive(opening).session
    claims = np.array([(flow_key().view(FLOW), 0)], CLAIM)
    late = replace(
        opening, step=Step.UPDATE, session=session, sequence=1, claims=claims, aged_at=now_nanoseconds()
    )
    time.sleep(0.05)
    cluster.connect("b")
    time.sleep(0.05)

    pair.receiver.receive(Message.unpack(late.pack() if is_dated else late.pack()[:-8]))

    assert cluster.entries("b", "tcp_flows") == is_dated


def test_claims_that_only_linger_make_way_when_the_receiver_has_no_room(pair, cluster):
    cluster.replace("b", OfflineNode("b", cluster.roster, KEYS, capacities=replace(SMALL, claims=2)))
    pair.restart_receiver()
    pair.claim(1, 2)

    assert pair.claim(3, alive=[1, 2, 3]) == [3]


def test_a_node_that_lost_its_maps_is_sent_its_claims_again(pair, cluster):
    pair.claim(1, 2)
    cluster.replace("b", OfflineNode("b", cluster.roster, KEYS))
    pair.restart_receiver()

    assert pair.deliver(lambda: pair.sender.note_epoch(int(cluster["b"].plane.settings["epoch"]))) == [1, 2]


def test_a_message_cannot_be_played_again(pair):
    pair.claim(1)
    pair.claim()

    for message in pair.sent[1:]:
        with pytest.raises(NoSessionError):
            pair.receiver.receive(message)
    assert pair.receiver.count() == 0


def test_claims_end_when_their_holder_leaves_the_cluster(pair, cluster):
    pair.claim(1, 2)

    cluster["b"].services.nodes.update(
        cluster.roster.model_copy(update={"nodes": cluster.roster.nodes[1:]}), ()
    )
    pair.receiver.forget_departed_holders()

    assert pair.receiver.count() == 0


def test_delivery_is_not_done_while_the_receiver_has_no_room(pair, cluster):
    cluster.replace("b", OfflineNode("b", cluster.roster, KEYS, capacities=replace(SMALL, claims=2)))
    pair.restart_receiver()

    async def try_twice():
        pair.sender.order(Order(ClaimSet([held(1, 2, 3)]), None))
        while len(pair.sent) < 5 and not pair.sender.is_done:
            await asyncio.sleep(0.001)

    asyncio.run(try_twice())

    assert not pair.sender.is_done
    assert pair.receiver.count() == 2


def test_a_namespace_with_many_addresses_leaves_another_its_share_of_the_claims(pair, cluster):
    greedy, modest = ("203.0.113.1", "2001:db8:f::1"), ("203.0.113.2",)
    cluster.replace("b", OfflineNode("b", cluster.roster, KEYS, capacities=replace(SMALL, claims=100)))
    for namespace, vips in (("greedy", greedy), ("modest", modest)):
        cluster["b"].program(namespace, "web", backend_set(pod(1, "a"), addresses=vips))

    def flows(vips, ports):
        keys = np.array([flow_key(port=port) for _ in vips for port in ports])
        keys["server"] = [layout.pack_address(vip) for vip in vips for _ in ports]
        return keys.view(FLOW)

    def accepted(claimed, released=None):
        session = pair.receiver.receive(Message(step=Step.OPEN, holder="a", epoch=1)).session
        claims = np.zeros(len(claimed), CLAIM)
        claims["flow"] = claimed
        fields = {"claims": claims, "releases": claimed[:0] if released is None else released}
        message = Message(step=Step.UPDATE, holder="a", epoch=1, session=session, sequence=1, **fields)
        results = pair.receiver.receive(message).results
        assert set(results) <= {C.RESULT_DONE, C.RESULT_NO_ROOM}
        assert pair.receiver.count() == len(cluster["b"].plane.maps["claims"].all_keys())
        return np.count_nonzero(results == C.RESULT_DONE)

    pair.restart_receiver(percent=80)
    assert accepted(flows(greedy, range(60))) == 80
    pair.restart_receiver(percent=80)
    assert accepted(flows(greedy, range(60))) == 80
    assert accepted(flows(modest, range(60))) == 16
    assert accepted(flows(modest, range(100, 160)), released=flows(greedy[:1], range(50, 200))) == 8
