"""The earlier releases, from git history."""

import subprocess
import sys
from pathlib import Path

from devtools import cache
from devtools.process import run

# The first release, and the latest.
COMMIT = "5c07110"
LATEST = "78ca796"
PACKAGE_FOLDERS = ("core", "kube", "operator", "node-agent", "cli")


def checkout(commit: str = COMMIT) -> Path:
    """Its whole tree, with the C parts compiled."""

    def fill(path: Path) -> None:
        path.mkdir()
        git = ("git", "-c", "safe.directory=*", "-C", str(Path(__file__).parents[1]))
        archive = subprocess.check_output([*git, "archive", commit])
        subprocess.run(["tar", "-x", "-C", path], input=archive, check=True)
        run(sys.executable, path / "hatch_build.py")

    return cache.entry("released", commit, fill)
