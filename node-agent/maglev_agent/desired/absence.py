"""Tells whether an operator runs. While one asks for this node's reports, that costs no request."""

import time
from datetime import UTC, datetime

from maglev_kube.api import Api, ApiError
from maglev_kube.resources import LEASES, OPERATOR_LEASE

# A standby takes a Lease that was given up within 2 s, and it was last renewed up to 2 s before that.
HAND_OVER_SECONDS = 4.0


class OperatorWatch:
    def __init__(self, api: Api, namespace: str) -> None:
        self._api = api
        self._namespace = namespace
        self._heard_at: float | None = None

    def note_heard(self) -> None:
        self._heard_at = time.monotonic()

    async def is_away(self, quiet_seconds: float) -> bool | None:
        """None if that cannot be told. A node whose clock is wrong only stands in too soon, or later."""
        if self._heard_at is not None and time.monotonic() < self._heard_at + quiet_seconds:
            return False
        try:
            lease = (await self._api.get(LEASES, self._namespace, OPERATOR_LEASE) or {}).get("spec", {})
        except ApiError:
            return None
        if not lease.get("renewTime"):
            return None
        age = (datetime.now(UTC) - datetime.fromisoformat(lease["renewTime"])).total_seconds()
        seconds: float = lease.get("leaseDurationSeconds", 0) if lease.get("holderIdentity") else 0
        return age > max(seconds, HAND_OVER_SECONDS)
