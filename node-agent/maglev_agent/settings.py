"""The agent's settings. Each field is read from the variable MAGLEV_<FIELD>."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, field_validator
from pydantic_settings import NoDecode

from maglev.protocol.keys import KEYS_SECRET
from maglev_agent.paths import INSPECTION_SOCKET
from maglev_kube.settings import Port, Settings

MAX_TABLE_ENTRIES = 2**27


class NodeSettings(Settings):
    """What the agent and the BGP speaker have in common."""

    state_path: Path = Path("/run/maglev-bgp")
    """The directory through which the two talk. It must outlast their pods, but not a reboot."""


class AgentSettings(NodeSettings):
    node_name: str = Field(min_length=1)
    """This node's name in Kubernetes."""

    keys_secret: str = Field(KEYS_SECRET, min_length=1)
    """The Secret that holds the cluster's key."""

    agent_port: Port = 9471
    """The TCP and UDP port of every agent."""

    pin_path: Path = Path("/sys/fs/bpf/maglev")
    """Where programs and maps are pinned, so that they outlive the agent."""

    inspection_socket: Path = Path(INSPECTION_SOCKET)
    """Where the agent answers the `maglev` command. Whoever can open it can see clients' addresses."""

    interfaces: Annotated[tuple[str, ...], NoDecode] = ()
    """The uplinks, separated by commas. If empty, they are found from addresses and routes."""

    xdp_mode: Literal["auto", "native", "tc", "generic"] = "auto"
    """Where the balancer runs. `auto` is native XDP where the driver can carry it, and else tc."""

    tunnel_mtu: int | None = Field(None, ge=1280, le=65535)
    """The largest packet to send to another node, with the tunnel's headers. If unset, probes find it."""

    tcp_flows: int = Field(1_048_576, ge=1, le=MAX_TABLE_ENTRIES)
    """How many established TCP flows this node's pods can hold."""

    udp_flows: int = Field(262_144, ge=1, le=MAX_TABLE_ENTRIES)
    """How many UDP flows this node's pods can hold."""

    half_open_flows: int = Field(65_536, ge=1, le=MAX_TABLE_ENTRIES)
    """How many TCP handshakes can be in progress, which is all that a SYN flood can fill."""

    tracked_flows: int = Field(2_097_152, ge=1, le=MAX_TABLE_ENTRIES)
    """How many flows this node can track as an ingress node."""

    claims: int = Field(2_097_152, ge=1, le=MAX_TABLE_ENTRIES)
    """How many flows other nodes can claim at this one."""

    namespace_percent: int = Field(90, ge=1, le=100)
    """How much one namespace can take of what the others have left of `tcp_flows` or `udp_flows`."""

    hand_off: bool = True
    """Whether flows are claimed. Without it, a change of both pods and routes breaks connections."""

    probe_interval_seconds: float = Field(0.25, ge=0.01, le=60)
    """The time between two probes of another node."""

    probe_misses: int = Field(4, ge=1)
    """How many probes in a row a node must miss to count as dead."""

    @field_validator("interfaces", mode="before")
    @classmethod
    def _split_names(cls, value: object) -> object:
        return tuple(value.replace(",", " ").split()) if isinstance(value, str) else value
