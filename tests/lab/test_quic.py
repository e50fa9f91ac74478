"""Real QUIC connections, to servers of independent make, while a NAT changes their clients' addresses."""

import os
import random
import socket
import struct
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import pytest

from devtools import apt
from maglev_cli.live.explain import show_explanation
from maglev_cli.live.options import flow_filter
from maglev_cli.output import Format
from tests.lab.harness.forged import MADE_UP, send_raw
from tests.lab.harness.quic_clients import Nat, QuicHerd
from tests.lab.harness.quic_servers import (
    aioquic_server,
    nginx_server,
    ngtcp2_server,
    quic_go_server,
    spawn_ngtcp2,
)
from tests.lab.harness.released import start_released_agent
from tests.lab.test_inspection import Commands

# To each server. `make soak` has 200.
CONNECTIONS = int(os.environ.get("MAGLEV_QUIC_CONNECTIONS", 40))
VERSION_1, VERSION_2 = 1, 0x6B3343CF
PORT = {"port": 80, "protocol": "UDP"}
NEW_ADDRESS = "[2001:db8::7]:1"


class Server(NamedTuple):
    start: Callable
    # Debian 12's ngtcp2 is older than version 2.
    versions: tuple[int, ...] = (VERSION_1,)


AIOQUIC, NGTCP2 = Server(aioquic_server, (VERSION_1, VERSION_2)), Server(ngtcp2_server)
# Each kernel numbers its own sockets, so nginx's workers on different nodes can have the same cookie.
LIKE_NGINX = Server(partial(aioquic_server, prefix=(4097).to_bytes(8)))


class Site:
    """A service for each of two servers, one over IPv4 and one over IPv6. Every second pod sends Retry."""

    def __init__(self, lab, stack, port=PORT | {"quic": {}}, servers=(NGTCP2, AIOQUIC)):
        self.lab, self._stack, self._servers = lab, stack, servers
        self.services = [lab.add_service(ports=[port], sync=False) for _ in servers]
        self.vips = [service.vips[family] for family, service in enumerate(self.services)]
        self.add_pods(lab.nodes * 2)
        lab.sync()
        self._learnt = lab.events("quic_key_learnt")
        self.nat = stack.enter_context(Nat(lab))
        self.herd = stack.enter_context(QuicHerd(lab))

    def add_pods(self, nodes):
        """Each serves both, since they differ in family."""
        for number, node in enumerate(nodes):
            (pod := self.lab.add_pod(node)).server.close()
            for server, service, address in zip(self._servers, self.services, pod.addresses, strict=True):
                self._stack.enter_context(server.start(self.lab, pod, address, retry=number % 2 == 0))
                service.pods.append(pod)

    def connect(self, count=CONNECTIONS, families=(0, 1)):
        for family in families:
            self.herd.grow(self.vips[family], count, self._servers[family].versions)

    def wait_for_claims(self):
        lab = self.lab

        def swept():
            return lab.metric("maglev_agent_flow_table_entries", table="quic_keys")

        lab.wait_until(
            lambda: swept() == lab.events("quic_key_learnt") - self._learnt, "a sweep has met every key"
        )
        # A service is settled only once the claims of a later sweep have arrived.
        for service in self.services:
            was_local = service.spec.get("externalTrafficPolicy") == "Local"
            service.spec["externalTrafficPolicy"] = "Cluster" if was_local else "Local"
        lab.sync()

    def broken_by_rebinding(self, **options):
        self.wait_for_claims()
        self.nat.rebind(**options)
        return self.herd.broken()


@pytest.fixture
def site(lab):
    with ExitStack() as stack:
        yield Site(lab, stack)


def explain(commands, site, client, quic_id=b""):
    """What `maglev explain` says of the service over IPv6."""

    def show(*arguments):
        return show_explanation(*arguments, quic_id.hex() or None)

    wanted = flow_filter(client, None, None, None)
    return commands.run(show, "default", site.services[1].name, wanted, None, output=Format.TEXT)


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
    herd, nat, vip = site.herd, site.nat, site.vips[0]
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


def test_ids_that_begin_alike_on_every_pod_are_followed_and_explained(lab, capsys):
    with ExitStack() as stack:
        site = Site(lab, stack, servers=(LIKE_NGINX, LIKE_NGINX))
        site.connect(15)
        assert site.broken_by_rebinding(address=1) == []

        commands, held = Commands(lab, capsys), site.herd.held[-6:]
        for each in held:
            assert f"would lead it to {each.pod} " in explain(commands, site, NEW_ADDRESS, each.server_id)
        assert "would lead it" not in explain(commands, site, NEW_ADDRESS, held[0].server_id[:8] + bytes(12))


@pytest.mark.long
@pytest.mark.skipif(not apt.is_debian(), reason="nginx with HTTP/3 is fetched from Debian 13")
def test_nginx_with_quic_bpf_and_quic_go_are_followed(lab):
    with ExitStack() as stack:
        site = Site(lab, stack, servers=(Server(nginx_server), Server(quic_go_server)))
        site.connect(30)
        of_nginx, of_quic_go = (
            {each.server_id for each in site.herd.held if each.vip == vip} for vip in site.vips
        )
        assert len({each[:8] for each in of_nginx}) <= 12 and set(map(len, of_quic_go)) == {4}
        assert site.broken_by_rebinding(address=1) == []


def test_connections_are_followed_beside_the_last_releases_agents_and_through_their_upgrade(new_lab):
    lab = new_lab()
    for node in (old := lab.nodes[:2]):
        start_released_agent(node)
    with ExitStack() as stack:
        site = Site(lab.start(), stack, servers=(LIKE_NGINX, AIOQUIC))
        site.connect(18, families=[1])
        assert site.broken_by_rebinding() == []

        for node in old:
            node.stop_agent()
        lab.start()
        site.connect(18, families=[0])
        assert site.broken_by_rebinding(address=1) == []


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
            site.vips[0],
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
    commands, service = Commands(lab, capsys), site.services[1]
    [connection] = site.herd.grow(service.vip6, 1, [VERSION_2])
    key = connection.server_id[:4].hex()

    lab.wait_until(lambda: commands.flows(service)["flows"][0]["quicKey"] == key, "the key is listed")
    [flow] = commands.flows(service)["flows"]
    assert key in commands.flows(service, output=Format.TEXT)
    assert f"Its QUIC key is {key}" in explain(commands, site, f"[{flow['client']}]:{flow['clientPort']}")
    text = explain(commands, site, NEW_ADDRESS, connection.server_id)
    assert f"would lead it to {connection.pod} on {flow['holder']}" in text and "QUIC ID" in text

    for process, answer in clients:
        assert process.wait(60) == 0 and answer.read_text().startswith("pod-")
    assert lab.events("quic_followed") - followed == len(clients)
