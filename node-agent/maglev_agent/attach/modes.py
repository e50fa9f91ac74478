"""Chooses how each link carries the programs: native XDP where the driver can, and else tc."""

import errno
import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from maglev.protocol.report import Attachment
from maglev_agent.attach.removals import Removals
from maglev_agent.bpf.hooks import Hook, Hooks
from maglev_agent.bpf.objects import Program
from maglev_agent.desired.wanted import ReplyLink, Uplink

log = logging.getLogger(__name__)

# A link that the driver has reset may take this long to lose its carrier, and this long to get it back.
_RESET_BEGINS_SECONDS = 1.0
_RESET_ENDS_SECONDS = 30.0
_USUAL_MTU = 1500
_ASKED_FOR = "the agent's xdpMode asks for it"
_AWAITS_TURN = "it waits for its turn to try native XDP, which makes some drivers drop the link"
_NO_NATIVE_XDP = {
    "veth": "on a veth, native XDP loses packets unless the other end is reconfigured",
    "vlan": "VLAN devices have no native XDP",
    "bridge": "bridges have no native XDP",
    "macvlan": "macvlan devices have no native XDP",
    "openvswitch": "Open vSwitch's ports have no native XDP",
}
# bpf/tunnel/label.h says what it is for.
_LOOPBACK = ReplyLink("lo", 1, ethernet=True)
# Cilium pins this when it loads its XDP program, and then fails to start for as long as the hook is taken.
_CILIUMS_XDP_MAP = "tc/globals/cilium_xdp_scratch"
_STACKED = ("vlan", "bond", "bridge", "macvlan", "openvswitch")


class CannotAttachError(Exception):
    """The message is "cause: cure"."""


class Attacher:
    def __init__(self, root: Path) -> None:
        self._hooks = Hooks(root)
        self._removals = Removals()
        self._fights: set[tuple[str, str]] = set()
        self._ciliums_pin = root.parent / _CILIUMS_XDP_MAP
        self._leaves_xdp = False
        self._names: dict[int, str] = {}
        self._kept: set[Hook] = set()
        # A driver is asked again when its link has changed, and so is another Uplink.
        self._refusals: dict[Uplink, str] = {}
        self.awaits_turn = False
        self._reset_at = float("-inf")
        self._reset_links: list[str] = []
        self._unhooked: list[str] = []

    @property
    def wants_turn(self) -> bool:
        """True until a link that our attaching may have reset is back."""
        since = time.monotonic() - self._reset_at
        if self.awaits_turn or since < _RESET_BEGINS_SECONDS:
            return True
        return since < _RESET_ENDS_SECONDS and not all(map(_has_carrier, self._reset_links))

    def warnings(self) -> list[str]:
        return [*self._unhooked, *self._removals.warnings()]

    def is_disturbed(self) -> bool:
        """Whether a program was taken off its hook, a truce has ended, or Cilium wants a hook."""
        removed = self._hooks.take_removed()
        for name, kind in {(self._names[hook.interface], "XDP" if hook.is_xdp else "tc") for hook in removed}:
            log.warning("someone has removed our %s program from %s", kind, name)
            self._removals.note(name, kind)
        before = self._fights, self._leaves_xdp
        self._fights, self._leaves_xdp = self._removals.fights(), self._ciliums_pin.exists()
        return bool(removed) or before != (self._fights, self._leaves_xdp)

    def attach(
        self,
        programs: Mapping[str, Program],
        uplinks: Sequence[Uplink],
        mode: str,
        *,
        reply_links: Sequence[ReplyLink] = (),
        spared: Iterable[Hook] = (),
        has_turn: bool = True,
    ) -> tuple[Attachment, ...]:
        """Makes the attachments exactly those that the links need. New ones come before old ones go."""
        self._kept, self._unhooked, self.awaits_turn = set(), [], False
        self._names = {
            link.index: link.name for links in (uplinks, reply_links, [_LOOPBACK]) for link in links
        }
        self._refusals = {uplink: reason for uplink, reason in self._refusals.items() if uplink in uplinks}
        attachments = tuple(self._attach_uplink(programs, uplink, mode, has_turn) for uplink in uplinks)
        for link in reply_links:
            program = programs["maglev_egress" if link.ethernet else "maglev_ip_egress"]
            harm = f"replies that leave by {link.name} keep their pod's address"
            self._attach_or_warn(program, link, "egress", harm)
        for link in (_LOOPBACK, *(link for link in reply_links if link.carries_tunnel)):
            program = programs["maglev_loopback" if link.ethernet else "maglev_ip_ingress"]
            harm = f"the tunnel's packets that come by {link.name} are lost"
            self._attach_or_warn(program, link, "ingress", harm)
        self._hooks.keep_only({*self._kept, *spared})
        return attachments

    def _attach_or_warn(self, program: Program, link: ReplyLink, direction: str, harm: str) -> None:
        try:
            self._attach_tc(program, link, direction)
        except CannotAttachError as error:
            self._unhooked.append(f"{harm}, since {error}")

    def _attach_uplink(
        self, programs: Mapping[str, Program], uplink: Uplink, mode: str, has_turn: bool
    ) -> Attachment:
        if (uplink.incidental or uplink.for_layer2) and mode == "native":
            mode = "auto"
        try:
            self._attach_tc(programs["maglev_egress"], uplink, "egress")
            chosen, reason = self._attach_xdp(programs["maglev_xdp"], uplink, mode, has_turn)
            self._attach_tc(programs["maglev_tc" if chosen == "tc" else "maglev_ingress"], uplink, "ingress")
        except CannotAttachError as error:
            self._kept = {hook for hook in self._kept if hook.interface != uplink.index}
            return Attachment(interface=uplink.name, mode=None, reason=str(error))
        return Attachment(interface=uplink.name, mode=chosen, reason=reason, bridge=uplink.bridge)

    def _attach_tc(self, program: Program, link: Uplink | ReplyLink, direction: str) -> None:
        if fight := self._removals.fight_over(link.name, "tc"):
            raise CannotAttachError(fight)
        try:
            self._kept.add(self._hooks.attach_tc(program, link.index, direction))
        except OSError as error:
            raise CannotAttachError(f"cannot attach to {link.name}: {error.strerror}") from error

    def _attach_xdp(
        self, program: Program, uplink: Uplink, mode: str, has_turn: bool
    ) -> tuple[str, str | None]:
        """Returns the mode that the uplink gets, and why that is not native."""
        if mode == "auto" and self._ciliums_pin.exists():
            return "tc", f"XDP is left to Cilium's acceleration: if that is off, delete {self._ciliums_pin}"
        if obstacle := _obstacle_to_xdp(uplink, mode):
            return "tc", obstacle
        refusal = self._removals.fight_over(uplink.name, "XDP")
        if mode == "auto" and (refusal := refusal or self._refusals.get(uplink)):
            return "tc", refusal
        if refusal:
            raise CannotAttachError(refusal)

        hook = Hook(uplink.index, "generic" if mode == "generic" else "native")
        if hook.role == "native" and uplink.kind != "veth" and not self._hooks.has(hook):
            if not has_turn and uplink not in self._refusals:
                self.awaits_turn = True
                return "tc", _AWAITS_TURN
            self._reset_links = list(filter(_has_carrier, (uplink.name, *(name for name, _ in uplink.ports))))
        is_new = not self._hooks.has(hook)
        try:
            self._kept.add(self._hooks.attach_xdp(program, *hook))
        except OSError as error:
            self._refusals[uplink] = refusal = _explain(error, uplink, hook.role, is_required=mode != "auto")
            if mode != "auto":
                raise CannotAttachError(refusal) from error
            return "tc", refusal
        if is_new:
            self._reset_at = time.monotonic()
        return hook.role, _ASKED_FOR if mode == "generic" else None


def _obstacle_to_xdp(uplink: Uplink, mode: str) -> str | None:
    if mode == "tc":
        return _ASKED_FOR
    if uplink.is_guest:
        return "it is a guest's tap, whose offloads XDP would break"
    if mode == "generic" and uplink.kind in _STACKED:
        return "generic XDP would lose the packets that the device below has merged"
    if uplink.carries_uplink:
        return "a VLAN on it is an uplink too, and cards hide VLAN tags from XDP"
    if mode == "auto" and uplink.incidental:
        return "it may never carry our packets, so it is spared a reset: agent.interfaces can name it"
    return _NO_NATIVE_XDP.get(uplink.kind) if mode == "auto" else None


def _explain(error: OSError, uplink: Uplink, mode: str, *, is_required: bool) -> str:
    name = uplink.name
    if error.errno in (errno.EBUSY, errno.EEXIST):
        cause = f"another XDP program is attached to {name}, and is left in place"
        cure = f"remove it (`ip link show {name}` names it)"
    else:
        words = (error.strerror or "").replace(": ", ", ")
        cause = f"the driver of {name} refused {mode} XDP ({words})"
        if error.errno == errno.EOPNOTSUPP and "support" in words.lower():
            cure = "use a card, or a kernel, whose driver has it"
        elif uplink.mtu > _USUAL_MTU:
            cure = f"lower its MTU from {uplink.mtu}, or use a kernel whose driver has multi-buffer XDP"
        else:
            cure = "mend what it names, or what `dmesg` shows"
    return f"{cause}: {cure}, " + ("or set agent.xdpMode to auto" if is_required else "and restart the agent")


def _has_carrier(device: str) -> bool:
    try:
        return Path("/sys/class/net", device, "carrier").read_text().strip() == "1"
    except OSError:
        return False
