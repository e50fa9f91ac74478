"""What the cluster and the tests need to know of a pod network."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from e2e.testbed.cluster import Cluster

SUBNETS = {4: "10.244.0.0/16", 6: "fd00:10:244::/56"}


@dataclass(frozen=True)
class PodNetwork(ABC):
    applies_policies: ClassVar[bool] = True
    replaces_kube_proxy: bool = False

    @abstractmethod
    def install(self, cluster: "Cluster") -> None: ...
