"""The speaker's settings. Each field is read from the variable MAGLEV_<FIELD>."""

from pathlib import Path

from pydantic import Field

from maglev_agent.settings import NodeSettings
from maglev_kube.settings import Port


class SpeakerSettings(NodeSettings):
    work_path: Path = Path("/run/bird")
    """Where BIRD's configuration and control socket are kept, and the file `ready`."""

    bgp_listen_port: Port = 9179
    """BIRD must listen somewhere. Nodes dial their routers, so 179 is left to other speakers."""

    withdraw_seconds: float = Field(2, ge=0, le=600)
    """How long routers get between the withdrawal of all routes and the end of the sessions."""
