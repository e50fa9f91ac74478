"""Claims as a holder keeps them, and as they travel in `POST /v1/claims`.

A holder opens a session at a node, sends its claims, and commits, which ends any that it made before.
After that it sends only changes. Agents one release apart must agree on this format.
"""

import os
import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

import numpy as np

from maglev_agent.bpf.layout import Records

CLAIMS_PATH = "/v1/claims"
# Of claims and releases together, in one message.
MAX_ENTRIES = 32768

# Client address, VIP, client port, port, protocol and three zero bytes: a struct flow_key.
FLOW = np.dtype("V40")
# An age, not a time, since the nodes' clocks differ.
CLAIM = np.dtype([("flow", FLOW), ("age_nanoseconds", "<i8")])
HELD = np.dtype([("fingerprint", "<u8"), ("flow", FLOW), ("born", "<i8")])

_VERSION = 1
_HEADER = struct.Struct("<BBHIIIII")
# Release 0.1.0 neither sends nor reads this.
_TRAILER = struct.Struct("<q")
_MULTIPLIERS = np.frombuffer(os.urandom(2 * FLOW.itemsize), "<u8").reshape(2, -1) | np.uint64(1)
# A fingerprint's last bits come from its flow's birth, and the rest from the key.
BIRTH_BITS = np.uint64(16)
# The birth that a half-open flow claims. Anyone can send a SYN, so it must outrank no other flow.
LONG_AGO = -(2**61)


def fingerprints(keys: Records, births: Records) -> Records:
    """64 bits for each flow, so that sets of flows can be compared as sets of numbers.

    They change when the handshake ends, and for the next connection with those ports, so it is claimed anew.
    """
    words, half = keys.view("<u8").reshape(-1, _MULTIPLIERS.shape[1]), np.uint64(32)
    stirred = (words ^ words >> half) * _MULTIPLIERS[0]
    mixed: Records = (stirred ^ stirred >> half) @ _MULTIPLIERS[1]
    of_births = births.view(np.uint64) * _MULTIPLIERS[0, 0] >> np.uint64(64) - BIRTH_BITS
    marks: Records = mixed >> BIRTH_BITS << BIRTH_BITS | of_births
    return marks


class Step(IntEnum):
    OPEN = 0
    UPDATE = 1
    COMMIT = 2


@dataclass(frozen=True, kw_only=True)
class Message:
    step: Step
    holder: str
    # The holder's data plane, by which the receiver notices that its own claims there are gone.
    epoch: int
    # Chosen by the receiver, and counted through by the holder: no message is good twice or out of turn.
    session: int = 0
    sequence: int = 0
    claims: Records = field(default_factory=lambda: np.empty(0, CLAIM))
    releases: Records = field(default_factory=lambda: np.empty(0, FLOW))
    # On the holder's clock, in nanoseconds: when the claims had their ages. 0 if that is not known.
    aged_at: int = 0

    def pack(self) -> bytes:
        name = self.holder.encode()
        counts = (len(self.claims), len(self.releases))
        header = _HEADER.pack(
            _VERSION, self.step, len(name), self.epoch, self.session, self.sequence, *counts
        )
        entries = (self.claims.tobytes(), self.releases.tobytes())
        return b"".join((header, name, *entries, _TRAILER.pack(self.aged_at)))

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        if len(body) < _HEADER.size or body[0] != _VERSION:
            raise ValueError(f"not a claims message of version {_VERSION}")
        _, step, name_length, epoch, session, sequence, claims, releases = _HEADER.unpack_from(body)
        if claims + releases > MAX_ENTRIES:
            raise ValueError(f"more than {MAX_ENTRIES} claims and releases")
        start = _HEADER.size + name_length
        trailer = body[start + claims * CLAIM.itemsize + releases * FLOW.itemsize :]
        return cls(
            aged_at=_TRAILER.unpack_from(trailer)[0] if len(trailer) >= _TRAILER.size else 0,
            step=Step(step),
            holder=body[_HEADER.size : start].decode(),
            epoch=epoch,
            session=session,
            sequence=sequence,
            claims=np.frombuffer(body, CLAIM, claims, start),
            releases=np.frombuffer(body, FLOW, releases, start + claims * CLAIM.itemsize),
        )


@dataclass(frozen=True)
class Receipt:
    session: int
    epoch: int
    # An enum command_result for each claim.
    results: Records

    def pack(self) -> bytes:
        return struct.pack("<II", self.session, self.epoch) + self.results.astype(np.uint8).tobytes()

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        session, epoch = struct.unpack_from("<II", body)
        return cls(session, epoch, np.frombuffer(body, np.uint8, offset=8))
