"""Virtual machines on the bridge that is a node's uplink."""

import pytest

from maglev.protocol.roster import Withdrawal
from tests.lab.harness.checkup import assert_served_as_itself, assert_serves
from tests.lab.harness.client import Client
from tests.lab.harness.guest import as_guest
from tests.lab.harness.herd import Herd
from tests.lab.harness.router import VIP_RANGES
from tests.lab.test_layer2_links import owned
from tests.lab.test_networks import attached, serve


def set_bridge_netfilter(host, *, on):
    """Most pod networks need it on. These settings exist only with br_netfilter."""
    names = host.run("sh", "-c", "ls /proc/sys/net/bridge", check=False).split()
    host.sysctl({f"net.bridge.{name}": int(on) for name in names if name.startswith("bridge-nf-call-ip")})


def test_a_node_goes_on_serving_when_a_tap_joins_its_bridge_and_serves_the_guest(new_lab):
    lab = new_lab(nodes=2)
    host, other = lab.nodes
    host.move_uplink_to_bridge()
    set_bridge_netfilter(host, on=True)
    guest = Client("guest", lab.router, routed=False)
    lab.cleanup.callback(guest.close)
    service = serve(lab)

    with Herd(lab, service.vips, 40) as herd:
        with as_guest(guest, host):
            lab.wait_until(lambda: attached(lab, host) != ["eth0"], "the agent has seen the tap")
            assert (attached(lab, host), lab.report(host).problems) == (["eth0", "tap-guest"], ())
            assert herd.broken() == []
            assert_served_as_itself(guest, service)

            guest.ip(*(f"route add {prefix} dev eth0" for prefix in VIP_RANGES))
            lab.announce({"type": "L2"})
            for owner, withdrawn in ((host, other), (other, host)):
                owner.withdrawal, withdrawn.withdrawal = None, Withdrawal.EXCLUDED
                lab.wait_until(lambda: (owned(owner), owned(withdrawn)) == (2, 0), f"{owner} answers")  # noqa: B023
                assert_served_as_itself(guest, service)
        lab.wait_until(lambda: attached(lab, host) == ["eth0"], "the tap is forgotten")
        assert (herd.broken(), lab.report(host).warnings) == ([], ())


@pytest.mark.long
def test_a_guest_may_be_a_node_too(new_lab):
    lab = new_lab(nodes=2)
    host, guest = lab.nodes
    host.move_uplink_to_bridge()
    set_bridge_netfilter(host, on=True)
    with as_guest(guest, host):
        assert_serves(lab, serve(lab))


@pytest.mark.long
def test_a_bridge_that_only_a_guest_keeps_up_gives_up_its_addresses(new_lab):
    lab = new_lab(nodes=1)
    (host,) = lab.nodes
    host.move_uplink_to_bridge()
    guest = Client("guest", lab.router, routed=False)
    lab.cleanup.callback(guest.close)
    lab.announce({"type": "L2"})
    with as_guest(guest, host):
        serve(lab)
        lab.wait_until(lambda: owned(host) == 2, "the node answers")
        host.set_link(up=False)
        lab.wait_until(lambda: owned(host) == 0, "the node finds its link down")
