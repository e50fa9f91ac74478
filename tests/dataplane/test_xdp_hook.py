"""A link takes one XDP program, and Cilium with acceleration does not start without that place."""

import contextlib
import json
import socket

from maglev_agent.attach.modes import Attacher
from maglev_agent.desired.wanted import Uplink
from tests.lab.harness.namespace import Namespace


def test_auto_leaves_the_hook_to_cilium_while_it_wants_it(cluster):
    plane = cluster["a"].plane
    plane.load_tc_balancer()
    with contextlib.closing(Namespace("node")) as host, host.entered():
        host.ip("link add eth0 up type veth peer name peer", "link set peer up")
        # With no kind, it passes for a card.
        card = Uplink("eth0", socket.if_nametoindex("eth0"), bytes(6), 1500, "")
        attacher = Attacher(host.path("/sys/fs/bpf/maglev"))

        def mode_and_whether_taken():
            (attachment,) = attacher.attach(plane.programs, [card], "auto")
            return attachment.mode, "xdp" in json.loads(host.run("ip", "-json", "link", "show", "eth0"))[0]

        assert mode_and_whether_taken() == ("native", True) and not attacher.is_disturbed()
        # e2e/test_pod_network.py shows that the real Cilium pins this.
        pin = host.path("/sys/fs/bpf/tc/globals/cilium_xdp_scratch")
        pin.mkdir(parents=True)
        assert attacher.is_disturbed() and mode_and_whether_taken() == ("tc", False)
        pin.rmdir()
        assert attacher.is_disturbed() and mode_and_whether_taken() == ("native", True)
