"""A service's addresses are noted in an annotation too, since backup tools keep those and drop the status."""

from collections.abc import Iterable
from contextlib import suppress

from maglev.api.limits import MAX_ADDRESSES_PER_SERVICE
from maglev.base.addresses import canonical
from maglev.planner.loadbalancer import HELD_ANNOTATION
from maglev_kube.resources import Object


def noted_addresses(obj: Object) -> tuple[str, ...]:
    """Whoever may edit the object may write there, so what is no address is left out."""
    text = (obj["metadata"].get("annotations") or {}).get(HELD_ANNOTATION, "")
    found = []
    for word in text.split(",")[:MAX_ADDRESSES_PER_SERVICE]:
        with suppress(ValueError):
            found.append(canonical(word.strip()))
    return tuple(found)


def held_addresses_patch(key: str, uid: str, addresses: Iterable[str]) -> Object:
    """A merge patch."""
    namespace, name = key.split("/")
    annotations = {HELD_ANNOTATION: ",".join(addresses) or None}
    return {"metadata": {"namespace": namespace, "name": name, "uid": uid, "annotations": annotations}}
