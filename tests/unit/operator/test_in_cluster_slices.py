"""The slices through which kube-proxy serves clients inside the cluster. Every node reads each write."""

import random

import pytest

from maglev.api.backendset import Backend, BackendSet, Port
from maglev_operator.services.incluster import MAX_ENDPOINTS_PER_SLICE, service_name, slices_of

PORTS = (Port(port=80, protocol="TCP", idle_timeout_seconds=300),)


def address_of(id_):
    return f"10.{id_ >> 16}.{id_ >> 8 & 255}.{id_ & 255}"


def slices_with(ids):
    backends = tuple(
        Backend(id=id_, addresses=(address_of(id_),), ports=(8080,), node="a") for id_ in sorted(ids)
    )
    return slices_of("maglev-web", BackendSet(addresses=("203.0.113.1",), ports=PORTS, backends=backends))


def test_replacing_one_of_5000_pods_changes_at_most_two_slices():
    new, *ids = random.Random(1).sample(range(1, 2**24), 5001)
    before, after = slices_with(ids), slices_with([new, *sorted(ids)[1:]])

    assert before.keys() == after.keys()
    assert 1 <= sum(before[name] != after[name] for name in before) <= 2


@pytest.mark.parametrize("ids", [range(1, 5001), range(1024, 1024 * 5001, 1024)], ids=["spread", "all alike"])
def test_each_pod_is_listed_once_in_a_slice_that_the_api_server_takes(ids):
    listed = [each["endpoints"] for each in slices_with(ids).values()]

    assert max(map(len, listed)) <= MAX_ENDPOINTS_PER_SLICE
    assert sorted(each["addresses"][0] for part in listed for each in part) == sorted(map(address_of, ids))


def test_a_small_service_has_one_slice():
    assert len(slices_with(range(1, 200))) == 1


def test_in_cluster_services_get_valid_and_distinct_names():
    names = {service_name(name) for name in ("a.b", "a-b", "x" * 253, "x" * 252)}
    assert len(names) == 4
    assert all(len(name) <= 63 and "." not in name for name in names)
