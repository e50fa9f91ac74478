"""Opens a direct path to each of this node's pods whose service asks for one, or says why it cannot."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from pyroute2 import AsyncIPRoute

from maglev.api.options import DeliveryMode, Protocol
from maglev.base.waiting import wait_at_most
from maglev_agent.attach.attachments import Attachments
from maglev_agent.attach.modes import CannotAttachError
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.hooks import device_exists
from maglev_agent.bpf.layout import Records
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.direct import DirectPaths
from maglev_agent.host import conntrack
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.netlink import Netlink
from maglev_agent.host.network import HostNetwork
from maglev_agent.host.pod_devices import NoAnswerError, NoDeviceError, PodDevice, find_device
from maglev_agent.services.registry import Services

log = logging.getLogger(__name__)

GUARD_SECONDS = 1.0
# A device is looked for again after twice as long each time, between these two.
FIRST_RETRY_SECONDS, RECHECK_SECONDS = 0.01, 60.0
# So long a pod may take to answer before that is reported.
PATIENCE_SECONDS = 2.0

# An address, and the tag of its pod's UID.
_PodAddress = tuple[str, int]


@dataclass
class _Search:
    device: PodDevice | None = None
    # Why there is none. With neither, it is too early to say.
    obstacle: str | None = None
    began: float = field(default_factory=time.monotonic)
    due: float = 0.0


class DirectDelivery:
    def __init__(
        self,
        plane: DataPlane,
        services: Services,
        network: HostNetwork,
        firewall: Firewall,
        attachments: Attachments,
        on_change: Callable[[list[int]], None],
    ) -> None:
        """`on_change` is told of the targets whose obstacle has changed."""
        # Why the kernel routes a target's packets after all, by its number.
        self.obstacles: dict[int, str] = {}
        self._services = services
        self._network = network
        self._firewall = firewall
        self._attachments = attachments
        self._on_change = on_change
        self._keys: set[str] = set()
        self._searches: dict[_PodAddress, _Search] = {}
        self._wake = asyncio.Event()

        self._paths = DirectPaths(plane, services.targets)
        inherited = attachments.pods.inherit(self._paths.devices.values())
        lost = [number for number, device in self._paths.devices.items() if device not in inherited]
        self._lost_paths = self._paths.copy_open(lost)
        for number in lost:
            self._paths.close(number)

    def note_change(self, key: str | None) -> None:
        if key is not None:
            service = self._services.get(key)
            if (
                service
                and service.programmed
                and service.programmed.published.spec.delivery is DeliveryMode.DIRECT
            ):
                self._keys.add(key)
            elif key in self._keys:
                self._keys.remove(key)
                self._wake.set()
        if self._keys and (key is None or key in self._keys):
            self._wake.set()

    async def run(self) -> None:
        await self._attachments.has_swapped.wait()
        await self._tell_conntrack(self._lost_paths)
        async with AsyncIPRoute() as connection:
            while True:
                self._wake.clear()
                await self._find_devices(Netlink(connection))
                await self._bring_in_line()
                waits = [max(each.due - time.monotonic(), 0) for each in self._searches.values()]
                await wait_at_most(self._wake, min(GUARD_SECONDS, *waits) if waits else None)

    def _wanted(self) -> dict[int, _PodAddress]:
        targets, services = self._services.targets, filter(None, map(self._services.get, self._keys))
        return {
            number: (targets.local[number][0], int(targets.records["pod"][number]))
            for service in services
            for frontend in service.frontends
            for number in targets.by_frontend.get(frontend, {}).values()
            if number in targets.local
        }

    async def _find_devices(self, netlink: Netlink) -> None:
        self._searches = {pod: self._searches.get(pod) or _Search() for pod in self._wanted().values()}
        for pod, search in self._searches.items():
            # A pod whose sandbox was made anew may have its address on another veth.
            if search.device and not device_exists(search.device.veth.index):
                self._searches[pod] = _Search()
            if self._searches[pod].due <= time.monotonic():
                await self._search(netlink, pod[0], self._searches[pod])

    async def _search(self, netlink: Netlink, address: str, search: _Search) -> None:
        age = time.monotonic() - search.began
        try:
            search.device = await find_device(
                netlink, address, [each.index for each in self._network.uplinks]
            )
            search.obstacle = None
        except NoAnswerError as error:
            # The kernel forgets a pod that it no longer sends to, so a device that was found stands.
            if not search.device:
                search.obstacle = str(error) if age > PATIENCE_SECONDS else None
        except NoDeviceError as error:
            search.device, search.obstacle = None, str(error)
        pause = RECHECK_SECONDS if search.device else min(max(age, FIRST_RETRY_SECONDS), RECHECK_SECONDS)
        search.due = time.monotonic() + pause

    async def _bring_in_line(self) -> None:
        """A device has its program for as long as a path leads to it."""
        hooks, paths, targets = self._attachments.pods, self._paths, self._services.targets
        hooks.notice_removals()
        wanted, obstacles = self._wanted(), {}
        for number, pod in wanted.items():
            search = self._searches.get(pod) or _Search()
            if obstacle := self._open(number, search.device) if search.device else search.obstacle:
                obstacles[number] = obstacle

        closing = [n for n in paths.devices if n not in wanted or n in obstacles or not paths.is_open(n)]
        in_use, began = paths.copy_open(closing), now_nanoseconds()
        # Twice: before the first packet meets conntrack, and again for the flows that began meanwhile.
        await self._tell_conntrack(in_use)
        if any(n in targets.local and targets.local[n][1] is Protocol.UDP for n in in_use):
            # Or the pod network would masquerade the next reply to a client that netfilter has never seen.
            await self._firewall.presume_clients()
        for number in closing:
            paths.close(number)
        await self._tell_conntrack(in_use, born_after=began)
        hooks.keep_only(set(paths.devices.values()))

        changed = {number for number, _ in obstacles.items() ^ self.obstacles.items()}
        self.obstacles = obstacles
        self._on_change(sorted(changed))

    async def _tell_conntrack(self, paths: dict[int, Records], born_after: int = 0) -> None:
        """Of the connections on paths that close."""
        targets, frontends = self._services.targets, self._services.frontends
        pods = {
            number: (targets.records["address"][number].tobytes(), int(frontend["idle_timeout"]))
            for number in paths.keys() & targets.local.keys()
            if (frontend := frontends.get(targets.frontend_of[number])) is not None
        }

        def connections() -> Iterator[conntrack.Connection]:
            for keys, flows in self._paths.connections_on({n: paths[n] for n in pods}, born_after):
                ports = flows[["target", "client_port", "pod_port"]].tolist()
                for client, (number, client_port, pod_port) in zip(
                    keys["client"].tolist(), ports, strict=True
                ):
                    pod, idle_seconds = pods[number]
                    yield conntrack.Connection(client, client_port, pod, pod_port, idle_seconds)

        try:
            if pods:
                await asyncio.to_thread(conntrack.introduce, connections())
        except OSError as error:
            log.error("cannot tell conntrack of the connections that were direct: %s", error)

    def _open(self, number: int, device: PodDevice) -> str | None:
        """Returns the obstacle, if there is one."""
        veth, is_udp = device.veth, self._services.targets.local[number][1] is Protocol.UDP
        narrow = next((it for it in self._network.uplinks if it.mtu < veth.mtu and not it.incidental), None)
        if narrow and is_udp:
            return f"its MTU is above that of {narrow.name}, and only the kernel can cut a datagram to fit"
        try:
            self._attachments.pods.attach(veth.index, veth.name)
        except CannotAttachError as error:
            return str(error)
        self._paths.open(number, veth.index, device.routed.index, device.pod_mac + (device.routed.mac or b""))
        return None
