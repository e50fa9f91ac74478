"""`python -m bench datagrams`: large datagrams through a lab's tunnel, beside those that fit it.

One thread sends a burst and then reads it in the pod, so one core does all the work, and none may be lost.
A packet is what the client puts on its link. Needs root.
"""

import argparse
import json
import os
import socket
import statistics
import time
from typing import NamedTuple

from tests.lab.harness.lab import Lab
from tests.lab.harness.pod import TARGET_PORT

_BURST, _BURSTS = 16, 200
_IP_MTU_DISCOVER, _MAY_FRAGMENT = 10, 0


class Size(NamedTuple):
    payload_bytes: int
    packets: int


_FITTING = Size(1400, 1)
_SIZES = (_FITTING, Size(1460, 1), Size(3000, 3))


def _packets_per_second(client: socket.socket, pod: socket.socket, size: Size) -> float:
    payload, buffer = bytes(size.payload_bytes), bytearray(size.payload_bytes)
    began = time.perf_counter()
    for _ in range(_BURSTS):
        for _ in range(_BURST):
            client.send(payload)
        for _ in range(_BURST):
            pod.recv_into(buffer)
    return _BURSTS * _BURST * size.packets / (time.perf_counter() - began)


def _measure(mode: str, rounds: int) -> list[dict[str, object]]:
    with Lab(nodes=2, settings={"xdp_mode": mode}) as lab:
        ingress, holder = lab.nodes
        for node in lab.nodes if mode == "native" else ():
            lab.router.run("ethtool", "--features", node.port.name, "tx", "off", "gro", "on")
        # A real wire carries only finished checksums.
        lab.client.run("ethtool", "--features", "eth0", "tx", "off")
        pod = lab.start().add_pod(holder)
        pod.server.close()
        client = lab.client.udp(lab.add_service([pod]).vip).socket
        client.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _MAY_FRAGMENT)
        lab.route_via(ingress)
        with pod.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
            # Python's own timeout would cost each call a poll.
            receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, (5).to_bytes(16, "little"))
            client.settimeout(None)
            receiver.bind(("", TARGET_PORT))
            rates = [
                {size: _packets_per_second(client, receiver, size) for size in _SIZES} for _ in range(rounds)
            ]
    return [
        {
            "mode": mode,
            "bytes": size.payload_bytes,
            "packets_per_second": round(statistics.median(each[size] for each in rates)),
            "ratio": round(statistics.median(each[size] / each[_FITTING] for each in rates), 2),
        }
        for size in _SIZES
    ]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench datagrams", description=__doc__)
    parser.add_argument("--rounds", type=int, default=25)
    options = parser.parse_args(arguments)
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if os.geteuid():
        raise SystemExit("this benchmark needs root")
    for mode in ("tc", "native"):
        for result in _measure(mode, options.rounds):
            print(json.dumps(result))
