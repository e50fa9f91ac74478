"""What each agent reports that it can do, so that the operator asks of none what it lacks.

A feature of backend sets is a field, such as `backends.zone`, or a choice, such as `forwarding=VXLAN`. Add
each new one to `SET_FEATURES`, and a set that uses it is held back until every agent reports it.
"""

from enum import Enum
from typing import Any

from pydantic import BaseModel

SET_FEATURES = frozenset(
    {
        *("backends.factor", "backends.ramp", "backends.rampSince", "slowStartSeconds"),
        *("balanceBy", "balanceBy.header", "balanceBy.signal"),
        *("balanceBy.signal=Connections", "balanceBy.signal=Reported"),
        *("delivery", "delivery=Direct", "delivery=Routed"),
        *("ports.endPort", "ports.quic", "ports.quic.idLength", "ports.quic.idOffset"),
        *("affinitySeconds", "drainSeconds"),
        *("locality", "locality=Any", "locality=Zone", "locality=Node"),
    }
)
# A service works without these fields. So only they are held back, and the rest of its set is published.
DISPENSABLE = {"affinitySeconds": "affinity_seconds", "drainSeconds": "drain_seconds", "locality": "locality"}
# The operator of 0.1.0 rotates no key until every agent reports that it can.
FEATURES = SET_FEATURES | {"keyRotation"}


def features_used(value: Any, path: str = "") -> set[str]:
    """Those that a backend set needs. A field that has its default needs none."""
    if isinstance(value, Enum):
        return {f"{path}={value.value}"}
    if isinstance(value, tuple):
        return {feature for item in value for feature in features_used(item, path)}
    used: set[str] = set()
    for name, field in type(value).model_fields.items() if isinstance(value, BaseModel) else ():
        if getattr(value, name) != field.default:
            inner = f"{path}.{field.alias}".lstrip(".")
            used |= {inner, *features_used(getattr(value, name), inner)}
    return used
