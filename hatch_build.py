"""Compiles the C parts into their packages.

`python hatch_build.py` rebuilds them in a checkout; `python hatch_build.py SOURCE OUTPUT` builds a BPF file.
"""

import platform
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

import ziglang
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent
ZIG_CC = [sys.executable, "-m", "ziglang", "cc", "-Wall", "-Wextra", "-Werror"]


def compile_bpf(source: Path, output: Path) -> None:
    headers = Path(ziglang.__file__).parent / "lib/libc/include"
    # The programs use only kernel headers that are the same on every little-endian machine.
    includes = [f"-isystem{headers / name}" for name in ("x86-linux-any", "any-linux-any")]
    flags = ["-target", "bpfel-freestanding", "-mcpu=v3", "-O2", "-g", f"-ffile-prefix-map={ROOT}=."]
    _compile([*flags, *includes, f"-I{ROOT / 'node-agent/bpf'}", "-c", str(source)], output)


def compile_library(source: Path, output: Path, machine: str = platform.machine()) -> None:
    target = ["-target", f"{machine}-linux-gnu"] if sys.platform == "linux" else []
    _compile([*target, "-O3", "-s", "-shared", "-fPIC", str(source)], output)


def _compile(arguments: list[str], output: Path) -> None:
    # A running process may have the old file mapped, so it is replaced and never overwritten.
    partial = output.with_name(f"partial-{output.name}")
    subprocess.run([*ZIG_CC, *arguments, "-o", str(partial)], check=True)
    partial.replace(output)


def compile_all() -> None:
    for source in ROOT.glob("node-agent/bpf/*.c"):
        compile_bpf(source, ROOT / "node-agent/maglev_agent/bpf" / f"{source.stem}.o")
    for source in ROOT.glob("core/maglev/**/*.c"):
        compile_library(source, source.with_name(f"lib{source.stem}.so"))


class NativeBuild(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compile_all()
        build_data["pure_python"] = False
        build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        compile_bpf(Path(sys.argv[1]), Path(sys.argv[2]))
    else:
        compile_all()
