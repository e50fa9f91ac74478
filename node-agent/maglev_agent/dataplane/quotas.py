"""Each namespace's part of the tables that never evict: a share of what the others have left of them."""

import logging
from collections.abc import Iterable, Mapping

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.plane import DataPlane

log = logging.getLogger(__name__)

LASTING_TABLES = {"tcp": C.LASTING_TCP, "udp": C.LASTING_UDP}


class FlowQuotas:
    """Ceilings are pinned, and stand while no agent runs. So do the flows that they count."""

    def __init__(self, plane: DataPlane, percent: int) -> None:
        self._records = plane.maps["quotas"].view(layout.QUOTA)
        self._capacities = np.array([plane.flows.capacity(table) for table in LASTING_TABLES])
        self._percent = percent
        self._namespaces: list[str] = []
        # For each of those, the number of the frontend whose record is its account.
        self._accounts = np.empty(0, np.int64)
        self._frontends = np.empty(0, np.int64)
        self._namespace_of_frontend = np.empty(0, np.int64)
        self._admitted = self._records["admitted"][self._accounts]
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
        self._admitted = self._records["admitted"][self._accounts]

    def end_count(self, held: Mapping[str, Records], entries: Mapping[str, int]) -> None:
        """For each table, `held` has its flows by frontend number, and `entries` the number of all."""
        reached = set()
        for table, column in LASTING_TABLES.items():
            own = np.zeros(len(self._accounts), np.int64)
            if table in held:
                np.add.at(own, self._namespace_of_frontend, held[table][self._frontends])
            quotas = (self._capacities[column] - entries[table] + own) * self._percent // 100
            left = np.maximum(quotas - own, 0).astype(np.uint32)
            self._records["ceiling"][self._accounts, column] = self._admitted[:, column] + left
            reached |= {
                (self._namespaces[each], table) for each in np.flatnonzero((own > 0) & (own >= quotas))
            }

        # After the ceilings, so that no frontend is charged to an account that has none yet.
        accounts = np.zeros(len(self._records), np.uint32)
        if self._percent < 100:
            accounts[self._frontends] = self._accounts[self._namespace_of_frontend] + 1
            for namespace, table in reached - self._reached:
                log.warning(
                    "namespace %s has its %d%% of the %s flow table, so its new flows can be evicted:"
                    " raise the agent's `%s_flows` setting",
                    *(namespace, self._percent, table, table),
                )
        self._records["account"] = accounts
        self._reached = reached
