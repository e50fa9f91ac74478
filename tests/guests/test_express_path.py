"""The main job on its tuned path. The kernel is the oldest that we support, whose verifier refuses most."""

import pytest

from devtools import apt
from tests.guests.harness.checks import assert_answers, assert_express_serves, modes, start_serving
from tests.guests.harness.hosts import node_in


# Emulation slows down most when the machine is busy, and `make test` runs this beside the cluster.
@pytest.mark.timeout(900)
def test_two_virtio_guests_with_default_settings_serve_by_the_express_path(guests, new_lab):
    lab = new_lab(nodes=[node_in(guest) for guest in guests("6.1" if apt.is_debian() else "own", 2)])
    services = start_serving(lab)
    assert [modes(lab, node) for node in lab.nodes] == [{"eth0": "native"}] * 2

    for ingress, holder in (lab.nodes, reversed(lab.nodes)):
        lab.route_via(ingress)
        assert_express_serves(lab, ingress, services[holder], transfer=20_000_000)
        for vip in services[holder].vips:
            assert_answers(lab, vip, transfer=1, datagram=3000)
