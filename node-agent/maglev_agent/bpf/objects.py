"""Maps, programs and links, each held by a file descriptor."""

import contextlib
import ctypes
import errno
import mmap
import os
from collections.abc import Iterator
from ctypes import byref, c_uint32, c_uint64, c_void_p
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from maglev_agent.bpf import libbpf
from maglev_agent.bpf.layout import Records

_ARRAY = 2
_MMAPABLE = 1 << 10
# Entries read by one system call: few enough that the caller can go on serving between them.
BATCH = 16384

Info = TypeVar("Info", bound=ctypes.Structure)


def possible_cpus() -> int:
    return libbpf.call("libbpf_num_possible_cpus")


def u32(value: int) -> bytes:
    return value.to_bytes(4, "little")


class Descriptor:
    def __init__(self, fd: int) -> None:
        self.fd = fd

    @classmethod
    def open_pinned(cls, path: Path) -> Self:
        return cls(libbpf.call("bpf_obj_get", bytes(path)))

    def pin(self, path: Path) -> None:
        """Pins the object, taking the place of whatever was there in one step."""
        staged = path.with_name(f"{path.name}-new")
        staged.unlink(missing_ok=True)
        libbpf.call("bpf_obj_pin", self.fd, bytes(staged))
        staged.replace(path)

    def read_info(self, info: Info) -> Info:
        libbpf.call("bpf_obj_get_info_by_fd", self.fd, byref(info), byref(c_uint32(ctypes.sizeof(info))))
        return info

    def __del__(self) -> None:
        os.close(self.fd)


class Map(Descriptor):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        self.info = self.read_info(libbpf.MapInfo())

    @classmethod
    def shared_block(cls, name: str, size: int) -> Self:
        """An array of one value, which can be mapped into memory."""
        options = libbpf.MapCreateOptions(map_flags=_MMAPABLE)
        return cls(libbpf.call("bpf_map_create", _ARRAY, name.encode(), 4, size, 1, byref(options)))

    @property
    def capacity(self) -> int:
        return int(self.info.max_entries)

    @property
    def is_shared_array(self) -> bool:
        return bool(self.info.flags & _MMAPABLE)

    def get(self, key: bytes) -> bytes | None:
        return self._lookup(key, self.info.value_size)

    def get_per_cpu(self, key: bytes, dtype: np.dtype[Any]) -> Records:
        """One row for each CPU."""
        cpus = possible_cpus()
        return np.frombuffer(self._lookup(key, self.info.value_size * cpus) or b"", dtype).reshape(cpus, -1)

    def _lookup(self, key: bytes, size: int) -> bytes | None:
        value = ctypes.create_string_buffer(size)
        try:
            libbpf.call("bpf_map_lookup_elem", self.fd, key, value)
        except FileNotFoundError:
            return None
        return value.raw

    def put(self, key: bytes, value: bytes) -> None:
        libbpf.call("bpf_map_update_elem", self.fd, key, value, c_uint64(0))

    def put_all(self, keys: Records, values: Records) -> None:
        count = c_uint32(len(keys))
        libbpf.call("bpf_map_update_batch", self.fd, keys.tobytes(), values.tobytes(), byref(count), None)

    def discard(self, key: bytes) -> None:
        with contextlib.suppress(FileNotFoundError):
            libbpf.call("bpf_map_delete_elem", self.fd, key)

    def discard_all(self, keys: Records) -> None:
        """For entries that nothing else deletes."""
        if len(keys):
            libbpf.call("bpf_map_delete_batch", self.fd, keys.tobytes(), byref(c_uint32(len(keys))), None)

    def all_keys(self) -> list[bytes]:
        """For the maps that only the agent writes."""
        found: list[bytes] = []
        key = ctypes.create_string_buffer(self.info.key_size)
        with contextlib.suppress(FileNotFoundError):
            while True:
                libbpf.call("bpf_map_get_next_key", self.fd, found[-1] if found else None, key)
                found.append(key.raw)
        return found

    def batches(self, key: np.dtype[Any], value: np.dtype[Any]) -> Iterator[tuple[Records, Records]]:
        """Every entry of a hash map that is there throughout, once, even while packets change the map."""
        position, started, result = c_uint64(), False, 0
        while result != -errno.ENOENT:
            keys, values, count = np.empty(BATCH, key), np.empty(BATCH, value), c_uint32(BATCH)
            result = libbpf.library().bpf_map_lookup_batch(
                self.fd,
                byref(position) if started else None,
                byref(position),
                c_void_p(keys.ctypes.data),
                c_void_p(values.ctypes.data),
                byref(count),
                None,
            )
            if result not in (0, -errno.ENOENT):
                raise OSError(-result, f"bpf_map_lookup_batch: {os.strerror(-result)}")
            started = True
            if count.value:
                yield keys[: count.value], values[: count.value]

    def view(self, dtype: np.dtype[Any]) -> Records:
        """An array map's own memory: a store to it is what the next packet reads."""
        return np.frombuffer(mmap.mmap(self.fd, self.info.value_size * self.capacity), dtype)


class SyncedMap:
    """Keeps a small hash map equal to a dict, writing only what differs."""

    def __init__(self, target: Map) -> None:
        self._map = target
        self.entries = {key: target.get(key) or b"" for key in target.all_keys()}

    def put(self, key: bytes, value: bytes) -> None:
        if self.entries.get(key) != value:
            self._map.put(key, value)
            self.entries[key] = value

    def discard(self, key: bytes) -> None:
        if self.entries.pop(key, None) is not None:
            self._map.discard(key)

    def replace(self, wanted: dict[bytes, bytes]) -> None:
        for key in self.entries.keys() - wanted.keys():
            self.discard(key)
        for key, value in wanted.items():
            self.put(key, value)


class Run(NamedTuple):
    action: int
    frame: bytes
    nanoseconds: int


class Program(Descriptor):
    @property
    def id(self) -> int:
        return int(self.read_info(libbpf.ProgramInfo()).id)

    def run(self, frame: bytes, *, context: bytes | None = None, repeat: int = 1, flags: int = 0) -> Run:
        """Runs the program on a frame, in the kernel, and sends nothing."""
        output = ctypes.create_string_buffer(len(frame) + 256)
        options = libbpf.TestRunOptions(
            data_in=frame,
            data_size_in=len(frame),
            data_out=ctypes.addressof(output),
            data_size_out=len(output),
            ctx_in=context,
            ctx_size_in=len(context or b""),
            repeat=repeat,
            flags=flags,
        )
        libbpf.call("bpf_prog_test_run_opts", self.fd, byref(options))
        return Run(options.retval, ctypes.string_at(output, options.data_size_out), options.duration)

    def run_in_place(self, buffer: Records, step: int) -> None:
        """Runs the program on each so many bytes of a buffer, which it may change but not resize."""
        options = libbpf.TestRunOptions(repeat=1)
        first = buffer.ctypes.data
        for start in range(0, buffer.nbytes, step):
            options.data_in = options.data_out = first + start
            options.data_size_in = options.data_size_out = min(step, buffer.nbytes - start)
            libbpf.call("bpf_prog_test_run_opts", self.fd, byref(options))


class BpfLink(Descriptor):
    @classmethod
    def attach(cls, program: Program, interface: int, attach_type: int, flags: int) -> Self:
        options = libbpf.LinkOptions(flags=flags)
        return cls(libbpf.call("bpf_link_create", program.fd, interface, attach_type, byref(options)))

    def swap(self, program: Program) -> None:
        """Every packet runs either the old program or the new."""
        libbpf.call("bpf_link_update", self.fd, program.fd, None)

    def attached_program(self) -> int | None:
        """Its program's id, or None once it is detached."""
        info = self.read_info(libbpf.LinkInfo())
        return int(info.prog_id) if info.ifindex else None

    def detach(self) -> None:
        """Unlike unpinning, this works while another process holds the link open."""
        libbpf.call("bpf_link_detach", self.fd)
