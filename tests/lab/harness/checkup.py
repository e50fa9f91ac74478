"""One thorough use of a service, for tests that vary the network under it."""

import hashlib

from tests.lab.harness.client import Client
from tests.lab.harness.lab import Lab
from tests.lab.harness.pod import names
from tests.lab.harness.servers import noise
from tests.lab.harness.service import Service

TRANSFER_BYTES = 1_000_000


def assert_serves(lab: Lab, service: Service) -> None:
    """Every pod, through every node and in both families, takes TCP, UDP and fragments each way."""
    payload = noise(TRANSFER_BYTES)
    for node in lab.nodes:
        lab.route_via(node)
        for vip in service.vips:
            connections = _one_to_each_pod(service, lambda vip=vip: lab.client.connect(vip))
            for connection in connections:
                assert connection.ask("/upload", payload).body == hashlib.sha256(payload).digest()
                assert connection.ask(f"/download/{TRANSFER_BYTES}").body == payload
            for flow in _one_to_each_pod(service, lambda vip=vip: lab.client.udp(vip)):
                assert flow.ask(noise(3000)).body == noise(3000)
    lab.route_via(*lab.nodes)


def assert_served_as_itself(client: Client, service: Service) -> None:
    """By whichever way the client has to the VIPs, every pod sees its address and answers in full."""
    for address, vip in zip(client.addresses, service.vips, strict=True):
        for connection in _one_to_each_pod(service, lambda vip=vip: client.connect(vip)):
            answer = connection.ask("/download/100000")
            assert (answer.client, answer.body) == (address, noise(100000))
        for flow in _one_to_each_pod(service, lambda vip=vip: client.udp(vip)):
            assert flow.ask(noise(3000)).body == noise(3000)


def _one_to_each_pod(service, dial):
    flows = {}
    for _ in range(40 * len(service.pods)):
        flow = dial()
        flows.setdefault(flow.ask().pod, flow)
        if flows.keys() == names(service.pods):
            return flows.values()
    raise AssertionError(f"of {service.pods}, only {list(flows)} answer")
