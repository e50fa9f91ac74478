"""Real QUIC connections, to two servers of independent make, while a NAT changes their clients' addresses."""

import os
import random
import socket
import struct
import subprocess
from contextlib import ExitStack

import pytest

from maglev_cli.live.explain import show_explanation
from maglev_cli.live.options import flow_filter
from maglev_cli.output import Format
from tests.lab.harness.forged import MADE_UP, send_raw
from tests.lab.harness.quic_clients import Nat, QuicHerd
from tests.lab.harness.quic_servers import SERVERS, spawn_ngtcp2
from tests.lab.test_inspection import Commands

# To each server. `make soak` has 200.
CONNECTIONS = int(os.environ.get("MAGLEV_QUIC_CONNECTIONS", 40))
VERSION_1, VERSION_2 = 1, 0x6B3343CF
# Debian 12's ngtcp2 is older than version 2.
VERSIONS = {"aioquic": (VERSION_1, VERSION_2), "ngtcp2": (VERSION_1,)}
PORT = {"port": 80, "protocol": "UDP"}


class Site:
    """A service for each server: aioquic's over IPv6 and ngtcp2's over IPv4. Every second pod sends Retry."""

    def __init__(self, lab, stack, port):
        self.lab, self._stack = lab, stack
        self.services = {name: lab.add_service(ports=[port], sync=False) for name in SERVERS}
        self.vips = {"aioquic": self.services["aioquic"].vip6, "ngtcp2": self.services["ngtcp2"].vip}
        self.add_pods(lab.nodes * 2)
        lab.sync()
        self.nat = stack.enter_context(Nat(lab))
        self.herd = stack.enter_context(QuicHerd(lab))

    def add_pods(self, nodes):
        """Each serves both, since they differ in family."""
        for number, node in enumerate(nodes):
            (pod := self.lab.add_pod(node)).server.close()
            for name, service in self.services.items():
                address = pod.addresses[":" in self.vips[name]]
                self._stack.enter_context(SERVERS[name](self.lab, pod, address, retry=number % 2 == 0))
                service.pods.append(pod)

    def connect(self, count=CONNECTIONS):
        for name, vip in self.vips.items():
            self.herd.grow(vip, count, VERSIONS[name])

    def wait_for_claims(self):
        lab = self.lab

        def swept():
            return lab.metric("maglev_agent_flow_table_entries", table="quic_keys")

        lab.wait_until(lambda: swept() == 2 * len(self.herd.held), "a sweep has met every key")
        # A service is settled only once the claims of a later sweep have arrived.
        for service in self.services.values():
            service.spec["externalTrafficPolicy"] = "Local"
        lab.sync()


@pytest.fixture
def site(lab):
    with ExitStack() as stack:
        yield Site(lab, stack, PORT | {"quic": {}})


def short_headers(vip, ids):
    """Each from a made-up source of its own."""
    for number, each in enumerate(ids):
        payload = b"\x41" + each + bytes(30)
        datagram = struct.pack("!4H", 1024 + number // 254, 80, 8 + len(payload), 0) + payload
        source = MADE_UP + bytes([1 + number % 254])
        yield (
            struct.pack("!B7xBB2x", 0x45, 64, socket.IPPROTO_UDP) + source + socket.inet_aton(vip) + datagram
        )


def test_no_connection_breaks_when_a_nat_rebinds_while_pods_come_routes_move_and_floods_run(lab, site):
    site.connect()
    site.wait_for_claims()
    herd, nat, vip = site.herd, site.nat, site.vips["ngtcp2"]
    followed = lab.events("quic_followed")
    assert len({each.pod for each in herd.held}) == 6

    nat.rebind()
    assert herd.broken() == []
    nat.rebind(address=1)
    assert herd.broken() == []
    assert lab.events("quic_followed") - followed >= 2 * len(herd.held)

    for turn in (1, 2):
        lab.route_via(*lab.nodes[turn:], *lab.nodes[:turn])
        site.add_pods([lab.nodes[turn]] * 2)
        # The rebinding comes while the change spreads.
        lab.background.call(lab.operator.publish)
        nat.rebind(address=turn - 1)
        assert herd.broken() == []
        lab.sync()
    lab.pods[0].terminating = True
    lab.sync()
    nat.rebind()
    assert herd.broken() == []

    chance, live = random.Random(1), [each.server_id for each in herd.held if each.vip == vip]
    flood = [chance.choice(live) if number % 2 else chance.randbytes(18) for number in range(20_000)]
    started = lab.events("flow_started")
    send_raw(lab.client, vip, short_headers(vip, flood))
    assert lab.events("flow_started") - started > len(flood) / 2
    assert herd.broken() == []
    nat.rebind(address=1)
    assert herd.broken() == []


def test_on_a_port_that_is_not_marked_about_five_in_six_break(lab):
    with ExitStack() as stack:
        site = Site(lab, stack, PORT)
        site.connect()
        site.nat.rebind()
        broken = len(site.herd.broken(seconds=2 + CONNECTIONS / 40))

    print(f"{broken} of {2 * CONNECTIONS} broke")
    assert broken / (2 * CONNECTIONS) == pytest.approx(5 / 6, abs=4 * (5 / 36 / (2 * CONNECTIONS)) ** 0.5)


def test_ngtcp2s_own_client_rebinds_and_the_commands_show_a_connections_key(lab, site, capsys):
    clients = []
    for number in range(6):
        (directory := lab.directory / f"download-{number}").mkdir(exist_ok=True)
        rebinding = ("--change-local-addr=4s", "--nat-rebinding", "--delay-stream=5s")
        where = (
            "--exit-on-all-streams-close",
            f"--download={directory}",
            site.vips["ngtcp2"],
            80,
            "https://lab/name",
        )
        clients.append(
            (
                spawn_ngtcp2(lab.client, "client", *rebinding, *where, stderr=subprocess.DEVNULL),
                directory / "name",
            )
        )
    followed = lab.events("quic_followed")
    commands, service = Commands(lab, capsys), site.services["aioquic"]
    [connection] = site.herd.grow(service.vip6, 1, [VERSION_2])
    key = connection.server_id[:4].hex()

    def explain(client, quic_id=None, **options):
        def show(*arguments):
            return show_explanation(*arguments, quic_id)

        return commands.run(
            show, "default", service.name, flow_filter(client, None, None, None), None, **options
        )

    lab.wait_until(lambda: commands.flows(service)["flows"][0]["quicKey"] == key, "the key is listed")
    [flow] = commands.flows(service)["flows"]
    assert key in commands.flows(service, output=Format.TEXT)
    assert f"Its QUIC key is {key}" in explain(f"[{flow['client']}]:{flow['clientPort']}", output=Format.TEXT)
    text = explain("[2001:db8::7]:1", connection.server_id.hex(), output=Format.TEXT)
    assert f"would lead it to {connection.pod} on {flow['holder']}" in text and "QUIC ID" in text

    for process, answer in clients:
        assert process.wait(60) == 0 and answer.read_text().startswith("pod-")
    assert lab.events("quic_followed") - followed == len(clients)
