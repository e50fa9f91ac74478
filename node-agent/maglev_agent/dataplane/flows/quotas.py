"""Each namespace's part of the room that never evicts: a share of what the others have left of it."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.flows.store import FLOW_TABLES, FlowTables

log = logging.getLogger(__name__)

LASTING_TABLES = {"tcp": C.LASTING_TCP, "udp": C.LASTING_UDP}


@dataclass
class Usage:
    """How much of a table, or of its scarce part, a sweep has found in use."""

    total: int = 0
    # By frontend number. The flows of a pod that has left count only in the total.
    by_frontend: Records = field(default_factory=lambda: np.zeros(C.INDEX_SIZE, np.int64))

    def add(self, frontend_numbers: Records, total: int) -> None:
        self.by_frontend += np.bincount(frontend_numbers, minlength=C.INDEX_SIZE)
        self.total += total


@dataclass
class _Ledger:
    """A map of quotas, which has a column for each table."""

    records: Records
    columns: Mapping[str, int]
    capacities: Mapping[str, int]
    # Each account's counts when the sweep began.
    admitted: Records = field(default_factory=lambda: np.empty((0, C.FLOW_TABLES), np.uint32))


class FlowQuotas:
    """Ceilings are pinned, and stand while no agent runs. So do the flows that they count."""

    def __init__(self, maps: Mapping[str, Map], percent: int) -> None:
        flows = FlowTables(maps)
        self._whole = _Ledger(
            maps["quotas"].view(layout.QUOTA),
            LASTING_TABLES,
            {table: flows.capacity(table) for table in LASTING_TABLES},
        )
        self._scarce = _Ledger(
            maps["scarce_quotas"].view(layout.SCARCE_QUOTA),
            FLOW_TABLES,
            {table: flows.scarce_capacity(table) for table in FLOW_TABLES},
        )
        self._percent = percent
        self._namespaces: list[str] = []
        # For each of those, the number of the frontend whose record is its account.
        self._accounts = np.empty(0, np.int64)
        self._frontends = np.empty(0, np.int64)
        self._namespace_of_frontend = np.empty(0, np.int64)
        self._reached: set[tuple[str, str]] = set()

    def use_frontends(self, by_namespace: Mapping[str, Iterable[int]]) -> None:
        """Takes the numbers of each namespace's frontends."""
        listed = {name: numbers for name, each in by_namespace.items() if (numbers := sorted(each))}
        self._namespaces = list(listed)
        self._accounts = np.array([numbers[0] for numbers in listed.values()], np.int64)
        self._frontends = np.array([number for numbers in listed.values() for number in numbers], np.int64)
        self._namespace_of_frontend = np.repeat(np.arange(len(listed)), list(map(len, listed.values())))

    def begin_count(self) -> None:
        """Flows admitted from here on are charged, since the count may miss them."""
        for ledger in (self._whole, self._scarce):
            ledger.admitted = ledger.records["admitted"][self._accounts]

    def end_count(self, whole: Mapping[str, Usage], scarce: Mapping[str, Usage]) -> None:
        """Both are by table."""
        reached = self._set_ceilings(self._whole, whole)
        self._set_ceilings(self._scarce, scarce)

        # After the ceilings, so that no frontend is charged to an account that has none yet.
        accounts = np.zeros(len(self._whole.records), np.uint32)
        if self._percent < 100:
            accounts[self._frontends] = self._accounts[self._namespace_of_frontend] + 1
            for namespace, table in reached - self._reached:
                log.warning(
                    "namespace %s has its %d%% of the %s flow table, so its new flows can be evicted:"
                    " raise the agent's `%s_flows` setting",
                    *(namespace, self._percent, table, table),
                )
        self._whole.records["account"] = accounts
        self._reached = reached

    def _set_ceilings(self, ledger: _Ledger, usages: Mapping[str, Usage]) -> set[tuple[str, str]]:
        """Returns each namespace that has all of its share, with the table."""
        reached = set()
        for table, column in ledger.columns.items():
            own, usage = np.zeros(len(self._accounts), np.int64), usages.get(table)
            if usage:
                np.add.at(own, self._namespace_of_frontend, usage.by_frontend[self._frontends])
            quotas = (ledger.capacities[table] - (usage.total if usage else 0) + own) * self._percent // 100
            left = np.maximum(quotas - own, 0).astype(np.uint32)
            ledger.records["ceiling"][self._accounts, column] = ledger.admitted[:, column] + left
            reached |= {
                (self._namespaces[each], table) for each in np.flatnonzero((own > 0) & (own >= quotas))
            }
        return reached
