"""The last release, from git history."""

import os
import subprocess
import sys
from pathlib import Path

from devtools import cache
from devtools.process import run

COMMIT = "372caca"
PACKAGE_FOLDERS = ("core", "kube", "operator", "node-agent", "name-server", "cli")


def checkout() -> Path:
    """Its whole tree, with the C parts compiled."""

    def fill(path: Path) -> None:
        path.mkdir()
        git = ("git", "-c", "safe.directory=*", "-C", str(Path(__file__).parents[1]))
        archive = subprocess.check_output([*git, "archive", COMMIT])
        subprocess.run(["tar", "-x", "-C", path], input=archive, check=True)
        run(sys.executable, path / "hatch_build.py")

    return cache.entry("released", COMMIT, fill)


def python_path() -> str:
    """The PYTHONPATH under which its packages are imported, and not this checkout's."""
    return os.pathsep.join(str(checkout() / folder) for folder in PACKAGE_FOLDERS)
