"""Decides whether the node forwards, for /readyz, the operator and the announcer."""

from collections.abc import Iterable
from dataclasses import dataclass

from maglev_agent.attach.attachments import Attachments
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.reconcile.reconciler import Reconciler

BEING_PROGRAMMED = "the data plane is being programmed"


def node_faults(of_programs: Iterable[str], network: HostNetwork, firewall: Firewall) -> list[str]:
    return [*of_programs, *network.problems(), *firewall.problems()]


@dataclass(frozen=True)
class Readiness:
    network: HostNetwork
    firewall: Firewall
    attachments: Attachments
    reconciler: Reconciler

    def problems(self) -> list[str]:
        """Why the node does not forward. Empty if it does."""
        unattached = (each.reason or "" for each in self.attachments.current if not each.mode)
        faults = node_faults(unattached, self.network, self.firewall)
        return faults if faults or self.attachments.are_ready else [BEING_PROGRAMMED]

    def forwards(self) -> bool | None:
        """None while it is too early to say."""
        problems = self.problems()
        return None if not self.reconciler.has_run or problems == [BEING_PROGRAMMED] else not problems
