"""Slots of fewer than 16 bits, as `read_slot` in bpf/lookup/tables.h reads them."""

import functools

import numpy as np

from maglev_agent.bpf.layout import Records

FULL_BITS = 16


def bits_for(slots: Records) -> int:
    """The fewest that hold every slot. A flag takes all 16."""
    needed = int(slots.max()).bit_length()
    return next(bits for bits in (1, 2, 4, 8, FULL_BITS) if bits >= needed)


def pack(slots: Records, bits: int) -> Records:
    """As 16-bit words."""
    packed = np.zeros(-(-len(slots) * bits // FULL_BITS) * FULL_BITS // bits, np.uint8)
    packed[: len(slots)] = slots
    while bits < 8:
        pairs = packed.view("<u2")
        packed, bits = (pairs | pairs >> (8 - bits)).astype(np.uint8), 2 * bits
    return packed.view("<u2")


def unpack(words: Records, bits: int, size: int) -> Records:
    per_word = FULL_BITS // bits
    return _slots_in_bytes(bits).take(words[: -(-size // per_word)].view(np.uint8), axis=0).ravel()[:size]


@functools.cache
def _slots_in_bytes(bits: int) -> Records:
    return (np.arange(256)[:, None] >> np.arange(0, 8, bits) & (1 << bits) - 1).astype(np.uint16)
