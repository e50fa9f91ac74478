"""Reads structs and enums from an object file's BTF (Documentation/bpf/btf.rst in Linux)."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np


class _Kind(IntEnum):
    INT = 1
    POINTER = 2
    ARRAY = 3
    STRUCT = 4
    UNION = 5
    ENUM = 6
    TYPEDEF = 8
    FUNCTION_PROTOTYPE = 13
    VARIABLE = 14
    SECTION = 15
    DECLARATION_TAG = 17
    ENUM64 = 19


# The 32-bit words that follow a type's header: so many in all, or so many for each member.
_FIXED_WORDS: dict[int, int] = {_Kind.INT: 1, _Kind.ARRAY: 3, _Kind.VARIABLE: 1, _Kind.DECLARATION_TAG: 1}
_MEMBER_WORDS: dict[int, int] = {
    _Kind.STRUCT: 3,
    _Kind.UNION: 3,
    _Kind.ENUM: 2,
    _Kind.FUNCTION_PROTOTYPE: 2,
    _Kind.SECTION: 3,
    _Kind.ENUM64: 3,
}
_SIGNED = 1 << 24
# As in bpf/state/maps.h.
SHARED_VALUE_PREFIX = ".data."


class _Type(NamedTuple):
    name: str
    kind: int
    size_or_type: int
    words: tuple[int, ...]


class MapShape(NamedTuple):
    """All that gives meaning to a map's bytes."""

    # Its type, flags and sizes, as declared.
    numbers: tuple[tuple[str, int], ...]
    key: np.dtype[Any] | None
    value: np.dtype[Any] | None


def _text_at(table: bytes, offset: int) -> str:
    return table[offset : table.index(0, offset)].decode()


def _elf_section(image: bytes, wanted: str) -> bytes:
    start, entry_size, count, names_index = struct.unpack_from("<Q10xHHH", image, 0x28)
    headers = [struct.unpack_from("<I20xQQ", image, start + index * entry_size) for index in range(count)]
    names_offset = headers[names_index][1]
    for name, offset, size in headers:
        if _text_at(image, names_offset + name) == wanted:
            return image[offset : offset + size]
    raise ValueError(f"the object has no {wanted} section")


class Btf:
    def __init__(self, image: bytes) -> None:
        section = _elf_section(image, ".BTF")
        header_length, types_offset, types_length, strings_offset = struct.unpack_from("<4I", section, 4)
        self._strings = section[header_length + strings_offset :]
        self._types = [_Type("void", 0, 0, ())]
        position = header_length + types_offset
        end = position + types_length
        while position < end:
            name, info, size_or_type = struct.unpack_from("<3I", section, position)
            kind, members = info >> 24 & 0x1F, info & 0xFFFF
            length = _FIXED_WORDS.get(kind, 0) + _MEMBER_WORDS.get(kind, 0) * members
            words = struct.unpack_from(f"<{length}I", section, position + 12)
            self._types.append(_Type(_text_at(self._strings, name), kind, size_or_type, words))
            position += 12 + 4 * length

    def enums(self) -> dict[str, dict[str, int]]:
        return {
            entry.name: {
                _text_at(self._strings, name): value
                for name, value in zip(entry.words[::2], entry.words[1::2], strict=True)
            }
            for entry in self._types
            if entry.kind == _Kind.ENUM
        }

    def struct(self, name: str) -> np.dtype[np.void]:
        for entry in self._types:
            if entry.kind == _Kind.STRUCT and entry.name == name:
                return self._dtype(entry)
        raise KeyError(name)

    def maps(self) -> dict[str, MapShape]:
        shapes = {}
        for section in (entry for entry in self._types if entry.kind == _Kind.SECTION):
            for variable in (self._types[number] for number in section.words[::3]):
                declared = self._types[variable.size_or_type]
                if section.name == ".maps":
                    shapes[variable.name] = self._shape(declared)
                elif section.name.startswith(SHARED_VALUE_PREFIX):
                    shapes[variable.name] = MapShape((), None, self._dtype(declared))
        return shapes

    def _shape(self, definition: _Type) -> MapShape:
        members = zip(
            definition.words[::3], (self._types[each] for each in definition.words[1::3]), strict=True
        )
        fields = {
            _text_at(self._strings, name): self._types[member.size_or_type]
            for name, member in members
            if member.kind == _Kind.POINTER
        }
        key, value = (self._dtype(fields.pop(name)) if name in fields else None for name in ("key", "value"))
        return MapShape(tuple((name, array.words[2]) for name, array in fields.items()), key, value)

    def _dtype(self, entry: _Type) -> np.dtype[Any]:
        if entry.kind == _Kind.INT:
            return np.dtype(f"<{'i' if entry.words[0] & _SIGNED else 'u'}{entry.size_or_type}")
        if entry.kind == _Kind.TYPEDEF:
            named = self._dtype(self._types[entry.size_or_type])
            return named.newbyteorder(">") if entry.name.startswith("__be") else named
        if entry.kind == _Kind.ARRAY:
            item, length = self._dtype(self._types[entry.words[0]]), entry.words[2]
            return np.dtype(f"V{length}") if item.itemsize == 1 else np.dtype((item, length))
        if entry.name in ("address", "bpf_timer"):
            # C splits an address into words for speed, and a timer is the kernel's. To Python they are bytes.
            return np.dtype(f"V{entry.size_or_type}")
        names, formats, offsets = map(list, zip(*self._members(entry), strict=True))
        return np.dtype(
            {"names": names, "formats": formats, "offsets": offsets, "itemsize": entry.size_or_type}
        )

    def _members(self, entry: _Type, start: int = 0) -> Iterator[tuple[str, np.dtype[Any], int]]:
        """Each one's name, type and offset. Those of a nameless union count as its parent's, as in C."""
        for name, number, bits in zip(entry.words[::3], entry.words[1::3], entry.words[2::3], strict=True):
            member, offset = self._types[number], start + bits // 8
            if name:
                yield _text_at(self._strings, name), self._dtype(member), offset
            else:
                yield from self._members(member, offset)
