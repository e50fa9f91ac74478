"""What our nftables table is for."""

import socket

import pytest


def wait_for_element(lab, node, address):
    lab.wait_until(
        lambda: address in node.nft("list table inet maglev").replace(",", " ").split(), "it is listed"
    )


def test_a_pod_that_speaks_first_after_a_conntrack_flush_still_speaks_as_the_vip(lab, family):
    pod = lab.add_pod(lab.nodes[0])
    service = lab.add_service([pod])
    connection = lab.client.connect(service.vips[family])
    connection.send("/wait")
    lab.wait_until(lambda: pod.server.waiting, "the pod has the request")
    # A resent request would have the client speak first.
    lab.wait_until(connection.is_acknowledged, "the client has nothing to resend")

    wait_for_element(lab, pod.node, pod.addresses[family])
    pod.node.run("conntrack", "--flush")
    pod.server.speak()
    assert connection.receive().pod == pod.name
    assert connection.ask().pod == pod.name


@pytest.mark.parametrize("closer", ["client", "pod"])
def test_a_connection_closes_after_a_conntrack_flush(lab, family, closer):
    pod = lab.add_pod(lab.nodes[0])
    connection = lab.client.connect(lab.add_service([pod]).vips[family], timeout=5)
    connection.ask()
    wait_for_element(lab, pod.node, pod.addresses[family])
    # The last word before the flush is then no delayed acknowledgement.
    connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
    pod.node.run("conntrack", "--flush")

    if closer == "client":
        connection.socket.shutdown(socket.SHUT_WR)
    else:
        lab.background.call(lambda: [each.close() for each in list(pod.server.connections)])

    assert connection.socket.recv(1) == b""


def test_a_packet_for_an_unserved_port_crosses_the_router_once(lab, family):
    node = lab.nodes[0]
    vip = lab.add_service([lab.add_pod(node)]).vips[family]
    lab.route_via(node)
    wait_for_element(lab, node, vip)
    with lab.router.firewall("forward", "udp dport 81 counter") as crossings:
        lab.client.udp(vip, 81).socket.send(b"anyone?")
        # It follows the first packet, and a loop would have turned many times before it is answered.
        lab.client.udp(vip).ask()
        assert crossings() == 1


def test_kube_proxy_may_still_take_a_vips_other_ports(new_lab):
    lab = new_lab(nodes=1).start()
    served, other = lab.add_pods(2)
    service = lab.add_service([served])
    rule = f"ip daddr {service.vip} tcp dport 81 dnat to {other.addresses[0]}:{other.port}"
    other.node.nft(
        f"table ip proxy {{ chain services {{ type nat hook prerouting priority dstnat; {rule}; }}; }}"
    )
    assert lab.client.get(service.vip, 81).pod == other.name


def test_the_table_is_restored_after_a_firewall_reload(lab):
    node = lab.nodes[0]
    service = lab.add_service([lab.add_pod(node)])
    lab.route_via(node)
    wait_for_element(lab, node, service.vip)
    node.nft("delete table inet maglev")
    lab.wait_until(lambda: service.vip in node.nft("list ruleset"), "the table is back")
    lab.client.udp(service.vip, 81).socket.send(b"anyone?")
    lab.client.udp(service.vip).ask()
    assert "packets 1 " in node.nft("list counter inet maglev unserved")


def test_a_deleted_service_leaves_the_table_and_the_others_stay(lab):
    node = lab.nodes[0]
    deleted, kept = (lab.add_service([lab.add_pod(node)]) for _ in range(2))
    wait_for_element(lab, node, kept.vip)
    lab.remove_service(deleted)

    def listed(service):
        words = set(node.nft("list table inet maglev").replace(",", " ").split())
        return words & {*service.vips, *service.pods[0].addresses}

    lab.wait_until(lambda: not listed(deleted), "the service has left the table")
    assert len(listed(kept)) == 4


def test_a_node_that_has_lost_its_programs_lets_kube_proxy_reset_nothing(new_lab):
    lab = new_lab(nodes=2).start()
    dying, other = lab.nodes
    service, bystander = lab.add_service([lab.add_pod(other)]), lab.add_pod(dying)
    rule = f"ip daddr {service.vip} tcp dport 80 counter dnat to {bystander.addresses[0]}:{bystander.port}"
    dying.nft(f"table ip proxy {{ chain services {{ type nat hook prerouting priority dstnat; {rule}; }}; }}")
    lab.route_via(dying)
    connection = lab.client.connect(service.vip)

    dying.stop_agent()
    dying.run("sh", "-c", "rm /sys/fs/bpf/maglev/links/*")
    lab.wait_until(lambda: not lab.client.can_connect(service.vip, 1), "the node balances no more")
    connection.send()
    lab.route_via(other)

    assert connection.receive().pod == service.pods[0].name
    assert "packets 0 " in dying.nft("list table ip proxy")


def test_vips_that_lie_far_apart_are_all_guarded(lab):
    node = lab.nodes[0]
    near = lab.add_service([lab.add_pod(node)])
    far = lab.add_service([lab.add_pod(node)], sync=False)
    far.vip, far.vip6 = "203.0.113.254", "2001:db8:f::fffe"
    lab.route_via(node)
    lab.sync()
    wait_for_element(lab, node, far.vip)
    with lab.router.firewall("forward", "udp dport 81 counter") as crossings:
        for vip in (*near.vips, *far.vips):
            lab.client.udp(vip, 81).socket.send(b"anyone?")
            lab.client.udp(vip).ask()
        assert crossings() == 4
