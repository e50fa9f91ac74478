"""Backends outside the cluster that unwrap with the kernel's own tunnel devices."""

import pytest

from tests.guests.harness.checks import assert_answers, modes
from tests.guests.harness.hosts import GuestHost, GuestServer, node_in
from tests.lab.harness.node import Node

BOTH_PROTOCOLS = [{"port": 80, "protocol": "TCP"}, {"port": 80, "protocol": "UDP"}]
DEVICES = {"GRE": ("gre", "ip6gre"), "IPIP": ("ipip", "ip6tnl mode ip6ip6")}


@pytest.mark.parametrize("forwarding", DEVICES)
def test_an_outside_host_unwraps_with_the_kernels_own_device(guests, new_lab, forwarding):
    [guest] = guests("6.1")
    lab = new_lab(nodes=[node_in(guest), Node]).start()
    assert [modes(lab, node) for node in lab.nodes] == [{"eth0": "native"}, {"eth0": "tc"}]
    host, server = GuestHost("outside", guest=guest), GuestServer("outside", guest)
    lab.cleanup.callback(host.close)
    lab.cleanup.callback(server.close)
    addresses = lab.router.plug(host, routed=True).addresses
    backends = [{"address": address} for address in addresses]
    service = lab.add_service(backends=backends, ports=BOTH_PROTOCOLS, forwarding=forwarding)
    for number, (kind, address, vip) in enumerate(
        zip(DEVICES[forwarding], addresses, service.vips, strict=True)
    ):
        host.ip(
            f"link add unwrap{number} up type {kind} local {address}", f"address add {vip} dev unwrap{number}"
        )
    server.listen(host, service.vips, 80)

    for ingress in lab.nodes:
        lab.route_via(ingress)
        for vip in service.vips:
            assert_answers(lab, vip, datagram=3000)
