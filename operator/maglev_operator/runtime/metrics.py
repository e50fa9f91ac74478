"""The operator's metrics. None has a series for each backend; only the leader has per-service ones."""

from contextlib import suppress

from prometheus_client import Counter, Gauge, Histogram

from maglev.api.status import ServiceStatus

_PREFIX = "maglev_operator_"
_SERVICE = ("service_namespace", "service_name")

LEADER = Gauge(_PREFIX + "leader", "1 on the replica that holds the Lease.")
API_STALE_SECONDS = Gauge(_PREFIX + "api_stale_seconds", "How long a watch has been out of touch.")
QUEUE_DEPTH = Gauge(_PREFIX + "queue_depth", "Objects that wait to be reconciled.", ["queue"])
RECONCILE_SECONDS = Histogram(
    _PREFIX + "reconcile_duration_seconds",
    "Time to reconcile one object.",
    ["queue"],
    buckets=(0.001, 0.005, 0.025, 0.1, 0.25, 1, 5),
)
RECONCILE_ERRORS = Counter(_PREFIX + "reconcile_errors", "Reconciles that failed and are retried.", ["queue"])
REPORT_ERRORS = Counter(_PREFIX + "report_errors", "Failed attempts to read an agent's report.")
MALFORMED_REQUESTS = Counter(_PREFIX + "malformed_requests", "HTTP requests that were invalid or cut short.")
SETS_CHECKED = Gauge(
    _PREFIX + "backend_sets_checked", "Services that this leader has published, found right, or refused."
)
NODES = Gauge(_PREFIX + "nodes", "Nodes on the roster.", ["state"])
POOL_ADDRESSES = Gauge(_PREFIX + "pool_addresses", "Addresses of a pool.", ["pool", "state"])

SERVICE_CONDITION = Gauge(
    _PREFIX + "service_condition", "1 while the condition is true.", [*_SERVICE, "condition"]
)
SERVICE_BACKENDS = Gauge(_PREFIX + "service_backends", "Backends by state.", [*_SERVICE, "state"])
SERVICE_NODES_BEHIND = Gauge(
    _PREFIX + "service_nodes_behind", "Nodes that do not forward by the newest backend set.", _SERVICE
)
SERVICE_NODES_DISAGREEING = Gauge(
    _PREFIX + "service_nodes_disagreeing", "Nodes that made other tables of the same backend set.", _SERVICE
)
SERVICE_OVERSUBSCRIPTION = Gauge(
    _PREFIX + "service_max_oversubscription_ratio",
    "The busiest backend's connections over its wanted share; 0 until enough are counted.",
    _SERVICE,
)
_PER_SERVICE = (
    SERVICE_CONDITION,
    SERVICE_BACKENDS,
    SERVICE_NODES_BEHIND,
    SERVICE_NODES_DISAGREEING,
    SERVICE_OVERSUBSCRIPTION,
)
_CONDITIONS = ("Ready", "Accepted", "Programmed", "Announced", "BackendsAvailable", "Degraded")
_STATES = ("active", "warming", "draining", "down")


def show_service(key: str, status: ServiceStatus, disagreeing: int) -> None:
    service = key.split("/")
    for condition in status.conditions:
        SERVICE_CONDITION.labels(*service, condition.type).set(condition.status == "True")
    for state in _STATES:
        SERVICE_BACKENDS.labels(*service, state).set(getattr(status.backends, state))
    SERVICE_NODES_BEHIND.labels(*service).set(status.nodes.wanted - status.nodes.programmed)
    SERVICE_NODES_DISAGREEING.labels(*service).set(disagreeing)
    SERVICE_OVERSUBSCRIPTION.labels(*service).set(status.balance.max_oversubscription or 0)


def forget_service(key: str) -> None:
    service = key.split("/")
    for condition in _CONDITIONS:
        _remove(SERVICE_CONDITION, *service, condition)
    for state in _STATES:
        _remove(SERVICE_BACKENDS, *service, state)
    for gauge in (SERVICE_NODES_BEHIND, SERVICE_NODES_DISAGREEING, SERVICE_OVERSUBSCRIPTION):
        _remove(gauge, *service)


def show_pool(name: str, assigned: int, available: int) -> None:
    POOL_ADDRESSES.labels(name, "assigned").set(assigned)
    POOL_ADDRESSES.labels(name, "available").set(available)


def forget_pool(name: str) -> None:
    for state in ("assigned", "available"):
        _remove(POOL_ADDRESSES, name, state)


def step_down() -> None:
    LEADER.set(0)
    SETS_CHECKED.set(0)
    for gauge in (NODES, POOL_ADDRESSES, *_PER_SERVICE):
        gauge.clear()


def _remove(gauge: Gauge, *labels: str) -> None:
    with suppress(KeyError):
        gauge.remove(*labels)
