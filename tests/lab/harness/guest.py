"""A host behind a tap, as a virtual machine is. A thread carries its frames, as QEMU would."""

import fcntl
import os
import select
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from tests.lab.harness.client import Client
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import Node
from tests.lab.harness.router import configure

TUNSETIFF, IFF_TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


@contextmanager
def as_guest(guest: Client | Node, host: Node) -> Iterator[None]:
    """Moves a host from the router's bridge to a tap on the bridge of `Node.move_uplink_to_bridge`."""
    mac = guest.run("cat", "/sys/class/net/eth0/address").strip()
    host.router.ip(f"link delete {guest.port.name}")
    with ExitStack() as stack:
        ends = [_open_tap(stack, guest, "eth0"), _open_tap(stack, host, f"tap-{guest.name}")]
        is_cut = threading.Event()
        carrier = threading.Thread(target=_carry, args=(ends, is_cut), daemon=True)
        carrier.start()
        stack.callback(carrier.join)
        stack.callback(is_cut.set)
        host.ip(f"link set tap-{guest.name} up master uplink")
        guest.ip(f"link set eth0 address {mac}")
        configure(guest, "eth0", guest.port)
        yield


def _carry(ends: list[int], is_cut: threading.Event) -> None:
    while not is_cut.is_set():
        for end in select.select(ends, [], [], 0.1)[0]:
            # The other end may be down.
            with suppress(OSError):
                os.write(ends[end == ends[0]], os.read(end, 2**16))


def _open_tap(stack: ExitStack, host: Namespace, name: str) -> int:
    with host.entered():
        tap = os.open("/dev/net/tun", os.O_RDWR)
        stack.callback(os.close, tap)
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TAP_WITHOUT_HEADER))
    return tap
