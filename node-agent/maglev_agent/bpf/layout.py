"""The structs and enums of the data plane, read from the compiled object so that they cannot drift."""

import socket
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maglev.api.options import Protocol
from maglev.base.addresses import is_ipv6
from maglev_agent.bpf.btf import Btf

# An array of structs, or one struct as an array of no dimensions.
Records = NDArray[Any]


def object_path(source: str) -> Path:
    return Path(__file__).with_name(f"{source}.o")


_BTF = Btf(object_path("maglev").read_bytes())
MAP_SHAPES = _BTF.maps()
ENUMS = _BTF.enums()


class _Enumerators:
    def __init__(self) -> None:
        for members in ENUMS.values():
            self.__dict__.update(members)

    def __getattr__(self, name: str) -> int:
        raise AttributeError(f"the data plane has no {name}")


C = _Enumerators()

SETTINGS = _BTF.struct("settings")
KEY = _BTF.struct("key")
OTHER_KEYS = _BTF.struct("other_keys")
VIEW = _BTF.struct("view")
FRONTEND = _BTF.struct("frontend")
TABLE = _BTF.struct("table")
PACKING = _BTF.struct("packing")
BACKEND = _BTF.struct("backend")
SOURCE_RANGE = _BTF.struct("source_range")
SOURCE_LIST = _BTF.struct("source_list")
NODE = _BTF.struct("node")
PROBE = _BTF.struct("probe")
TARGET = _BTF.struct("target")
HANDSHAKES = _BTF.struct("handshakes")
TARGET_KEY = _BTF.struct("target_key")
FLOW_KEY = _BTF.struct("flow_key")
FLOW = _BTF.struct("flow")
SPILLED_FLOW = _BTF.struct("spilled_flow")
LINE = _BTF.struct("line")
LINE_PLAN = _BTF.struct("line_plan")
REPLY = _BTF.struct("reply")
QUOTA = _BTF.struct("quota")
SCARCE_QUOTA = _BTF.struct("scarce_quota")
CLAIM = _BTF.struct("claim")
QUIC_CONNECTION = _BTF.struct("quic_connection")
TRACKED = _BTF.struct("tracked")
FRAGMENT_KEY = _BTF.struct("fragment_key")
DATAGRAM = _BTF.struct("datagram")
NEIGHBOUR_KEY = _BTF.struct("neighbour_key")
DEVICE = _BTF.struct("device")
DIRECT_PATH = _BTF.struct("direct_path")
COMMAND = _BTF.struct("command")
PACKET = _BTF.struct("packet")
EXPLANATION = _BTF.struct("explanation")
TRACE = _BTF.struct("trace")
WORD = np.dtype("<u8")

# Such as "drop_no_backend", by number.
OUTCOMES = {number: name.lower() for name, number in ENUMS["outcome"].items() if name != "OUTCOMES"}

PROTOCOL_NUMBERS = {Protocol.TCP: int(socket.IPPROTO_TCP), Protocol.UDP: int(socket.IPPROTO_UDP)}
PROTOCOLS = {number: protocol for protocol, number in PROTOCOL_NUMBERS.items()}

IPV4_PREFIX = bytes(10) + b"\xff\xff"


def record(dtype: np.dtype[np.void], **fields: Any) -> Records:
    """One struct, zero but for the given fields."""
    result = np.zeros((), dtype)
    for name, value in fields.items():
        result[name] = value
    return result


def copy_of(one: Records) -> Records:
    """Of one struct of an array. `np.array` would share its memory."""
    return np.asarray(one).copy()


def pack_address(address: str) -> bytes:
    if is_ipv6(address):
        return socket.inet_pton(socket.AF_INET6, address)
    return IPV4_PREFIX + socket.inet_pton(socket.AF_INET, address)


def unpack_address(packed: bytes | np.void | Records) -> str:
    raw = packed if isinstance(packed, bytes) else packed.tobytes()
    if raw.startswith(IPV4_PREFIX):
        return socket.inet_ntop(socket.AF_INET, raw[len(IPV4_PREFIX) :])
    return socket.inet_ntop(socket.AF_INET6, raw)
