"""Keeps the programs on the node's links, and tells the data plane about those links."""

import asyncio
import contextlib
import logging
import sys
import time
from collections.abc import Iterable

from maglev.base.waiting import until_next_interval, wait_at_most
from maglev.protocol.report import Attachment
from maglev_agent.attach.modes import Attacher
from maglev_agent.attach.pods import PodHooks
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.bpf.objects import SyncedMap, u32
from maglev_agent.dataplane.nodes import Nodes
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.host.network import HostNetwork
from maglev_agent.settings import AgentSettings

log = logging.getLogger(__name__)

RETRY_SECONDS = 3.0
GUARD_SECONDS = 1.0
# How long an attached agent waits for its neighbours before it calls itself ready without some.
NEIGHBOUR_SECONDS = 3.0


class Attachments:
    def __init__(self, settings: AgentSettings, plane: DataPlane, network: HostNetwork, nodes: Nodes) -> None:
        self.current: tuple[Attachment, ...] = ()
        # When the programs first went on; None until then.
        self.since: float | None = None
        # Set once no hook has an earlier agent's programs.
        self.has_swapped = asyncio.Event()
        self.attacher = Attacher(settings.pin_path)
        self.pods = PodHooks(settings.pin_path, plane.programs["maglev_from_pod"])
        self._mode = settings.xdp_mode
        self._plane = plane
        self._network = network
        self._nodes = nodes
        self._turn = asyncio.Event()
        self._devices = SyncedMap(plane.maps["devices"])
        self._steered = SyncedMap(plane.maps["steered_vips"])
        self._named_by_rules: set[str] = set()
        # Those of the last agent hold until this one has chosen.
        ways = ((key, int.from_bytes(way, sys.byteorder)) for key, way in self._steered.entries.items())
        self.exits = {
            layout.unpack_address(key): way ^ C.STEER_TO_EXIT for key, way in ways if way & C.STEER_TO_EXIT
        }
        self._any_is_steered = plane.maps["any_vip_is_steered"].view(layout.WORD)
        self._attached_to: object = None
        self._retry_due = 0.0

    @property
    def are_whole(self) -> bool:
        return bool(self.current) and all(each.mode for each in self.current)

    @property
    def has_any(self) -> bool:
        return any(each.mode for each in self.current)

    @property
    def are_ready(self) -> bool:
        """Whether every uplink has its programs, and those have the next hops to the other nodes."""
        if self.since is None or not self.are_whole:
            return False
        return time.monotonic() > self.since + NEIGHBOUR_SECONDS or not self._nodes.without_next_hop()

    def take_turn(self) -> None:
        self._turn.set()

    async def guard(self) -> None:
        """Puts back what another tool has removed, and attaches natively when the node's turn comes."""
        while True:
            await wait_at_most(self._turn, until_next_interval(GUARD_SECONDS))
            has_turn = self._turn.is_set()
            self._turn.clear()
            if self.since is not None:
                self.update(has_turn=has_turn)

    def update(self, *, has_turn: bool = False) -> None:
        """A first native attach needs a turn, unless the node is alone. Cheap while nothing changes."""
        network, has_turn = self._network, has_turn or not self._nodes.peers
        # With no uplink in sight, as while a link is down, the programs stay where they are.
        if not network.settled or not network.uplinks:
            return
        links = (network.uplinks, network.reply_links)
        retry = not self.are_whole and time.monotonic() >= self._retry_due
        takes_turn = has_turn and self.attacher.awaits_turn
        if not (self.attacher.is_disturbed() or links != self._attached_to or retry or takes_turn):
            return
        with self._plane.migration.swapping_hooks() if self.since is None else contextlib.nullcontext():
            self.pods.swap_inherited()
            attachments = self.attacher.attach(
                self._plane.programs,
                network.uplinks,
                self._mode,
                reply_links=network.reply_links,
                spared=self.pods.attached.values(),
                has_turn=has_turn,
            )
        for each in set(attachments) - set(self.current):
            mode, because = each.mode or "no", f": {each.reason}" if each.reason else ""
            log.log(
                logging.INFO if each.mode else logging.ERROR,
                "%s is in %s mode%s",
                each.interface,
                mode,
                because,
            )
        self.current, self._attached_to = attachments, links
        self._retry_due = time.monotonic() + RETRY_SECONDS
        self._describe_links()
        if self.since is None:
            self.since = time.monotonic()
            self.has_swapped.set()

    def steer(self, vips: Iterable[str]) -> None:
        """Has the replies of those VIPs routed again that a routing rule names as a source."""
        self._named_by_rules = self._network.named_by_rules(vips)
        self._write_steered()

    def use_exits(self, exits: dict[str, int]) -> bool:
        """Takes the number of the node by which each VIP's replies leave. Returns whether that is news."""
        before, self.exits = self.exits, exits
        if exits != before:
            self._write_steered()
        return exits != before

    def _write_steered(self) -> None:
        ways = {vip: C.STEER_TO_EXIT | number for vip, number in self.exits.items()}
        ways |= dict.fromkeys(self._named_by_rules, 1)
        self._steered.replace({layout.pack_address(vip): u32(way) for vip, way in ways.items()})
        self._any_is_steered[0] = bool(ways)

    def _describe_links(self) -> None:
        self._plane.settings["sees_offloads"] = any(each.mode == "generic" for each in self.current)
        devices = {}
        for uplink, attachment in zip(self._network.uplinks, self.current, strict=True):
            device = layout.record(layout.DEVICE, uplink=uplink.index, is_native=attachment.mode == "native")
            for index in (
                uplink.index,
                uplink.bridge_index or uplink.index,
                *(index for _, index in uplink.ports),
            ):
                devices[u32(index)] = device.tobytes()
        self._devices.replace(devices)
