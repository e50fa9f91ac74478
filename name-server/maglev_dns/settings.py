"""The name server's settings. Each field is read from the variable MAGLEV_<FIELD>."""

from pathlib import Path

from maglev.api.naming import Label
from maglev.base.schema import ObjectName
from maglev.protocol.sites import SITES_SECRET
from maglev_kube.settings import Settings

# Unprivileged. The Service maps port 53 to it.
GDNSD_PORT = 1053


class NameServerSettings(Settings):
    site: Label
    """Which of the zones' sites this cluster is."""

    sites_secret: ObjectName = SITES_SECRET
    """The Secret with the key that all sites share."""

    geo_database: Path | None = None
    """A MaxMind-format database, for regions that name countries or continents."""

    work_path: Path = Path("/run/maglev-dns")
    """For gdnsd's files, and for the state that a restarted container resumes from."""

    linger_seconds: float = 5
    """How long it goes on answering once it is told to end, while the nodes stop sending it queries."""
