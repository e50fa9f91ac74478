"""The operator's settings. Each field is read from the variable MAGLEV_<FIELD>."""

from pydantic import Field

from maglev_kube.settings import Port, Settings


class OperatorSettings(Settings):
    pod_name: str | None = None
    """Names this replica in the Lease and in Events. The default is the host's name."""

    keys_secret: str | None = None
    """A Secret of the user's own that holds the cluster key. Without one, the operator makes its own."""

    metrics_token_secret: str | None = None
    """A Secret of the user's own that holds the metrics token. Else the operator fills the chart's."""

    agent_port: Port = 9471
    """Where agents answer for their reports."""

    listen_address: str | None = None
    """Where /metrics, /healthz and /readyz are served. The default is every address."""

    operator_port: Port = 9470
    """The port on which they are served."""

    status_interval_seconds: float = Field(30, ge=1)
    """Counters alone rewrite a status at most this often."""

    unreachable_after_seconds: float = Field(10, gt=0)
    """A node that has not reported for this long is unreachable: it sets Degraded and does not hold Ready."""

    agent_absence_seconds: float = Field(120, ge=0)
    """How long a node stays on the roster without an agent pod, so that replacing one changes nothing."""

    lease_seconds: int = Field(15, ge=2)
    """A standby replica takes over this long after the leader's last renewal."""

    default_load_balancer: bool = False
    """Whether Services of type LoadBalancer that name no class are ours."""

    in_cluster_services: bool = True
    """Whether a MaglevService gets a Service through which kube-proxy serves clients inside the cluster."""

    ignore_exclude_label: bool = False
    """Whether nodes announce despite the label node.kubernetes.io/exclude-from-external-load-balancers."""

    site: str | None = None
    """Which of the MaglevZones' sites this cluster is."""

    dns_replicas: int = Field(2, ge=1)
    """How many name servers run while there is a zone."""
