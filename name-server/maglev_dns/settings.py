"""The name server's settings. Each is read from the environment variable MAGLEV_<NAME>."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from maglev.api.naming import Label
from maglev.base.schema import ObjectName
from maglev.protocol.sites import SITES_SECRET
from maglev_kube.endpoints import TOKEN_FILE

# Unprivileged. The Service maps port 53 to it.
GDNSD_PORT = 1053


class NameServerSettings(BaseModel):
    model_config = ConfigDict(frozen=True)

    # Which of the zones' sites this cluster is.
    site: Label
    namespace: str = "maglev-system"
    # The Secret with the key that all sites share.
    sites_secret: ObjectName = SITES_SECRET
    # The token that scrapers, the operator and `maglev resolve` must send.
    metrics_token_file: Path = TOKEN_FILE
    # A MaxMind-format database, for regions that name countries or continents.
    geo_database: Path | None = None
    # For gdnsd's files, and for what a restarted container goes on from.
    work_path: Path = Path("/run/maglev-dns")
    # How long it goes on answering once it is told to end, while the nodes stop sending it queries.
    linger_seconds: float = 5
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
