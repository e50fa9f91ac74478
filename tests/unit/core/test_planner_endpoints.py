"""Which endpoints become backends, and on which ports."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from maglev.api.service import ServiceSpec
from maglev.base.addresses import AddressRange
from maglev.base.problems import Refused
from maglev.planner import Vetting, wanted_families
from maglev.tables import build_frontends, frontend_digest
from tests.unit.core.objects import (
    HTTP,
    NOT_READY,
    TERMINATING,
    VIP,
    address_of,
    endpoint,
    endpoint_slice,
    plan,
    service,
    shares,
    states,
    weighted_pod,
)

DNS = [{"name": "tcp", "port": 53}, {"name": "udp", "port": 53, "protocol": "UDP"}]
LISTINGS = st.builds(
    endpoint,
    st.integers(1, 6),
    st.sampled_from([None, NOT_READY, TERMINATING]),
    nodeName=st.sampled_from("ab"),
) | st.builds(endpoint, st.integers(1, 6), targetRef=st.sampled_from([None, {"name": "x", "uid": "x"}]))


def running_pod(number, **status):
    return {
        "metadata": {"name": f"pod-{number}", "uid": f"uid-{number}"},
        "spec": {"nodeName": "b"},
        "status": {"podIPs": [{"ip": address_of(number)}], **status},
    }


def targets(planned):
    return [sorted(target[1:3] for target in each.targets) for each in build_frontends(planned.backend_set)]


@given(st.lists(st.tuples(LISTINGS, st.sampled_from([8080, 9090])), max_size=10), st.randoms())
def test_the_order_of_slices_and_endpoints_does_not_matter(listings, random):
    slices = [endpoint_slice(each, ports=[{"name": "http", "port": port}]) for each, port in listings]
    assert plan(random.sample(slices, len(slices))) == plan(slices)


@given(st.lists(LISTINGS, max_size=8), st.lists(LISTINGS, max_size=8))
def test_planning_again_changes_nothing(earlier, now):
    first = plan([endpoint_slice(*now)], after=plan([endpoint_slice(*earlier)]))
    assert plan([endpoint_slice(*now)], after=first) == first


def test_an_address_in_two_slices_counts_once_and_stays_while_either_lists_it():
    both = plan([endpoint_slice(1, 2), endpoint_slice(endpoint(2, NOT_READY), endpoint(1, targetRef=None))])
    assert shares(both) == {1: 0.5, 2: 0.5}
    assert plan([endpoint_slice(1, 2)], after=both) == both


@pytest.mark.parametrize(
    ("conditions", "state"),
    [
        (None, "Active"),
        ({}, "Active"),
        ({"ready": None, "serving": None, "terminating": None}, "Active"),
        ({"ready": False}, "Warming"),
        ({"ready": False, "terminating": True}, "Active"),
        ({"ready": False, "serving": False, "terminating": True}, "Draining"),
    ],
)
def test_absent_conditions_mean_what_the_api_says(conditions, state):
    assert states(plan([endpoint_slice(endpoint(1, conditions))])) == {1: state}


def test_absent_and_null_slice_fields_are_harmless():
    unnamed = endpoint_slice(1, ports=[{"name": None, "protocol": None, "port": 8080}])
    empty = [{"ports": None, "endpoints": None}, {}, endpoint_slice(2, ports=[{"name": "", "port": None}])]
    assert targets(plan([unnamed, *empty], services={"web": service({"port": 80})})) == [
        [(address_of(1), 8080)]
    ]


def test_each_pod_gets_its_own_number_for_a_named_port():
    planned = plan([endpoint_slice(1), endpoint_slice(2, ports=[{"name": "http", "port": 9090}])])
    assert targets(planned) == [[(address_of(1), 8080), (address_of(2), 9090)]]


@pytest.mark.parametrize("service_port", ["http", 80, "80"])
def test_a_service_port_is_found_by_name_or_number(service_port):
    planned = plan([endpoint_slice(1)], {"ports": [{"port": 8000, "servicePort": service_port}]})
    assert targets(planned) == [[(address_of(1), 8080)]]


@pytest.mark.parametrize("spec", [{}, {"ports": [{"port": 53}, {"port": 53, "protocol": "UDP"}]}])
def test_deleting_tcp_leaves_udp_on_the_same_port_untouched(spec):
    both = plan([endpoint_slice(1, 2, ports=DNS)], spec, services={"web": service(*DNS)})
    udp = plan([endpoint_slice(1, 2, ports=DNS[1:])], spec, services={"web": service(DNS[1])}, after=both)
    before, after = (build_frontends(each.backend_set)[-1] for each in (both, udp))
    assert (after.protocol, frontend_digest(after)) == ("UDP", frontend_digest(before))


def test_default_ports_skip_sctp_and_get_idle_timeouts_by_use():
    ports = [
        *DNS,
        {"name": "game", "port": 7777, "protocol": "UDP"},
        {"name": "s", "port": 9, "protocol": "SCTP"},
    ]
    planned = plan([], services={"web": service(*ports)})
    assert [port.idle_timeout_seconds for port in planned.backend_set.ports] == [7800, 30, 300]
    assert (
        plan([], {"ports": [{"port": 80, "idleTimeoutSeconds": 5}]}).backend_set.ports[0].idle_timeout_seconds
        == 5
    )


def test_a_port_that_the_service_lacks_is_explained():
    unavailable = plan([endpoint_slice(1)], {"ports": [{"port": 80, "servicePort": "htp"}]}).unavailable
    assert unavailable.reason == "PortNotFound"
    assert "no TCP port htp" in unavailable.message
    assert "http 80/TCP" in unavailable.message


def test_a_missing_service_is_refused_only_if_the_ports_depend_on_it():
    with pytest.raises(Refused, match="Service web does not exist"):
        plan([], services={})
    assert plan([], {"ports": [{"port": 80}]}, services={}).unavailable.reason == "ServiceNotFound"


def test_a_dual_stack_pod_is_one_backend():
    slices = [endpoint_slice(endpoint(1, addresses=["FD00:0::1"]), family="IPv6"), endpoint_slice(1)]
    (backend,) = plan(slices, addresses=(VIP, "2001:db8::1")).backend_set.backends
    assert backend.addresses == (address_of(1), "fd00::1")


def test_an_address_with_no_backend_of_its_family_is_pointed_out():
    (warning,) = plan([endpoint_slice(1)], addresses=(VIP, "2001:db8::1")).warnings
    assert "no active backend has an IPv6 address" in warning.message


@pytest.mark.parametrize(
    ("spec", "families"),
    [
        ({}, ("IPv6", "IPv4")),
        ({"addresses": [VIP]}, ("IPv4",)),
        ({"addresses": [VIP], "ipFamilies": ["IPv4", "IPv6"]}, ("IPv4", "IPv6")),
        ({"backends": [{"address": "2001:db8::7"}], "ports": [{"port": 80}]}, ("IPv6",)),
    ],
)
def test_families_default_to_the_addresses_then_the_first_service(spec, families):
    parsed = ServiceSpec.parse({"backends": [{"service": "web"}]} | spec)
    assert wanted_families(parsed, {"web": service(HTTP, ipFamilies=["IPv6", "IPv4"])}) == families


def test_a_reused_address_serves_only_its_new_pod():
    old = endpoint(1, TERMINATING, targetRef={"name": "old", "uid": "old"})
    backends = plan([endpoint_slice(old, 1)]).backend_set.backends
    assert {backend.pod: backend.state for backend in backends} == {"old": "Draining", "pod-1": "Active"}


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({"targetRef": {"kind": "Pod", "namespace": "bank", "name": "vault"}}, "not a pod of namespace shop"),
        ({"targetRef": {"kind": "Node", "name": "a"}}, "not a pod of namespace shop"),
        ({"nodeName": None}, "has no nodeName"),
        ({"addresses": ["127.0.0.1"]}, "loopback"),
        ({"addresses": ["fe80::1"]}, "no IPv4 endpoint"),
        ({"addresses": ["10.0.0.01"]}, "not an IP address"),
    ],
)
def test_a_hand_written_endpoint_that_is_no_pod_of_ours_gets_nothing(fields, why):
    planned = plan([endpoint_slice(endpoint(1, **fields))])
    assert planned.backend_set.backends == ()
    assert why in planned.unavailable.message


def test_with_all_pods_known_each_endpoint_must_be_a_running_one():
    forged = endpoint(3, targetRef=endpoint(1)["targetRef"])
    endpoints = [endpoint(1, targetRef=None, nodeName=None), 2, forged, endpoint(4, targetRef=None)]
    pods = [running_pod(1), running_pod(2, phase="Succeeded")]
    planned = plan([endpoint_slice(*endpoints)], pods=pods, vetting=Vetting.BY_PODS)

    assert [(each.pod, each.uid, each.node) for each in planned.backend_set.backends] == [
        ("pod-1", "uid-1", "b")
    ]
    assert [warning.reason for warning in planned.warnings] == ["EndpointRefused"] * 3


def test_warnings_stay_few_however_many_endpoints_are_at_fault():
    warnings = plan([endpoint_slice(*(endpoint(n, nodeName=None) for n in range(500)))]).warnings
    assert len(warnings) == 6
    assert "495 more" in warnings[-1].message


@pytest.mark.parametrize("label", ["heavy", "-1", "1.5", "", "1000001"])
def test_an_unreadable_weight_label_counts_as_one_and_is_reported(label):
    planned = plan([endpoint_slice(1, 2)], pods=[weighted_pod(1, label)])
    assert shares(planned) == {1: 0.5, 2: 0.5}
    assert [warning.reason for warning in planned.warnings] == ["InvalidWeight"]


@pytest.mark.parametrize(
    ("asked", "forwarding", "used"),
    [
        *((each, "GRE", "Maglev") for each in ("RoundRobin", "Random", "LeastConnections")),
        ("RoundRobin", "NAT", "RoundRobin"),
        ("RingHash", "GRE", "RingHash"),
    ],
)
def test_a_service_hashes_while_its_endpoints_have_an_outside_host(asked, forwarding, used):
    spec, ranges = {"algorithm": asked, "forwarding": forwarding}, [AddressRange.parse("192.0.2.0/24")]
    written = endpoint_slice({"addresses": ["192.0.2.7"]}, ports=[{"name": "http", "port": 80}])

    planned = plan([endpoint_slice(1), written], spec, external_ranges=ranges, vetting=Vetting.NOBODY)

    assert planned.backend_set.algorithm == used
    assert [each.reason for each in planned.warnings] == ["AlgorithmReplaced"] * (asked != used)
    assert plan([endpoint_slice(1)], spec).backend_set.algorithm == asked


def test_an_outside_host_must_lie_in_the_pools_ranges():
    spec = {
        "backends": [{"address": "192.0.2.7"}],
        "ports": [{"port": 80, "servicePort": 81}],
        "forwarding": "NAT",
    }
    with pytest.raises(Refused, match=r"spec\.backends\[0\]\.address: .* externalBackendRanges"):
        plan({}, spec, external_ranges=[AddressRange.parse("192.0.2.8-192.0.2.9")])
    planned = plan({}, spec, external_ranges=[AddressRange.parse("192.0.2.0/24")])
    assert targets(planned) == [[("192.0.2.7", 81)]]
    assert planned.backend_set.backends[0].node is None
