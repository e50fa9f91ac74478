"""The comparison is worth something only if kube-proxy does serve, and if we can lose."""

from dataclasses import replace

from maglev.api.status import ServiceStatus
from tests.comparison.case import Case
from tests.comparison.probes import (
    Batch,
    Datagram,
    Fragments,
    HalfClosed,
    ReusedPort,
    Silent,
    Transfer,
)

EACH_KIND = (
    *(Transfer(), HalfClosed(), Silent(1), *map(ReusedPort, ReusedPort.ENDINGS)),
    *(Datagram(1500), Datagram(1500, df=False), Datagram(3000), Batch(1200), Fragments((2, 0, 1))),
)


def test_on_a_plain_network_both_pass_every_probe(compare):
    case = Case(families=("IPv4", "IPv6"), traffic=EACH_KIND)
    result = compare(case)
    assert len(result.served) == 2 * len(list(case.probes()))
    assert result.verdict == "served", str(result)


def test_only_a_status_that_names_the_obstacle_excuses_us(compare):
    result = compare(Case(filtered=("gre", "udp"), protocols=("TCP",)))
    assert result.verdict == "excused", str(result)
    assert replace(result, status=ServiceStatus()).verdict == "fault"
    assert replace(result, case=Case()).verdict == "fault"
    assert replace(result, case=Case(strict_rp_filter=True)).verdict == "fault"


def test_a_case_shrinks_to_what_its_fault_needs():
    def fails(case):
        return case.between == "vpn" and case.mtu == 1280 and Transfer() in case.traffic

    failing = [case for case in map(Case.from_seed, range(200)) if fails(case)]
    shrunk = {repr(case.shrunk(fails)) for case in failing}
    assert shrunk == {"Case(between='vpn', mtu=1280, traffic=(Transfer(),))"}
