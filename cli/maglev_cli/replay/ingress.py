"""An ingress node made from manifests, with the agent's slow path run in line."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from ipaddress import ip_address

from maglev.base.addresses import canonical
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import Roster, RosterNode
from maglev.tables import build_frontends
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.offline import OWN_MAC, OfflineNode, Verdict
from maglev_agent.services.entries import key_of
from maglev_agent.slowpath.packets import Origin, Piece
from maglev_agent.slowpath.reassembly import Reassembly
from maglev_agent.slowpath.refeed import refeed
from maglev_cli.captures import Packet
from maglev_cli.offline.manifests import Manifest, Manifests
from maglev_cli.offline.planning import UNASSIGNED, PlannedService
from maglev_cli.output import CommandError
from maglev_cli.replay.frames import as_ethernet

# A cluster's own key is secret, so a flow's slot differs there; the spread does not.
_KEYS = ClusterKeys(b"maglev replay: a key that is no secret")
# Not a valid node name, so that no backend is on it. Its addresses are from RFC 2544 and RFC 5180.
_SELF = RosterNode(name="(replay)", addresses=("198.19.255.254", "2001:2::fffe"))
_STAND_INS = ip_address("198.18.0.1")
_ETHERNET_BYTES = 14
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")
# The kernel's test runner gives a program one page, less its own bookkeeping.
_LONGEST_FRAME = 3456


@dataclass
class PacketResult:
    verdict: str
    reason: str | None = None
    backend: tuple[str, int] | None = None
    frames: list[bytes] = field(default_factory=list)

    def document(self) -> dict[str, object]:
        document: dict[str, object] = {"verdict": self.verdict}
        if self.backend:
            document["backend"] = {"address": self.backend[0], "port": self.backend[1]}
        if self.reason:
            document["reason"] = self.reason
        return document


class Ingress:
    def __init__(self, manifests: Manifests, services: Sequence[PlannedService], mtu: int) -> None:
        self.warnings: list[str] = []
        try:
            self._node = OfflineNode(_SELF.name, self._roster(manifests, services), _KEYS, mtu=mtu)
        except OSError as error:
            raise CommandError(
                f"cannot load the XDP program ({error}): replay needs root, on Linux"
            ) from None
        self._backends: dict[tuple[FrontendKey, int], tuple[str, int]] = {}
        for service in services:
            known = tuple(each for each in service.backend_set.addresses if each not in UNASSIGNED.values())
            self._node.program(
                service.namespace, service.name, service.backend_set.model_copy(update={"addresses": known})
            )
            for frontend in build_frontends(service.backend_set):
                for target in frontend.targets:
                    self._backends[key_of(frontend), target.backend.id] = (target.address, target.port)
        self._reassembly = Reassembly(Counter())
        self._waiting: dict[Origin, list[PacketResult]] = {}

    def _roster(self, manifests: Manifests, services: Iterable[PlannedService]) -> Roster:
        addresses = {node.name: _addresses_of(node) for node in manifests.of_kind("Node")}
        wanted = {
            backend.node for service in services for backend in service.backend_set.backends if backend.node
        }
        for number, name in enumerate(sorted(name for name in wanted if not addresses.get(name))):
            addresses[name] = (str(_STAND_INS + number),)
            self.warnings.append(
                f"the input has no Node {name} with an address: {addresses[name][0]} stands in"
            )
        return Roster(
            nodes=(_SELF, *(RosterNode(name=name, addresses=each) for name, each in addresses.items()))
        )

    def replay(self, packets: Iterable[Packet]) -> list[PacketResult]:
        return [self._run(as_ethernet(packet)) for packet in packets]

    def _run(self, frame: bytes) -> PacketResult:
        if len(frame) < _ETHERNET_BYTES:
            return PacketResult("pass", frames=[frame])
        self._node.reset_rate_limits()
        verdict = self._node.run(frame[:_LONGEST_FRAME])
        if verdict.packet is None:
            return PacketResult("pass", frames=[verdict.frame + frame[_LONGEST_FRAME:]])
        if len(frame) > _LONGEST_FRAME:
            return PacketResult("drop", "too_long_to_replay")
        # On a node, tc would cut a packet that is too long, and the pod would put fragments together.
        is_whole = not verdict.packet["fragment"] or verdict.outcome == "drop_malformed"
        if is_whole and not verdict.packet["detour"]:
            return self._result_of(verdict)
        # The trace has the offsets of the wrapped frame.
        start = _ETHERNET_BYTES
        while frame[start - 2 : start] in _VLAN_TYPES:
            start += 4
        piece = Piece.read(frame[start:])
        return self._gather(piece) if verdict.packet["fragment"] else self._refeed(piece)

    def _gather(self, piece: Piece) -> PacketResult:
        """A fragment shares the result of its datagram, which is known when the last one arrives."""
        result = PacketResult("drop", "incomplete_datagram")
        self._waiting.setdefault(piece.origin, []).append(result)
        if datagram := self._reassembly.add(piece):
            whole = self._refeed(datagram.without_extension_headers())
            for each in self._waiting.pop(piece.origin):
                each.verdict, each.reason, each.backend = whole.verdict, whole.reason, whole.backend
            result.frames = whole.frames
        return result

    def _refeed(self, datagram: Piece) -> PacketResult:
        results = []
        self._node.forget_trace()
        for run in refeed(self._node.plane, datagram, OWN_MAC):
            results.append(self._result_of(self._node.verdict_of(run)))
            self._node.forget_trace()
        if not results:
            return PacketResult("drop", "malformed")
        return replace(results[0], frames=[frame for result in results for frame in result.frames])

    def _result_of(self, verdict: Verdict) -> PacketResult:
        kind, _, reason = verdict.outcome.partition("_")
        if verdict.packet is None:
            return PacketResult("pass", frames=[verdict.frame])
        if kind in ("drop", "agent"):
            return PacketResult("drop", reason)
        if kind == "reply":
            return PacketResult("reply", reason, frames=[verdict.frame])

        flow, frame = verdict.packet["flow"], verdict.frame
        dialled = FrontendKey(flow["server"].tobytes(), int(flow["server_port"]), int(flow["protocol"]))
        frontend = self._node.services.frontends.serving(dialled)
        backend = int(verdict.packet["backend"])
        if kind == "pass":
            # With NAT forwarding the node holds the flow itself, and translates the packet.
            target = int(self._node.plane.explain(flow)["held"]["target"])
            backend = int(self._node.services.targets.records["key"]["backend"][target])
            frame = self._node.plane.programs["maglev_ingress"].run(frame).frame
        address, port = self._backends[frontend, backend]
        return PacketResult("forward", backend=(address, port + dialled.port - frontend.port), frames=[frame])


def _addresses_of(node: Manifest) -> tuple[str, ...]:
    try:
        listed = (node.body.get("status") or {}).get("addresses") or ()
        internal, external = (
            [each["address"] for each in listed if each["type"] == kind]
            for kind in ("InternalIP", "ExternalIP")
        )
        return tuple(map(canonical, internal or external))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise CommandError(
            f"{node.file}: Node {node.name}: status.addresses: not a list of IP addresses with types"
        ) from None
