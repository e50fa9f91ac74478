"""Takes the cluster from one key to the next. Each step waits until all nodes have taken the last."""

import logging
from collections.abc import Mapping

from maglev.base.listing import first_few
from maglev.protocol.keys import KEYS_FIELD, NEXT_FIELD, PREVIOUS_FIELD, ROTATION_ANNOTATION, ClusterKeys
from maglev_kube.api import Api
from maglev_kube.resources import SECRETS, Object
from maglev_operator.nodes.keys import KeyKeeper
from maglev_operator.nodes.reports import NodeState, Reports
from maglev_operator.runtime.workqueue import WorkQueue

logger = logging.getLogger(__name__)

MOST_NAMED = 5


class KeyRotation:
    def __init__(self, api: Api, keys: KeyKeeper, reports: Reports) -> None:
        self._api = api
        self._keys = keys
        self._reports = reports
        self._queue = WorkQueue("key_rotation", self._reconcile)

    async def run(self) -> None:
        self._reports.on_contact.append(self._wake)
        self._reports.on_roster.append(self._wake)
        self._wake()
        with self._keys.secret.subscribed(self._wake):
            await self._queue.run()

    def _wake(self, *_: object) -> None:
        self._queue.add_after(self._keys.key, self._reports.gathering_seconds)

    async def _reconcile(self, key: str) -> None:
        secret = self._keys.secret.items.get(key) or {}
        data = secret.get("data") or {}
        try:
            keys = ClusterKeys.of_secret(data)
        except ValueError:
            return
        awaited = awaited_nodes(keys, self._reports.nodes) if keys.other else {}
        if awaited:
            named = first_few([f"{name} ({why})" for name, why in sorted(awaited.items())], MOST_NAMED)
            step = "use" if data.get(PREVIOUS_FIELD) else "accept"
            await self._write(secret, {}, f"Waiting for these nodes to {step} the new key: {named}")
        elif data.get(PREVIOUS_FIELD):
            await self._write(secret, {PREVIOUS_FIELD: None}, None)
            logger.info("The old cluster key is no longer accepted")
        elif data.get(NEXT_FIELD):
            turned = {KEYS_FIELD: data[NEXT_FIELD], PREVIOUS_FIELD: data[KEYS_FIELD], NEXT_FIELD: None}
            await self._write(secret, turned, None)
            logger.info("Every node accepts the new cluster key, which is now put to use")
        elif secret:
            await self._write(secret, {}, None)

    async def _write(self, secret: Object, data: Object, waiting_for: str | None) -> None:
        metadata = secret["metadata"]
        if data or (metadata.get("annotations") or {}).get(ROTATION_ANNOTATION) != waiting_for:
            named = {name: metadata[name] for name in ("namespace", "name", "resourceVersion")}
            patch = {"metadata": named | {"annotations": {ROTATION_ANNOTATION: waiting_for}}, "data": data}
            self._keys.secret.note_write(await self._api.patch(SECRETS, patch))


def awaited_nodes(keys: ClusterKeys, nodes: Mapping[str, NodeState]) -> dict[str, str]:
    """The nodes that do not have just these keys, with the reason. One that is lost catches up later."""
    awaited = {}
    for name, state in nodes.items():
        report = state.reading.report if state.reading and state.is_answering else None
        if report is None:
            if state.node.ready:
                awaited[name] = "it does not report"
        elif report.key_ids != tuple(each.id for each in keys.accepted):
            awaited[name] = "it has yet to read the Secret"
    return awaited
