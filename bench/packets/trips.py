"""The cases that add up every hook that packets pass, on the ingress node and on the holder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from bench.packets import ours, quic
from bench.packets.cases import CLIENT, MANY_FLOWS, MILLION, SHUFFLED_FLOWS, VIP, Case, Leg
from bench.packets.driver import TC_CONTINUE, XDP_PASS, Driver, Programs, Subject, Traffic
from bench.packets.frames import ACK, SYN, tcp
from maglev.api.options import Forwarding

_POD = (ours.backend(0).addresses[0], 8080)
# The cases of one flow use CLIENT's, so that one begins first. The last to begin may find no free line.
_BEFORE_CLIENT = -1
# Handshakes under way at once, which is as many as a node keeps in lines.
_BATCH = 15_625
_TUNNEL_BYTES = {Forwarding.AUTO: 40, Forwarding.GRE: 32}


@dataclass(frozen=True)
class Hooks:
    ingress: Subject
    holder: Subject
    inward: Subject
    outward: Subject
    forwarding: Forwarding = Forwarding.AUTO

    @classmethod
    def of(cls, ingress: Programs, holder: Programs, forwarding: Forwarding = Forwarding.AUTO) -> "Hooks":
        return cls(
            ingress.balancer(),
            holder.balancer(XDP_PASS),
            Subject(holder.by_name["maglev_ingress"], TC_CONTINUE, hook="tc"),
            Subject(holder.by_name["maglev_egress"], TC_CONTINUE, hook="tc"),
            forwarding,
        )

    @classmethod
    def floor(cls, driver: Driver) -> "Hooks":
        empty = Subject(driver.programs["empty_tc"], TC_CONTINUE, changes_packets=False, hook="tc")
        grow, shrink = driver.programs["floor_xdp"], driver.programs["floor_unwrap_xdp"]
        return cls(Subject(grow), Subject(shrink, XDP_PASS), empty, empty, Forwarding.GRE)


class Trips:
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._sender = ours.ingress(ours.backend_set(active=1))
        driver.learn_tokens(
            ours.programs_of(self._sender).balancer(), MANY_FLOWS, _TUNNEL_BYTES[Forwarding.AUTO]
        )

    def tunnelled(self, flows: Traffic, flags: int, forwarding: Forwarding) -> Traffic:
        self._sender.program(
            "bench", "web-0", ours.backend_set(active=1).model_copy(update={"forwarding": forwarding})
        )
        added = _TUNNEL_BYTES[forwarding]
        frame = self._sender.run(tcp(CLIENT, VIP, flags, numbers=_numbers(flags), length=126 - added)).frame
        return replace(flows, frame=frame, tunnel_bytes=added)

    def request(self, hooks: Hooks, flows: Traffic, flags: int = ACK) -> list[Leg]:
        plain = replace(flows, frame=tcp(CLIENT, VIP, flags, numbers=_numbers(flags)))
        return [
            Leg(replace(hooks.ingress), plain),
            Leg(replace(hooks.holder, turn=_BEFORE_CLIENT), self.tunnelled(flows, flags, hooks.forwarding)),
            # tc follows XDP at once on the same packet, so it finds the flow in the cache.
            Leg(replace(hooks.inward), Traffic(tcp(CLIENT, VIP, flags, numbers=_numbers(flags)))),
        ]

    def reply(self, hooks: Hooks, flows: Traffic, flags: int = ACK) -> Leg:
        frame = tcp(_POD, CLIENT, flags, numbers=(0 if flags & SYN else 1, 1))
        return Leg(replace(hooks.outward, turn=_BEFORE_CLIENT), replace(flows, frame=frame, is_reply=True))

    def cases(self, hooks: dict[str, Hooks], rounds: int) -> Iterator[Case]:
        """The first fills the holders, up to a million flows, and must be run before the others."""
        handshakes = {
            name: [
                *self.request(each, MANY_FLOWS, SYN),
                self.reply(each, MANY_FLOWS, SYN | ACK),
                *self.request(each, MANY_FLOWS),
            ]
            for name, each in hooks.items()
        }
        batches = MILLION // _BATCH
        yield Case("new-connection", handshakes, (_BATCH, max(batches - rounds, 0), min(rounds, batches)))
        for case, flows in (("hot", replace(MANY_FLOWS, sources=1)), ("million", SHUFFLED_FLOWS)):
            yield Case(
                f"round-trip-{case}",
                {name: [*self.request(each, flows), self.reply(each, flows)] for name, each in hooks.items()},
            )


def quic_on_the_holder(driver: Driver) -> Case:
    """One connection's packets at the two hooks that read ids: inward, and outward."""
    programs = ours.programs_of(quic.holder(CLIENT, VIP, _POD))
    request = Traffic(quic.short_header(CLIENT, VIP))
    reply = Traffic(quic.short_header(_POD, CLIENT), is_reply=True)
    hooks = {"floor": Hooks.floor(driver), "maglev-quic": Hooks.of(programs, programs)}
    return Case(
        "quic-holder",
        {
            name: [Leg(replace(each.inward), request), Leg(replace(each.outward), reply)]
            for name, each in hooks.items()
        },
    )


def _numbers(flags: int) -> tuple[int, int]:
    return (0, 0) if flags & SYN else (1, 1)
