"""`maglev plan` on manifests that were written for other load balancers."""

import pytest

from tests.unit.cli.manifests import as_yaml, pool, resource, web

IPV4, IPV6 = pool("192.0.2.10-192.0.2.20"), pool("192.0.2.10-192.0.2.20", "2001:db8::1")
SCTP = [{"name": "a", "port": 80}, {"name": "b", "port": 3868, "protocol": "SCTP"}]


@pytest.fixture
def plan(maglev):
    return lambda *documents: maglev("plan", "-f", "-", "-o", "json", stdin=as_yaml(documents))


def balancer(annotations=None, **spec):
    service = resource("Service", "web", spec={"type": "LoadBalancer", "ports": [{"port": 80}]} | spec)
    service["metadata"]["annotations"] = annotations or {}
    return service


def frontends(result):
    return [each for service in result.json["services"] for each in service["frontends"]]


def addresses(result):
    return [each["address"] for each in frontends(result)]


@pytest.mark.parametrize(
    "key", ["kube-vip.io/loadbalancerIPs", "lbipam.cilium.io/ips", "io.cilium/lb-ipam-ips"]
)
def test_other_balancers_address_annotations_are_read(plan, key):
    assert addresses(plan(IPV4, balancer({key: "192.0.2.15"}))) == ["192.0.2.15"]
    assert addresses(plan(IPV4, balancer({key: "192.0.2.15", "maglev.lb/addresses": "192.0.2.16"}))) == [
        "192.0.2.16"
    ]


def test_ciliums_sharing_key_is_read(plan):
    first, second = (balancer({"lbipam.cilium.io/sharing-key": "k"}, ports=[{"port": n}]) for n in (80, 81))
    second["metadata"]["name"] = "other"
    assert addresses(plan(IPV4, first, second)) == ["192.0.2.10"] * 2


def test_a_kind_in_the_wrong_case_is_an_error(plan):
    result = plan(balancer() | {"kind": "service"})
    assert result.status and "did you mean Service?" in result.err


def test_a_pool_with_host_bits_gets_a_warning(plan):
    assert "192.0.2.200/28 is read as 192.0.2.192/28" in plan(pool("192.0.2.200/28"), balancer()).err
    assert "is read as" not in plan(pool("192.0.2.192/28", "192.0.2.1/32"), balancer()).err


def test_a_second_family_is_required_or_only_preferred(plan):
    prefers = balancer(ipFamilyPolicy="PreferDualStack", ipFamilies=["IPv4", "IPv6"])
    requires = balancer(ipFamilyPolicy="RequireDualStack")
    assert addresses(plan(IPV4, prefers)) == ["192.0.2.10"]
    assert "no MaglevPool assigns IPv6" in plan(IPV4, requires).err
    for service in (prefers, requires):
        assert addresses(plan(IPV6, service)) == ["192.0.2.10", "2001:db8::1"]


def test_another_class_is_named(plan):
    assert "its class is 'example.org/other'" in plan(balancer(loadBalancerClass="example.org/other")).err


def test_an_sctp_port_is_never_passed_over_in_silence(plan):
    assert "3868/SCTP is left to kube-proxy" in plan(IPV4, balancer(ports=SCTP)).err
    own, service, listing = web(1)
    service["spec"]["ports"] = SCTP
    assert "3868/SCTP is not served" in plan(own, service, listing).err


def test_a_fault_in_the_backends_annotation_names_it(plan):
    result = plan(IPV4, balancer({"maglev.lb/backends": '[{"service": "web", "weight": -1}]'}))
    assert "metadata.annotations[maglev.lb/backends][0].weight" in result.err


@pytest.mark.parametrize(
    ("host", "port", "complaint"),
    [("198.51.100.7", 80, None), ("198.51.101.7", 80, "nor within"), ("198.51.100.7", 81, "in place of 81")],
)
def test_hand_written_endpoints_may_name_a_host_that_the_pool_allows(plan, host, port, complaint):
    endpoints = resource(
        "Endpoints", "web", subsets=[{"addresses": [{"ip": host}], "ports": [{"port": port}]}]
    )
    allowing = pool("192.0.2.10", externalBackendRanges=["198.51.100.0/24"])
    result = plan(allowing, balancer(), endpoints, resource("Pod", "unrelated"))
    backends = [each["address"] for each in frontends(result)[0]["backends"]]
    assert (
        (backends, result.err) == ([host], "")
        if complaint is None
        else not backends and complaint in result.err
    )


def test_direct_delivery_needs_the_consent_of_every_pool_that_has_the_address(plan):
    documents = web(1, addresses=["192.0.2.10"], delivery="Direct")
    allowing = pool("192.0.2.10", allowDirectDelivery=True)
    closed = resource("MaglevPool", "closed", spec={"addresses": ["192.0.2.0/24"]})
    assert frontends(plan(allowing, *documents))
    for pools in ([closed], [allowing, closed]):
        assert "which the pool closed does not allow" in plan(*pools, *documents).err


def test_a_range_is_one_frontend_that_the_service_need_not_list(plan, maglev):
    documents = web(1, ports=[{"port": 10_000, "endPort": 20_000, "protocol": "UDP"}])
    result = plan(*documents)
    (frontend,) = frontends(result)
    assert (frontend["port"], frontend["endPort"], len(frontend["backends"]), result.err) == (
        10_000,
        20_000,
        1,
        "",
    )
    assert "203.0.113.10:10000-20000/UDP" in maglev("plan", "-f", "-", stdin=as_yaml(documents)).out


def test_a_service_lists_ranges_in_an_annotation(plan):
    result = plan(
        IPV4,
        balancer({"maglev.lb/portRanges": "UDP:10000-20000, TCP:80-90"}, ports=[{"port": 80}, {"port": 85}]),
    )
    served = [(each["port"], each.get("endPort")) for each in frontends(result)]
    assert served == [(85, None), (10_000, 20_000), (80, 90)]


@pytest.mark.parametrize(
    "text", ["10000-20000", "UDP:2-1", "UDP:1-70000", "UDP:0-5", "SCTP:1-2", "UDP:1-5,UDP:5-9"]
)
def test_a_bad_range_names_its_annotation(plan, text):
    result = plan(IPV4, balancer({"maglev.lb/portRanges": text}))
    assert result.status and "metadata.annotations[maglev.lb/portRanges]: " in result.err


@pytest.mark.parametrize(
    ("other", "common"), [({"port": 150}, 150), ({"port": 200, "endPort": 300}, 200), ({"port": 201}, None)]
)
def test_services_that_share_an_address_keep_out_of_each_others_ranges(plan, other, common):
    first = web(
        1, name="a", sharingKey="k", ports=[{"port": 100, "endPort": 200}, {"port": 120, "servicePort": 80}]
    )
    result = plan(*first, *web(2, name="b", sharingKey="k", ports=[other]))
    assert f"a already serves {common}/TCP" in result.err if common else result.status == 0
