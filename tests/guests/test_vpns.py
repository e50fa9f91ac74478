"""Nodes that reach each other by the kernel's own VPN devices."""

import base64

import pytest
from pyroute2 import WireGuard

from tests.guests.harness.checks import assert_carries, start_serving
from tests.guests.harness.hosts import node_in
from tests.lab.harness.wireguard import key_of

PORT = 51820
CIPHER = f"rfc4106(gcm(aes)) 0x{'5a' * 20} 128"


def set_wireguard(host, **options):
    with host.entered(), WireGuard() as control:
        control.set("vpn0", **options)


def join_by_wireguard(node, other):
    node.ip("link add vpn0 up type wireguard")
    peer = {
        "public_key": base64.b64encode(key_of(other.number).public_key().public_bytes_raw()).decode(),
        "endpoint_addr": other.addresses[0],
        "endpoint_port": PORT,
        "allowed_ips": [f"10.8.0.{other.number}/32"],
    }
    private = base64.b64encode(key_of(node.number).private_bytes_raw()).decode()
    node.guest.call(set_wireguard, node.inside, private_key=private, listen_port=PORT, peer=peer)


def join_by_ipsec(node, other):
    node.ip("link add vpn0 mtu 1400 up type xfrm dev eth0 if_id 7")
    for direction, (source, destination) in (("out", (node, other)), ("in", (other, node))):
        ends = f"src {source.addresses[0]} dst {destination.addresses[0]} proto esp"
        node.ip(
            f"xfrm state add {ends} spi {source.number + 256} mode tunnel if_id 7 aead {CIPHER}",
            f"xfrm policy add src 10.8/16 dst 10.8/16 dir {direction} if_id 7 tmpl {ends} mode tunnel",
        )


@pytest.mark.timeout(900)
@pytest.mark.parametrize(("join", "mode"), [(join_by_wireguard, "tc"), (join_by_ipsec, "native")])
def test_nodes_on_a_vpn_serve_large_datagrams_too(guests, new_lab, join, mode):
    lab = new_lab(
        nodes=[node_in(guest) for guest in guests("6.1", 2)], routed=True, settings={"xdp_mode": mode}
    )
    lab.client.sysctl({"net.ipv4.ip_no_pmtu_disc": 1})
    for node, other in zip(lab.nodes, reversed(lab.nodes), strict=True):
        join(node, other)
        node.internal_addresses = (address := f"10.8.0.{node.number}",)
        node.ip(f"address add {address}/24 dev vpn0")
        # For the operator, which runs on the router.
        lab.router.ip(f"route add {address} via {node.addresses[0]}")

    assert_carries(lab, start_serving(lab), transfer=200_000, datagram=1460)
