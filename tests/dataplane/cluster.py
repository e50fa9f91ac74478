"""Several loaded data planes, with frames carried between them by hand."""

import asyncio
from dataclasses import dataclass, field

import numpy as np
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from maglev.api.backendset import Backend, BackendSet, Group, Port
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import Roster, RosterNode
from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.flows.quotas import FlowQuotas
from maglev_agent.dataplane.flows.store import FLOW_TABLES
from maglev_agent.desired.wanted import LocalPod
from maglev_agent.handoff.claims import CLAIM, Message, Step
from maglev_agent.handoff.receiver import ClaimReceiver
from maglev_agent.handoff.sweep import Sweeper
from maglev_agent.health.probe_sender import ProbeSender
from maglev_agent.offline import SMALL, mac_of
from tests.dataplane.packets import CLIENTS, VIPS, answer, frame, tcp
from tests.dataplane.paths import GENERAL, TC, CheckedNode

KEYS = ClusterKeys(b"k" * 32)
NAMES = "abc"


def pod(number, node, **fields):
    addresses = (f"10.244.0.{number}", f"fd00::{number}")
    name = f"pod-{number}"
    return Backend(
        id=number, addresses=addresses, ports=(8080, 8080), node=node, pod=name, uid=name, **fields
    )


def backend_set(*backends, addresses=VIPS, **fields):
    ports = tuple(Port(port=80, protocol=protocol, idle_timeout_seconds=300) for protocol in ("TCP", "UDP"))
    defaults = {"ports": ports, "table_size": 251, "groups": (Group(name="web"),)}
    return BackendSet(addresses=addresses, backends=backends, **defaults | fields)


def flow_key(family=0, *, port=40000, protocol=6, client=None):
    client, vip = layout.pack_address(client or CLIENTS[family]), layout.pack_address(VIPS[family])
    return layout.record(
        layout.FLOW_KEY, client=client, server=vip, client_port=port, server_port=80, protocol=protocol
    )


@dataclass
class Journey:
    # Each node that saw the packet, with what it did.
    steps: list = field(default_factory=list)
    # The last frame: as the pod gets it, if it was delivered.
    raw: bytes = b""

    @property
    def node(self):
        return self.steps[-1][0]

    @property
    def outcome(self):
        return self.steps[-1][1]

    @property
    def packet(self):
        return Ether(self.raw).payload

    @property
    def pod(self):
        """The number of the pod that got it."""
        assert self.outcome == "pass_delivered", self.steps
        return int(self.packet.dst.replace(":", ".").rpartition(".")[2])


class Cluster:
    def __init__(
        self,
        path=GENERAL,
        *,
        names=NAMES,
        underlay=0,
        capacities=SMALL,
        namespace_percent=90,
    ):
        self._path = path
        self.addresses = {
            name: (f"192.0.2.{number}", f"2001:db8:1::{number}")[underlay]
            for number, name in enumerate(names, 1)
        }
        self.roster = Roster(
            nodes=tuple(RosterNode(name=name, addresses=(a,)) for name, a in self.addresses.items())
        )
        self._capacities = capacities
        self._namespace_percent = namespace_percent
        self._nodes = {}
        self._published = {}
        self._pods = {}
        self._by_mac = {mac_of(address): name for name, address in self.addresses.items()}
        self._sweepers = {}
        self._cuts = set()
        self.resets = []

    def __getitem__(self, name):
        """Nodes are loaded on first use, which keeps the tests of one node quick."""
        if name not in self._nodes:
            self.replace(name, CheckedNode(self._path, name, self.roster, KEYS, capacities=self._capacities))
            self._tell_pods(name)
            for service, spec in self._published.items():
                self[name].program("default", service, spec)
        return self._nodes[name]

    def replace(self, name, node):
        self._nodes[name] = node
        # Otherwise claims would be overdue, and every holder be asked.
        node.plane.settings["all_claimed_at"] = now_nanoseconds() - 10**9
        self._sweepers[name] = Sweeper(
            node.plane,
            node.services,
            FlowQuotas(node.plane.maps, self._namespace_percent),
            lambda key, sequence: self.resets.append((key.copy(), sequence)),
        )

    def publish(self, *backends, to=None, name="web", **fields):
        spec = backend_set(*backends, **fields)
        self._pods |= {backend.id: backend for backend in backends if backend.node}
        for node in to or list(self._nodes):
            self[node]
            self._tell_pods(node)
            self[node].program("default", name, spec)
        if not to:
            self._published[name] = spec
        return spec

    def delete_pod(self, number):
        self._tell_pods(self._pods.pop(number).node)

    def _tell_pods(self, node):
        here = [each for each in self._pods.values() if each.node == node]
        self[node].use_pods(LocalPod("default", each.pod, each.uid, each.addresses) for each in here)

    def mark(self, node, *, liveness=C.LIVENESS_SILENT, seen_by=NAMES):
        for observer in set(seen_by) - {node}:
            nodes = self[observer].services.nodes
            nodes.records["down"][nodes.number_of_node(node)] = liveness

    def cut(self, one, other):
        """The two lose all packets to each other, and know it."""
        self._cuts.add(frozenset((one, other)))
        self.mark(one, seen_by=other)
        self.mark(other, seen_by=one)

    def probe(self, sender, receiver):
        """Returns the outcome."""
        question = ProbeSender(self[sender].plane).question(0, 1)
        packet = IP(src=self.addresses[sender], dst=self.addresses[receiver], proto=47) / question
        return self[receiver].run(frame(packet)).outcome

    def send(self, node, packet, may_cross=lambda hop, sender, receiver: True):
        journey = Journey(raw=packet if isinstance(packet, bytes) else frame(packet))
        while node and len(journey.steps) < 60:
            verdict = self[node].run(journey.raw)
            is_translated = self._path == TC and self[node].runs_in_tc(journey.raw)
            journey.steps.append((node, verdict.outcome))
            journey.raw = verdict.frame
            if verdict.outcome == "pass_delivered" and not is_translated:
                journey.raw = self[node].plane.programs["maglev_ingress"].run(verdict.frame).frame
            if not verdict.outcome.startswith("forward"):
                break
            sender, node = node, self._by_mac.get(verdict.frame[:6])
            if {sender, node} in self._cuts or not may_cross(len(journey.steps), sender, node):
                break
            journey.raw = verdict.frame[:6] + mac_of(self.addresses[sender]) + verdict.frame[12:]
        return journey

    def leave(self, node, packet):
        """What a packet of a pod's looks like when it leaves its node."""
        return Ether(self[node].plane.programs["maglev_egress"].run(frame(packet)).frame).payload

    def connect(self, node, family=0, **fields):
        syn = self.send(node, tcp(family, "S", **fields))
        self.leave(syn.node, answer(syn.packet, "SA"))
        established = self.send(node, tcp(family, **fields))
        assert established.pod == syn.pod
        return established

    def sweep(self, node):
        self[node]
        is_up = self[node].services.nodes.records["down"] == 0
        return asyncio.run(self._sweepers[node].sweep(is_up))

    def deliver_claims(self, holders=None):
        for holder in holders or self.addresses:
            claims = self.sweep(holder).claims
            for peer in self[holder].services.nodes.peers.values():
                parts = claims.get(peer.number, [])
                held = [(each["flow"], now_nanoseconds() - each["born"]) for part in parts for each in part]
                receiver = ClaimReceiver(
                    self[peer.name].plane,
                    self[peer.name].services.nodes,
                    self._namespace_percent,
                    lambda *_: None,
                )
                session = receiver.receive(Message(step=Step.OPEN, holder=holder, epoch=1)).session
                fields = {"holder": holder, "epoch": 1, "session": session, "sequence": 1}
                receiver.receive(Message(step=Step.COMMIT, claims=np.array(held, CLAIM), **fields))

    def settle(self):
        """As when the operator has heard from every node."""
        self.deliver_claims()
        for name in self.addresses:
            for service in self._published:
                self[name].settling.mark_settled(f"default/{service}", settled=True)

    def entries(self, node, name):
        """A line counts as a flow and as its reply entry."""
        plane, table = self[node].plane, name.rpartition("_")[0]
        lines = plane.flows.lines.batches() if table in FLOW_TABLES else ()
        in_lines = sum(len(keys) for number, keys, _ in lines if number == FLOW_TABLES[table])
        return in_lines + len(plane.maps[name].all_keys())

    def age(self, node, table, seconds):
        """Makes every flow of a table look that much longer silent."""
        plane = self[node].plane
        lines = plane.flows.lines
        for name in (f"{table}_flows", *["successors"] * (table == "half_open")):
            for keys, values in list(plane.maps[name].batches(layout.FLOW_KEY, layout.SPILLED_FLOW)):
                values["flow"]["seen"] -= seconds
                plane.maps[name].put_all(keys, values)
        is_udp = lines.records["flow"]["flags"] >= C.FLOW_IS_UDP
        is_lasting = lines.tags >= C.TAG_LASTING
        chosen = (is_udp == (table in ("udp", "brief"))) & (is_lasting == (table in ("tcp", "udp")))
        lines.records["flow"]["seen"][chosen] -= seconds
