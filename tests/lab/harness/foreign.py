"""Somebody else's programs on a node, from foreign.c: loaded and attached with none of the agent's code."""

import ctypes
import os
import socket
import struct
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from devtools import cache
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import PROJECT

TAKEN_PORT = 8001
TCX_HOOKS, TCX_FIRST = {"ingress": 46, "egress": 47}, 1 << 3
XDP_HOOK, XDP_MODES = 37, {"generic": 2, "native": 4}


def compiled() -> Path:
    source = Path(__file__).with_suffix(".c")

    def build(directory: Path) -> None:
        directory.mkdir()
        subprocess.run([sys.executable, PROJECT / "hatch_build.py", source, directory / "bpf.o"], check=True)

    return cache.entry(f"lab-{source.stem}", source.read_bytes(), build) / "bpf.o"


class Programs:
    def __init__(self, node: Namespace, path: Path) -> None:
        self._node = node
        self._cleanup = ExitStack()
        self._libbpf = libbpf = ctypes.CDLL("libbpf.so.1")
        libbpf.bpf_object__open_file.restype = ctypes.c_void_p
        libbpf.bpf_object__find_program_by_name.restype = ctypes.c_void_p
        self._object = ctypes.c_void_p(libbpf.bpf_object__open_file(bytes(path), None))
        self._cleanup.callback(libbpf.bpf_object__close, self._object)
        _checked(libbpf.bpf_object__load(self._object))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def attach_by_xdp(self, program: str, device: str, mode: str) -> None:
        self._link(program, device, XDP_HOOK, XDP_MODES[mode])

    def attach_by_tcx(self, program: str, device: str, hook: str, *, first: bool = False) -> None:
        self._link(program, device, TCX_HOOKS[hook], TCX_FIRST if first else 0)

    def _link(self, program: str, device: str, hook: int, flags: int) -> None:
        options = struct.pack("QI4x", 16, flags)
        with self._node.entered():
            index = socket.if_nametoindex(device)
            link = self._libbpf.bpf_link_create(self._descriptor(program), index, hook, options)
        self._cleanup.callback(os.close, _checked(link))

    def _descriptor(self, name: str) -> int:
        program = self._libbpf.bpf_object__find_program_by_name(self._object, name.encode())
        return _checked(self._libbpf.bpf_program__fd(ctypes.c_void_p(program)))


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result
