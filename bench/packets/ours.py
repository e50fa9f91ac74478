"""Our data plane as it ships, programmed by the agent's own code, with its default table sizes."""

from ipaddress import ip_address

from bench.packets.driver import Programs
from maglev.api.backendset import Backend, BackendSet, BackendState, Group, Port
from maglev.api.options import Protocol, Tracking
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import Roster, RosterNode
from maglev_agent.dataplane.plane import Capacities
from maglev_agent.desired.wanted import LocalPod
from maglev_agent.offline import OfflineNode
from maglev_agent.settings import AgentSettings

BACKENDS = 500
VIPS = ("203.0.113.0", "2001:db8:f::")
PORT = 80
_KEYS = ClusterKeys(b"the benchmark's key, and no secret")
_INGRESS = RosterNode(name="ingress", addresses=("192.0.2.1",))


def address_after(first: str, steps: int) -> str:
    return str(ip_address(first) + steps)


def backend(number: int, state: BackendState = BackendState.ACTIVE) -> Backend:
    """Each is on a node of its own, as each of Katran's is a host of its own."""
    addresses = (address_after("10.1.0.1", number), address_after("fd00::1", number))
    name = f"pod-{number}"
    return Backend(
        id=number + 1,
        addresses=addresses,
        ports=(8080,),
        node=f"node-{number}",
        pod=name,
        uid=name,
        state=state,
    )


def node(name: str = _INGRESS.name) -> OfflineNode:
    holders = [
        RosterNode(name=f"node-{n}", addresses=(address_after("198.18.0.1", n),)) for n in range(2 * BACKENDS)
    ]
    capacities = Capacities.of(AgentSettings(node_name=name))
    return OfflineNode(name, Roster(nodes=(_INGRESS, *holders)), _KEYS, capacities=capacities)


def backend_set(
    addresses: tuple[str, ...] = VIPS,
    *,
    tracking: Tracking = Tracking.JUST_ENOUGH,
    active: int = BACKENDS,
    horizon: int = 0,
) -> BackendSet:
    warming = (backend(active + number, BackendState.WARMING) for number in range(horizon))
    return BackendSet(
        addresses=addresses,
        ports=(Port(port=PORT, protocol=Protocol.TCP, idle_timeout_seconds=7800),),
        groups=(Group(name="web"),),
        backends=(*map(backend, range(active)), *warming),
        connection_tracking=tracking,
    )


def ingress(*sets: BackendSet) -> OfflineNode:
    programmed = node()
    programmed.plane.use_macs([programmed.uplink.mac])
    for number, spec in enumerate(sets):
        programmed.program("bench", f"web-{number}", spec)
    return programmed


def holder() -> OfflineNode:
    """A node with the service's one pod."""
    programmed = node("node-0")
    programmed.use_pods([LocalPod("bench", "pod-0", "pod-0", backend(0).addresses)])
    programmed.program("bench", "web", backend_set(active=1))
    return programmed


def programs_of(programmed: OfflineNode) -> Programs:
    return Programs(programmed.plane.programs)
