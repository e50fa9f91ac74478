"""The three ways that a packet can take through the balancer, and a node that checks which one it took."""

import numpy as np
import pytest
from scapy.layers.l2 import Ether

from maglev.api.backendset import BackendState
from maglev.api.options import Forwarding
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.offline import OfflineNode, Verdict

XDP_DROP, XDP_PASS, XDP_TX = 1, 2, 3
TC_ACTIONS = {XDP_DROP: 2, XDP_PASS: 2**32 - 1, XDP_TX: 7}
# By the first word of an outcome.
ACTIONS = {"pass": XDP_PASS, "forward": XDP_TX, "reply": XDP_TX, "agent": XDP_DROP, "drop": XDP_DROP}
# "express" is XDP as it runs on a node: it leaves to the general path what it cannot serve.
GENERAL, EXPRESS, TC = PATHS = ("general", "express", "tc")


def only(*paths):
    """Marks a test, or as `pytestmark` a module, that the other paths have no part in."""
    return pytest.mark.parametrize("path", paths)


class CheckedNode(OfflineNode):
    """Whatever the path, a verdict has XDP's action."""

    def __init__(self, path, *arguments, **options):
        super().__init__(*arguments, **options)
        self.path = path
        self._specs = {}
        if path == TC:
            self.plane.load_tc_balancer()

    def program(self, namespace, name, spec):
        super().program(namespace, name, spec)
        self._specs[namespace, name] = spec

    def run(self, frame, program="maglev_xdp"):
        if self.runs_in_tc(frame):
            verdict = super().run(frame, "maglev_tc")
            action = ACTIONS[verdict.outcome.partition("_")[0]]
            assert verdict.action == TC_ACTIONS[action]
            return Verdict(verdict.outcome, action, verdict.frame, verdict.packet)
        # Tracing keeps a packet off the express path.
        verdict = self._run_untraced(frame) if self.path == EXPRESS else super().run(frame, program)
        assert verdict.action == ACTIONS[verdict.outcome.partition("_")[0]]
        return verdict

    def runs_in_tc(self, frame):
        """The kernel takes a VLAN tag off before tc, and tests tc programs on no less than an IP header."""
        return (
            self.path == TC
            and frame[12:14] != b"\x81\0"
            and len(frame) >= 34 + 20 * (frame[12:13] == b"\x86")
        )

    def _run_untraced(self, frame):
        before = self.plane.counters()
        run = self.plane.programs["maglev_xdp"].run(frame)
        counted = {name for name, count in self.plane.counters().items() if count != before[name]}
        [outcome] = {name for name in counted if not name.startswith("event")} or {"pass_not_ours"}
        # test_express.py says which packets a holder delivers by it.
        expected = (
            self._is_for_express(frame)
            if outcome == "forward_balanced"
            else None
            if outcome == "pass_delivered"
            else False
        )
        assert expected in (None, "event_express" in counted), f"express: {expected} for {frame.hex()}"
        return Verdict(outcome, run.action, run.frame, None)

    def _is_for_express(self, frame):
        """For a packet that was balanced to another host. None if that depends on its slot or its service."""
        kinds = {_suits_express(spec) for spec in self._specs.values()}
        if not _is_plain(frame) or kinds == {False} or self.plane.settings["sees_offloads"]:
            return False
        explained = self.plane.explain(_flow_of(frame))
        if explained["owner"]["node"] == C.THIS_NODE:
            return None if explained["is_tracked"] else False
        nodes = self.services.nodes
        has_outside_hosts = len(nodes.destinations) > len(nodes.peers)
        return None if kinds != {True} or has_outside_hosts or nodes.records["down"].any() else True


def _suits_express(spec):
    """None if only some of its packets do."""
    if spec.locality or spec.external_traffic_policy == "Local":
        return None
    if any(int(text.partition("/")[2] or 128) > 64 for text in spec.source_ranges if ":" in text):
        return None
    return (
        spec.forwarding in (Forwarding.AUTO, Forwarding.GRE, Forwarding.GRE_IN_UDP)
        and not spec.algorithm.chooses_per_flow
        and any(backend.state is BackendState.ACTIVE for backend in spec.backends)
    )


def _is_plain(frame):
    """Untagged and unfragmented TCP or UDP, with no IP options or extension headers."""
    if frame[12:14] == b"\x86\xdd":
        return frame[20] in (6, 17)
    is_whole = int.from_bytes(frame[20:22]) & 0x3FFF == 0
    return frame[12:15] == b"\x08\0\x45" and is_whole and frame[23] in (6, 17)


def _flow_of(frame):
    """Of a plain frame."""
    ip = Ether(frame).payload
    ports = np.frombuffer(frame, ">u2", 2, 34 if frame[12] == 8 else 54)
    return layout.record(
        layout.FLOW_KEY,
        client=layout.pack_address(ip.src),
        server=layout.pack_address(ip.dst),
        client_port=ports[0],
        server_port=ports[1],
        protocol=frame[23 if frame[12] == 8 else 20],
    )
