"""The operator's settings. Each is read from the environment variable MAGLEV_<NAME>."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from maglev_kube.endpoints import TOKEN_FILE


class OperatorSettingsError(Exception):
    pass


class OperatorSettings(BaseModel):
    model_config = ConfigDict(frozen=True)

    # Where the agents run, and where the keys, the roster and the Lease are kept.
    namespace: str
    # Names this replica in the Lease and in Events. The default is the host's name.
    pod_name: str | None = None
    # A Secret of the user's own that holds the cluster key. Without one, the operator makes its own.
    keys_secret: str | None = None
    # A Secret of the user's own that holds the metrics token. Without one, the operator fills the chart's.
    metrics_token_secret: str | None = None
    # The token that scrapers must send, and that the operator sends to the name servers.
    metrics_token_file: Path = TOKEN_FILE
    # Where agents answer for their reports.
    agent_port: int = Field(9471, ge=1, le=65535)
    # Where /metrics, /healthz and /readyz are served. The default is every address.
    listen_address: str | None = None
    operator_port: int = Field(9470, ge=1, le=65535)
    # Counters alone rewrite a status at most this often.
    status_interval_seconds: float = Field(30, ge=1)
    # A node that has not reported for this long is unreachable: it sets Degraded and does not hold Ready.
    unreachable_after_seconds: float = Field(10, gt=0)
    # How long a node stays on the roster without an agent pod, so that replacing one changes nothing.
    agent_absence_seconds: float = Field(120, ge=0)
    # A standby replica takes over this long after the leader's last renewal.
    lease_seconds: int = Field(15, ge=2)
    # Whether Services of type LoadBalancer that name no class are ours.
    default_load_balancer: bool = False
    # Whether a MaglevService gets a Service through which kube-proxy serves clients inside the cluster.
    in_cluster_services: bool = True
    # Whether nodes announce despite the label node.kubernetes.io/exclude-from-external-load-balancers.
    ignore_exclude_label: bool = False
    # Which of the MaglevZones' sites this cluster is.
    site: str | None = None
    # How many name servers run while there is a zone.
    dns_replicas: int = Field(2, ge=1)
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: str) -> str:
        return level.lower()


def read_settings(environment: Mapping[str, str]) -> OperatorSettings:
    given = {name: environment.get(f"MAGLEV_{name.upper()}") for name in OperatorSettings.model_fields}
    try:
        return OperatorSettings.model_validate({name: value for name, value in given.items() if value})
    except ValidationError as error:
        problems = (
            f"MAGLEV_{str(problem['loc'][0]).upper()}: {problem['msg']}" for problem in error.errors()
        )
        raise OperatorSettingsError("; ".join(problems)) from None
