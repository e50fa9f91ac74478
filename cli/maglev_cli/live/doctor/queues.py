"""The doctor's rule for whether the tunnel spreads over a card's queues."""

from collections.abc import Iterator

from maglev.base.addresses import is_ipv6
from maglev.protocol.inspection import Checkup
from maglev_cli.live.doctor.findings import Finding, Level, fault, ok

_IF_BUSY = "if one core is busy receiving while others idle, "


def check_queues(checkup: Checkup) -> Iterator[Finding]:
    if not checkup.paths:
        return
    flow = "udp6" if any(is_ipv6(path.address) for path in checkup.paths) else "udp4"
    cards = {card.name: card for each in checkup.interfaces for card in each.cards if card.queues > 1}
    for name, card in cards.items():
        has, ignores_ports = f"{name} has {card.queues} receive queues", card.hashes_udp_ports is False
        command = f"run `ethtool -N {name} rx-flow-hash {flow} sdfn`"
        if checkup.uses_gre and not (checkup.uses_gre_in_udp and ignores_ports):
            message = f"{has}, but most cards put all GRE from one node on one of them"
            advice = _IF_BUSY + "set `forwarding: Auto`" + (f" and {command}" if ignores_ports else "")
            yield fault("queues", message, advice, Level.OK)
        elif ignores_ports:
            message = f"{has} but ignores UDP ports, so the tunnel from one node reaches only one of them"
            # One queue is enough for most services, so only those who have asked for more are warned.
            level = Level.WARNING if checkup.uses_gre_in_udp else Level.OK
            yield fault("queues", message, _IF_BUSY + command, level)
        else:
            yield ok("queues", f"{has}, over which the tunnel can spread")
