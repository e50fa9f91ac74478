"""A port that is marked `quic`, and its packets."""

from bench.packets import ours
from bench.packets.frames import udp
from maglev.api.backendset import BackendSet, Port, QuicSlice
from maglev.api.options import Protocol
from maglev_agent.offline import OfflineNode

SERVER_NUMBER = 7
# In Katran's second format, so that it routes by the id too.
_ID = b"\x80" + SERVER_NUMBER.to_bytes(3) + b"rest"


def short_header(source: tuple[str, int], destination: tuple[str, int]) -> bytes:
    """A frame as long as those of TCP."""
    return udp(source, destination, b"\x40" + _ID + bytes(19))


def ingress() -> OfflineNode:
    return ours.ingress(_marked(ours.backend_set()))


def holder(client: tuple[str, int], vip: tuple[str, int], pod: tuple[str, int]) -> OfflineNode:
    """It has learnt the key of that client's connection."""
    node = ours.holder()
    node.program("bench", "web", _marked(ours.backend_set(active=1)))
    request, programs = short_header(client, vip), node.plane.programs
    offer = b"\xc0\0\0\0\1\0" + bytes([len(_ID)]) + _ID + bytes(20)
    programs["maglev_xdp"].run(request)
    programs["maglev_ingress"].run(request)
    programs["maglev_egress"].run(udp(pod, client, offer))
    programs["maglev_ingress"].run(request)
    if not node.plane.counters()["event_quic_key_learnt"]:
        raise SystemExit("the holder has learnt no QUIC key")
    return node


def _marked(spec: BackendSet) -> BackendSet:
    port = Port(port=ours.PORT, protocol=Protocol.UDP, idle_timeout_seconds=300, quic=QuicSlice())
    return spec.model_copy(update={"ports": (port,)})
