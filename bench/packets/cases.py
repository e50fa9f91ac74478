"""What is measured: for each case, its traffic and the programs that take turns at it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from bench.packets import baseline, ours, quic
from bench.packets.driver import TC_CONTINUE, XDP_PASS, Driver, Subject, Traffic
from bench.packets.frames import ACK, SYN, tcp
from bench.packets.katran import Katran
from maglev.api.options import Forwarding, HashOn, Tracking
from maglev_agent.offline import OfflineNode

MILLION = 1_000_000
CLIENT = ("100.64.0.0", 40000)
VIP = (ours.VIPS[0], ours.PORT)
MANY_FLOWS = Traffic(tcp(CLIENT, VIP, ACK), sources=MILLION)
# Flows that come back in the order of their birth walk straight through a table that allocates in that
# order, and the CPU fetches ahead. These are the same flows in another order.
SHUFFLED_FLOWS = replace(MANY_FLOWS, step=618_033)


class Leg(NamedTuple):
    subject: Subject
    traffic: Traffic


@dataclass(frozen=True)
class Case:
    name: str
    # Each program's figure is the sum of its legs.
    legs: dict[str, list[Leg]]
    # Packets a round, rounds that do not count, and rounds that do, where the command's cannot serve.
    schedule: tuple[int, int, int] | None = None


def one_hook(name: str, traffic: Traffic, subjects: Mapping[str, Subject]) -> Case:
    return Case(name, {program: [Leg(subject, traffic)] for program, subject in subjects.items()})


def balancer(node: OfflineNode) -> Subject:
    return ours.programs_of(node).balancer()


def _with_options() -> dict[str, Subject]:
    plain = ours.backend_set()
    ranges = (*(f"{100 + step}.0.0.0/16" for step in range(-15, 16)), "100.64.0.0/10")
    # The traffic's port is not the range's first, which is found more quickly.
    ports = (plain.ports[0].model_copy(update={"port": 1, "end_port": 10_000}),)
    options: dict[str, dict[str, object]] = {
        "plain-gre": {"forwarding": Forwarding.GRE},
        "source-ranges": {"source_ranges": ranges},
        "client-ip": {"hash_on": HashOn.CLIENT_IP},
        "port-range": {"ports": ports},
    }
    return {
        f"maglev-{name}": balancer(ours.ingress(plain.model_copy(update=fields)))
        for name, fields in options.items()
    }


def ingress_cases(
    driver: Driver, katran: Katran | None, released: baseline.Baseline | None
) -> Iterator[Case]:
    subjects = {
        "floor": Subject(driver.programs["floor_xdp"]),
        "maglev": balancer(ours.ingress(ours.backend_set())),
        "maglev-full": balancer(ours.ingress(ours.backend_set(tracking=Tracking.FULL))),
    }
    if released:
        subjects[baseline.NAME] = released.ingress.balancer()
        subjects[f"{baseline.NAME}-full"] = released.tracking_ingress.balancer()
    if katran:
        subjects["katran"] = katran.subject
    with_options = subjects | _with_options()
    of_quic = {"maglev-quic": balancer(quic.ingress())} | ({"katran-quic": katran.subject} if katran else {})

    def with_all(name: str, traffic: Traffic) -> Case:
        datagrams = replace(traffic, frame=quic.short_header(CLIENT, VIP))
        return Case(
            name, one_hook(name, traffic, with_options).legs | one_hook(name, datagrams, of_quic).legs
        )

    yield with_all("hot", Traffic(tcp(CLIENT, VIP, ACK)))
    if katran:
        katran.warm(driver, MANY_FLOWS)
    yield one_hook("million", MANY_FLOWS, subjects)
    yield with_all("million-shuffled", SHUFFLED_FLOWS)
    yield one_hook("syn-flood", Traffic(tcp(("16.0.0.0", 40000), VIP, SYN), sources=2**30), subjects)


def further_cases(driver: Driver) -> Iterator[Case]:
    floor = Subject(driver.programs["floor_xdp"])
    horizon = ours.ingress(ours.backend_set(horizon=ours.BACKENDS // 10))
    yield one_hook("horizon", MANY_FLOWS, {"floor": floor, "maglev": balancer(horizon)})

    plain = ours.ingress(ours.backend_set())
    over_ipv6 = Traffic(
        tcp(("2001:db8:c::", 40000), (ours.VIPS[1], ours.PORT), ACK, length=126), sources=MILLION
    )
    yield one_hook("ipv6", over_ipv6, {"floor": floor, "maglev": balancer(plain)})

    sets = (
        ours.backend_set((ours.address_after(ours.VIPS[0], number),), active=10) for number in range(1000)
    )
    spread = Traffic(MANY_FLOWS.frame, sources=MILLION, destinations=1000)
    yield one_hook("frontends", spread, {"floor": floor, "maglev": balancer(ours.ingress(*sets))})

    passing = {"empty": driver.programs["empty_xdp"], "maglev": plain.plane.programs["maglev_xdp"]}
    yield one_hook(
        "not-ours",
        Traffic(tcp(CLIENT, ("192.0.2.1", 22), ACK), sources=MILLION),
        {
            name: Subject(program, XDP_PASS, changes_packets=False, hook="xdp_frags")
            for name, program in passing.items()
        },
    )
    programs = ours.holder().plane.programs
    for name, program in (("not-ours-in", "maglev_ingress"), ("not-ours-out", "maglev_egress")):
        yield one_hook(
            name,
            Traffic(tcp(("192.0.2.1", 22), CLIENT, ACK)),
            {
                name: Subject(each, TC_CONTINUE, changes_packets=False, hook="tc")
                for name, each in (("empty", driver.programs["empty_tc"]), ("maglev", programs[program]))
            },
        )
