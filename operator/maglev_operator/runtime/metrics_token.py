"""Puts a random token into the Secret that the chart leaves empty, so that its output never varies."""

import asyncio
import base64
import logging
import secrets

from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import SECRETS
from maglev_operator.runtime.workqueue import WorkQueue

logger = logging.getLogger(__name__)

TOKEN_SECRET = "maglev-metrics"
TOKEN_FIELD = "token"


async def keep_metrics_token(api: Api, namespace: str) -> None:
    """Every replica runs this, so that the token does not wait for an election."""
    watch = Informer(
        api, Selection(SECRETS, namespace, fields=f"metadata.name={TOKEN_SECRET}"), lambda it: it
    )
    token = base64.b64encode(secrets.token_hex(32).encode()).decode()

    async def reconcile(key: str) -> None:
        nonlocal token
        if (secret := watch.items.get(key)) is None:
            return
        if stored := (secret.get("data") or {}).get(TOKEN_FIELD):
            # It is put back if a tool replaces the Secret with the chart's empty one.
            token = stored
            return
        # With the version, only the first of two replicas succeeds.
        metadata = {field: secret["metadata"][field] for field in ("namespace", "name", "resourceVersion")}
        watch.note_write(await api.patch(SECRETS, {"metadata": metadata, "data": {TOKEN_FIELD: token}}))
        logger.info("Put a token into the Secret %s", key)

    queue = WorkQueue("metrics_token", reconcile)
    watch.subscribe(lambda key, *_: queue.add(key))
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(watch.run())
        await queue.run()
