"""This node's pods, by namespace and address."""

from collections.abc import Mapping

from maglev_agent.desired.snapshots import changed_keys
from maglev_agent.desired.wanted import LocalPod


class LocalPods:
    def __init__(self) -> None:
        # None until the first update.
        self.by_uid: Mapping[str, LocalPod] | None = None
        self._by_address: dict[tuple[str, str], list[LocalPod]] = {}

    def find(self, namespace: str, address: str, uid: str | None) -> LocalPod | None:
        """With no UID, any pod that has the address will do."""
        candidates = self._by_address.get((namespace, address), ())
        return next((pod for pod in candidates if uid in (None, pod.uid)), None)

    def update(self, pods: Mapping[str, LocalPod]) -> tuple[list[LocalPod], list[LocalPod]]:
        """Returns the pods that went and those that came. One that has changed is among both."""
        before, self.by_uid = self.by_uid or {}, pods
        changed = changed_keys(before, pods)
        gone, come = ([each[uid] for uid in changed if uid in each] for each in (before, pods))
        for pod in gone:
            for key in {(pod.namespace, address) for address in pod.addresses}:
                self._by_address[key].remove(pod)
                if not self._by_address[key]:
                    del self._by_address[key]
        for pod in come:
            for address in set(pod.addresses):
                self._by_address.setdefault((pod.namespace, address), []).append(pod)
        return gone, come
