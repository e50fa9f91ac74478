"""Brings a published set up to date with its pods, for agents that have no operator to do it."""

from dataclasses import replace

from maglev.api.backendset import BackendSet, BackendState
from maglev.api.service import ServiceSpec
from maglev.base.addresses import AddressRange
from maglev.base.problems import Refused
from maglev.planner import Observations, Sources, plan_backend_set


def interim_set(namespace: str, spec: ServiceSpec, published: BackendSet, sources: Sources) -> BackendSet:
    """`spec` is the one that `published` was made of. Only the backends change, and alike on every node.

    Whatever needs the operator's judgement leaves the set as it is, such as other ports or too many pods.
    """
    # Only the operator knows the pools, so no outside host is allowed but those that it has admitted.
    hosts = [address for each in published.backends if each.node is None for address in each.addresses]
    named = [entry.address for entry in spec.backends if entry.address]
    down = {each.id for each in published.backends if each.state is BackendState.DOWN}
    try:
        planned = plan_backend_set(
            namespace=namespace,
            spec=spec.model_copy(update={"warm_up_seconds": 0}),
            addresses=published.addresses,
            sources=replace(sources, external_ranges=list(map(AddressRange.parse, (*hosts, *named)))),
            previous=published,
            observed=Observations(unhealthy=down),
        ).backend_set
    except Refused:
        return published
    if (planned.ports, planned.groups) != (published.ports, published.groups):
        return published
    return published.model_copy(update={"backends": planned.backends, "anchors": planned.anchors})
