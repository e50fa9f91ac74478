"""How the tunnel from one node spreads over another's receive queues. QEMU's igb hashes as the card does."""

import re
import sys

from maglev.protocol.inspection import Checkup, CheckupQuestion
from maglev_cli.live.doctor.queues import check_queues
from tests.guests.harness.checks import modes
from tests.guests.harness.hosts import node_in
from tests.lab.harness.node import Node
from tests.lab.harness.servers import noise

QUEUES, FLOWS, DATAGRAMS, DATAGRAM_BYTES = 4, 100, 3, 1200


def received_bytes(node):
    counters = dict(re.findall(r"rx_queue_(\d+)_bytes: (\d+)", node.run("ethtool", "--statistics", "eth0")))
    return [int(counters[str(queue)]) for queue in range(QUEUES)]


def shares_of_queues(lab, holder, vip):
    """Largest first. The agents' own messages take a little."""
    before = received_bytes(holder)
    for _ in range(FLOWS):
        with lab.client.udp(vip) as flow:
            for _ in range(DATAGRAMS):
                flow.ask(noise(DATAGRAM_BYTES))
    grown = [now - then for now, then in zip(received_bytes(holder), before, strict=True)]
    assert sum(grown) >= FLOWS * DATAGRAMS * DATAGRAM_BYTES
    shares = sorted((each / sum(grown) for each in grown), reverse=True)
    print(f"to {vip}:", *(f"{share:.0%}" for share in shares))
    return shares


def doctors_finding(node):
    answer = node.run(
        *("env", f"MAGLEV_INSPECTION_SOCKET={node.settings['inspection_socket']}"),
        *(sys.executable, "-m", "maglev_agent.inspection.ask", CheckupQuestion().model_dump_json()),
    )
    [finding] = check_queues(Checkup.model_validate_json(answer))
    return finding


def test_the_default_tunnel_uses_every_queue_that_the_cards_hash_allows(guests, new_lab):
    lab = new_lab(nodes=[node_in(*guests("6.12"), "igb"), Node])
    holder, ingress = lab.nodes
    holder.run("ethtool", "--set-channels", "eth0", "combined", QUEUES)
    service = lab.start().add_service([lab.add_pod(holder)])
    assert modes(lab, holder) == {"eth0": "native"}
    lab.route_via(ingress)

    # This driver starts by hashing UDP on its addresses alone.
    assert shares_of_queues(lab, holder, service.vip)[0] > 0.85
    finding = doctors_finding(holder)

    holder.run(*finding.advice.split("`")[1].split())
    for vip in service.vips:
        assert shares_of_queues(lab, holder, vip)[-1] > 0.1
    assert doctors_finding(holder).advice is None

    service.spec["forwarding"] = "GRE"
    lab.sync()
    assert shares_of_queues(lab, holder, service.vip)[0] > 0.85
    assert "forwarding: Auto" in doctors_finding(holder).advice
