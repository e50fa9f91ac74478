import pytest

from maglev.api.service import ServiceSpec
from maglev.base.problems import Refused
from maglev.planner.loadbalancer import is_ours, spec_of

DUAL = {"ipFamilies": ["IPv4", "IPv6"]}


def load_balancer(annotations=None, **spec):
    return {
        "metadata": {"name": "web", "annotations": annotations},
        "spec": {"type": "LoadBalancer", "ports": [{"port": 80}, {"port": 9, "protocol": "SCTP"}], **spec},
    }


@pytest.mark.parametrize(
    ("service", "ours", "ours_by_default"),
    [
        (load_balancer(loadBalancerClass="maglev.lb/maglev"), True, True),
        (load_balancer({"maglev.lb/enabled": "true"}, loadBalancerClass="other/lb"), False, False),
        (load_balancer({"maglev.lb/enabled": "true"}), True, True),
        (load_balancer({"maglev.lb/enabled": "false"}), False, False),
        (load_balancer(), False, True),
        (load_balancer({"maglev.lb/enabled": "true"}, type="ClusterIP"), False, False),
    ],
)
def test_whose_service_it_is(service, ours, ours_by_default):
    assert (is_ours(service, default_class=False), is_ours(service, default_class=True)) == (
        ours,
        ours_by_default,
    )


@pytest.mark.parametrize(
    ("service", "fields"),
    [
        (load_balancer(), {}),
        (load_balancer(loadBalancerIP="203.0.113.7"), {"addresses": ["203.0.113.7"]}),
        (load_balancer(loadBalancerSourceRanges=[" 10.0.0.0/8 "]), {"sourceRanges": ["10.0.0.0/8"]}),
        (
            load_balancer({"service.beta.kubernetes.io/load-balancer-source-ranges": "10.0.0.0/8, ::/0"}),
            {"sourceRanges": ["10.0.0.0/8", "::/0"]},
        ),
        (load_balancer(sessionAffinity="ClientIP"), {"affinity": {"timeoutSeconds": 10_800}}),
        (
            load_balancer(
                sessionAffinity="ClientIP", sessionAffinityConfig={"clientIP": {"timeoutSeconds": 9}}
            ),
            {"affinity": {"timeoutSeconds": 9}},
        ),
        (load_balancer(trafficDistribution="PreferClose"), {"locality": "Zone"}),
        (load_balancer(trafficDistribution="PreferSameZone"), {"locality": "Zone"}),
        (load_balancer(trafficDistribution="PreferSameNode"), {"locality": "Node"}),
        (load_balancer(trafficDistribution="PreferSomethingNew"), {}),
        (
            load_balancer(trafficDistribution="PreferClose", externalTrafficPolicy="Local"),
            {"externalTrafficPolicy": "Local"},
        ),
        (
            load_balancer(
                {"maglev.lb/affinity": "{}", "maglev.lb/locality": "Node", "maglev.lb/drainSeconds": "0"}
            ),
            {"affinity": {}, "locality": "Node", "drainSeconds": 0},
        ),
        (
            load_balancer(
                {"maglev.lb/slowStartSeconds": "60", "maglev.lb/balanceBy": '{"signal": "Connections"}'}
            ),
            {"slowStartSeconds": 60, "balanceBy": {"signal": "Connections"}},
        ),
        (load_balancer({"maglev.lb/delivery": "Direct"}), {"delivery": "Direct"}),
        (load_balancer(externalTrafficPolicy="Local", **DUAL), {"externalTrafficPolicy": "Local", **DUAL}),
        (
            load_balancer(loadBalancerIP="203.0.113.7", ipFamilyPolicy="PreferDualStack", **DUAL),
            {"addresses": ["203.0.113.7"]},
        ),
        (
            load_balancer({"metallb.io/loadBalancerIPs": "203.0.113.7, 2001:DB8::7"}, **DUAL),
            {"addresses": ["203.0.113.7", "2001:db8::7"], **DUAL},
        ),
        (
            load_balancer(
                {"metallb.universe.tf/address-pool": "old", "metallb.universe.tf/allow-shared-ip": "k"}
            ),
            {"pool": "old", "sharingKey": "k"},
        ),
        (load_balancer({"maglev.lb/pool": "ours", "metallb.io/address-pool": "theirs"}), {"pool": "ours"}),
        (
            load_balancer({"maglev.lb/algorithm": "RingHash", "maglev.lb/tableSize": "251"}),
            {"algorithm": "RingHash", "tableSize": 251},
        ),
        (load_balancer({"maglev.lb/healthCheck": '{"type": "TCP"}'}), {"healthCheck": {"type": "TCP"}}),
        (
            load_balancer({"maglev.lb/idleTimeoutSeconds": "9"}),
            {"ports": [{"port": 80, "idleTimeoutSeconds": 9}]},
        ),
    ],
)
def test_fields_and_annotations_become_options(service, fields):
    assert spec_of(service) == ServiceSpec.parse(
        {"backends": [{"service": "web"}], "ports": [{"port": 80}]} | fields
    )


@pytest.mark.parametrize(
    ("annotation", "value", "words"),
    [
        ("maglev.lb/algoritm", "Random", "]: unknown annotation; did you mean algorithm?"),
        ("maglev.lb/algorithm", "Fastest", "]: must be 'Maglev'"),
        ("maglev.lb/tableSize", "big", "]: must be a whole number"),
        ("maglev.lb/tableSize", "0", "]: must be greater"),
        ("maglev.lb/idleTimeoutSeconds", "0", "]: must be greater"),
        ("maglev.lb/healthCheck", "TCP", "]: must be a JSON object"),
        ("maglev.lb/healthCheck", "{}", "].type: is required"),
        ("maglev.lb/healthCheck", '{"type": "TCP", "prot": 1}', "].prot: unknown field; did you mean port?"),
        ("metallb.io/loadBalancerIPs", "203.0.113.999", "]: '203.0.113.999' is not an IP address"),
    ],
)
def test_an_error_names_the_annotation(annotation, value, words):
    with pytest.raises(Refused) as refusal:
        spec_of(load_balancer({annotation: value}))
    assert f"metadata.annotations[{annotation}{words}" in str(refusal.value)


def test_a_refused_combination_names_the_services_own_field():
    with pytest.raises(Refused, match=r"^spec\.sessionAffinity: affinity needs a hashing algorithm"):
        spec_of(load_balancer({"maglev.lb/algorithm": "Random"}, sessionAffinity="ClientIP"))


HTTPS = [{"port": 443}, {"port": 443, "protocol": "UDP"}, {"port": 53, "protocol": "UDP"}]


def test_only_the_udp_ports_that_an_annotation_names_are_marked_quic():
    spec = spec_of(load_balancer({"maglev.lb/quicPorts": "443"}, ports=HTTPS))
    assert [bool(port.quic) for port in spec.ports] == [False, True, False]


@pytest.mark.parametrize("more", [{"maglev.lb/quicPorts": "443, 80"}, {"maglev.lb/forwarding": "NAT"}])
def test_quic_ports_that_cannot_be_served_are_refused_by_the_annotations_name(more):
    with pytest.raises(Refused) as refusal:
        spec_of(load_balancer({"maglev.lb/quicPorts": "443"} | more, ports=HTTPS))
    assert refusal.value.problems[0].field == "metadata.annotations[maglev.lb/quicPorts]"


def test_an_annotation_sets_the_slice_of_the_quic_ports():
    annotations = {"maglev.lb/quicPorts": "443", "maglev.lb/quic": '{"idOffset": 8, "idLength": 6}'}
    [quic] = [port.quic for port in spec_of(load_balancer(annotations, ports=HTTPS)).ports if port.quic]
    assert (quic.id_offset, quic.id_length) == (8, 6)


@pytest.mark.parametrize(
    ("ports", "quic", "field", "words"),
    [
        ("443", '{"idOffset": 17}', ".idOffset", "at most 20"),
        ("443", '{"idLenght": 8}', ".idLenght", "idLength"),
        ("443", "idOffset: 8", "", "JSON object"),
        ("443", "8", "", "JSON object"),
        ("", '{"idOffset": 8}', "", "maglev.lb/quicPorts"),
    ],
)
def test_a_slice_that_cannot_be_used_is_refused_by_the_annotations_name(ports, quic, field, words):
    with pytest.raises(Refused) as refusal:
        spec_of(load_balancer({"maglev.lb/quicPorts": ports, "maglev.lb/quic": quic}, ports=HTTPS))
    [problem] = refusal.value.problems
    assert problem.field == f"metadata.annotations[maglev.lb/quic]{field}" and words in problem.message
