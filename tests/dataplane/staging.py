"""Acts the checker's stories out on loaded programs, through the agent's own code."""

import asyncio
import itertools
import struct

import numpy as np

from maglev.api.backendset import QuicSlice
from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.flows.quic import keys_of
from maglev_agent.desired.wanted import LocalPod, PublishedSet
from maglev_agent.handoff.claim_set import ClaimSet
from maglev_agent.handoff.receiver import ClaimReceiver
from maglev_agent.handoff.sender import ClaimSender, Order
from tests.checker.stories import NAMES
from tests.dataplane.cluster import KEYS, Cluster, backend_set, flow_key, pod
from tests.dataplane.packets import answer, tcp, udp
from tests.dataplane.paths import CheckedNode
from tests.dataplane.test_forgery import with_the_key
from tests.dataplane.test_quic import id_of, long_header, ports, reply, short_header

_SERVICE = "default/web"
# So that most slots are the owner's.
_OWNERS_WEIGHT = 30


def _pod_on(name, **fields):
    return pod(NAMES.index(name) + 1, name, **fields)


def _set_of(owner, standby, listed, **fields):
    if "affinity_seconds" in fields:
        weights = dict.fromkeys(listed, 0) | {standby: 1} | {owner: _OWNERS_WEIGHT}
        return backend_set(*(_pod_on(name, weight=weights[name]) for name in sorted(weights)), **fields)
    backends = (
        _pod_on(
            name,
            state="Active" if name in (owner, standby) else "Draining",
            weight=_OWNERS_WEIGHT if name == owner else 1,
        )
        for name in sorted({owner, standby, *listed})
    )
    return backend_set(*backends, ports=ports(), **fields)


def _in_owners_slots(scout, tables, keys, **fields):
    """Those of the keys whose slot is the owner's in each table, as in the checker."""
    for owner, standby in tables:
        scout.program("default", "web", _set_of(owner, standby, (), **fields))
        owners_pod = _pod_on(owner).id
        keys = {
            name: key for name, key in keys.items() if scout.plane.explain(key)["owner"]["id"] == owners_pod
        }
    return list(keys)


class Stage:
    """Has a method for each kind of event. A story must hold only events that change something."""

    def __init__(self, path, bound, moves):
        self._path, self._protocol = path, bound.protocol
        self._cluster = Cluster(path, names=NAMES[: bound.nodes])
        self._fields = (
            {"hash_on": "ClientIP", "affinity_seconds": 900} if self._protocol == "AFFINITY" else {}
        )
        self._choose_ports_and_id(moves)
        self._sets, self._pods = [_set_of("a", "b", (), **self._fields)], set(self._cluster.addresses)
        self._cuts, self._dead, self._restarted = set(), None, set()
        self._senders, self._receivers = {}, {}
        # By node, its notes of unclaimed flows: at the last agreement, and at the last that it was told of.
        self._agreed_notes, self._old_notes = {}, {}
        self._holder, self._connections = None, 0
        for name in self._cluster.addresses:
            self.wipe_node(name)
            self.settle(name)

    def _choose_ports_and_id(self, moves):
        events = [event for move in moves for event in (move.event, move.meanwhile) if event]
        tables = ["ab", *(NAMES[each.a] + NAMES[each.b] for each in events if each.kind == "CHANGE_TABLE")]
        scout, protocol = self._cluster["a"], 6 if self._protocol == "TCP" else 17
        if self._protocol == "AFFINITY":
            clients = {(client := f"198.51.100.{n}"): flow_key(client=client) for n in range(1, 9)}
            self._client = _in_owners_slots(scout, tables, clients, **self._fields)[0]
            self._ports = itertools.count(1000)
            return
        flows = {port: flow_key(port=port, protocol=protocol) for port in range(1000, 1010 + 2 * len(moves))}
        usable = _in_owners_slots(scout, tables, flows)
        self._ports = iter(usable) if "QUIC" in self._protocol else itertools.repeat(usable[0])
        ids = {id_of(n): keys_of(id_of(n), QuicSlice(), flow_key(protocol=17))[-1] for n in range(8)}
        self._id = _in_owners_slots(scout, tables, ids, hash_on="ClientIP")[0]

    def play(self, move):
        """For a packet, returns the nodes that had it and how it ended."""
        event = move.event
        if event.kind == "SEND_PACKET":
            return self._send(NAMES[event.a], move, claims_are_overdue=event.b)
        return self._happen(event)

    def _happen(self, event):
        getattr(self, event.kind.lower())(NAMES[event.a], NAMES[event.b], NAMES[event.c])

    def _can_talk(self, one, other):
        return self._dead not in (one, other) and frozenset((one, other)) not in self._cuts

    def _notes(self, name):
        return self._cluster[name].plane.maps["strangers"]

    def _see_view(self, name):
        self._cluster[name].freshness.advance(len(self._sets), len(self._sets))

    def _tell_pod(self, name):
        own = [_pod_on(name)] if name in self._pods else []
        self._cluster[name].use_pods(LocalPod("default", each.pod, each.uid, each.addresses) for each in own)

    def program(self, name, *_):
        published = PublishedSet("default", "web", "uid", 1 + len(self._sets), self._sets[-1])
        self._cluster[name].programmer.program(_SERVICE, published)
        self._see_view(name)

    def change_table(self, owner, standby, first):
        listed = {backend.node for backend in self._sets[-1].backends} & self._pods
        self._sets.append(_set_of(owner, standby, listed, **self._fields))
        self.program(first)

    def fail_to_program(self, name, *_):
        node = self._cluster[name]
        node.settling.mark_outdated(node.services.get(_SERVICE))
        self._see_view(name)

    def probe(self, sender, receiver, *_):
        self._cluster.probe(sender, receiver)

    def notice(self, name, other, *_):
        is_ready = self._cluster[name].services.nodes.peers[other].ready
        down = C.LIVENESS_SILENT if is_ready else C.LIVENESS_LOST
        self._cluster.mark(
            other, liveness=C.LIVENESS_UP if self._can_talk(name, other) else down, seen_by=name
        )

    def send_claims(self, holder, receiver, *_):
        peer = self._cluster[holder].services.nodes.peers[receiver]

        async def post(_, message):
            return self._receivers[receiver].receive(message)

        async def deliver(order):
            sender.order(order)
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

        if holder in self._restarted or (holder, receiver) not in self._senders:
            self._senders[holder, receiver] = ClaimSender(peer, holder, 1, post)
        sender, found = self._senders[holder, receiver], self._cluster.sweep(holder)
        lingering = np.sort(np.concatenate(found.unsettled)) if found.unsettled else None
        asyncio.run(deliver(Order(ClaimSet(found.claims.get(peer.number, [])), lingering)))

    def agree(self, *_):
        self._agreed_notes = {name: set(self._notes(name).all_keys()) for name in self._cluster.addresses}
        self._restarted.clear()

    def settle(self, name, *_):
        self._cluster[name].settling.mark_settled(_SERVICE, settled=True)
        self._old_notes[name] = self._agreed_notes.get(name, set())

    def expire_referral(self, name, *_):
        referrals = self._cluster[name].plane.maps["referrals"]
        for key in referrals.all_keys():
            referrals.discard(key)

    def mark_not_ready(self, *_):
        roster = self._cluster.roster
        listed = tuple(each.model_copy(update={"ready": each.name != self._dead}) for each in roster.nodes)
        self._cluster.roster = roster.model_copy(update={"nodes": listed})
        for name in self._cluster.addresses.keys() - {self._dead}:
            nodes = self._cluster[name].services.nodes
            nodes.update(self._cluster.roster, ())
            self._cluster[name].freshness.choose_next_searchers(nodes)
            if nodes.records["down"][nodes.number_of_node(self._dead)]:
                self.notice(name, self._dead)

    def cut_link(self, name, other, *_):
        self._cuts.add(frozenset((name, other)))
        self.notice(name, other)

    def mend_link(self, name, other, *_):
        self._cuts.remove(frozenset((name, other)))

    def delete_pod(self, name, *_):
        self._pods.discard(name)
        self._tell_pod(name)
        if self._holder == name and self._protocol != "TCP":
            self._holder = None

    def kill_node(self, name, *_):
        self.delete_pod(name)
        self._dead = name

    def wipe_node(self, name, *_):
        self._cluster.replace(name, node := CheckedNode(self._path, name, self._cluster.roster, KEYS))
        self._receivers[name] = ClaimReceiver(node.plane, node.services.nodes, 90, lambda *_: None)
        self._senders = {pair: sender for pair, sender in self._senders.items() if name not in pair}
        self._agreed_notes[name] = self._old_notes[name] = set()
        self._tell_pod(name)
        self.program(name)

    def restart_agent(self, name, *_):
        self._restarted.add(name)

    def close_connection(self, name, *_):
        plane = self._cluster[name].plane
        self._cluster.age(name, "tcp" if self._protocol == "TCP" else "udp", 1000)
        for keys, _ in list(plane.maps["quic_keys"].batches(layout.FLOW_KEY, layout.QUIC_CONNECTION)):
            plane.maps["quic_keys"].discard_all(keys)
        self._cluster.sweep(name)
        self._holder = None

    def make_key(self, name, *_):
        port = next(self._ports)
        if self._protocol == "AFFINITY":
            self._shake_hands(name, client=self._client, port=port)
            return

        def send(payload):
            frame = self._naming_its_pod(name, udp(port=port, payload=payload), C.PURPOSE_START)
            return self._cluster.send(name, frame)

        reply(self._cluster, send(long_header(b"chosen", b"client")), long_header(b"client", self._id))
        send(short_header(self._id))

    def _shake_hands(self, name, **fields):
        syn = self._cluster.send(name, self._naming_its_pod(name, tcp(flags="S", **fields), C.PURPOSE_START))
        self._cluster.leave(name, answer(syn.packet, "SA"))
        assert self._cluster.send(name, self._naming_its_pod(name, tcp(**fields))).node == name

    def _naming_its_pod(self, name, packet, purpose=C.PURPOSE_BALANCED):
        return with_the_key(self._cluster, packet, 1 << 31 | 1 << 28 | purpose << 26 | _pod_on(name).id)

    def _set_clocks(self, *, claims_are_overdue):
        """The checker has no clock. So each time in the maps is set to what the story says of it."""
        now = now_nanoseconds()
        for name in self._cluster.addresses:
            self._cluster[name].plane.settings["all_claimed_at"] = now - 10**9 * (
                20 if claims_are_overdue else 1
            )
            for key in self._notes(name).all_keys():
                self._notes(name).put(key, struct.pack("<Q", 1 if key in self._old_notes[name] else now))

    def _next_packet(self):
        port, first = next(self._ports), 10**8 * self._connections
        if self._protocol == "AFFINITY":
            return tcp(flags="S", client=self._client, port=port)
        if self._protocol != "TCP":
            ids = {"QUIC": self._id, "QUIC_NEW_ID": self._id[:4] + b"next"}
            return udp(port=port, payload=short_header(ids[self._protocol]) if self._protocol in ids else b"")
        if self._holder is None:
            return tcp(flags="S", port=port, seq=first + 10**8)
        return tcp(port=port, seq=first + 1, ack=first + 1)

    def _send(self, entry, move, *, claims_are_overdue):
        def may_cross(hop, sender, receiver):
            if hop == move.race and move.meanwhile.kind == "LOSE_PACKET":
                return False
            if hop == move.race:
                self._happen(move.meanwhile)
                self._set_clocks(claims_are_overdue=claims_are_overdue)
            return self._can_talk(sender, receiver)

        self._set_clocks(claims_are_overdue=claims_are_overdue)
        packet = self._next_packet()
        journey = self._cluster.send(entry, self._naming_its_pod(entry, packet), may_cross)
        nodes, verdict = [node for node, _ in journey.steps], journey.outcome.partition("_")[0]
        if journey.outcome == "agent_reset":
            self._holder = None
        if verdict != "pass":
            return nodes, {"agent": "WAS_RESET", "drop": "DROPPED", "forward": "WAS_LOST"}[verdict]
        if journey.node == self._holder:
            return nodes, "DELIVERED"
        if self._protocol in ("TCP", "UDP"):
            self._holder = journey.node
        if self._protocol == "TCP":
            self._connections += 1
            first = 10**8 * self._connections
            self._cluster.leave(journey.node, answer(journey.packet, "SA", seq=first, ack=first + 1))
            assert self._cluster.send(
                journey.node, self._naming_its_pod(journey.node, self._next_packet())
            ).pod
        return nodes, "STARTED"
