"""What the agent keeps in the BPF file system, so that forwarding outlives it.

links/            one for each attachment
STATE/maps/       the state; maps.py names its files
STATE/chunks/     the memory that holds the tables
STATE/programs/   for the diagnostic commands
"""

import shutil
from pathlib import Path

from maglev_agent.bpf.hooks import Hooks
from maglev_agent.bpf.objects import Descriptor, Map

# The same for every state version.
STATE_FOLDER = "v1-14e0427a"


class Pins:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.state = root / STATE_FOLDER

    def open_maps(self, folder: str) -> dict[str, Map]:
        # A name with a dash is a pin that was being replaced when its agent died.
        return {
            path.name: Map.open_pinned(path)
            for path in (self.state / folder).glob("*")
            if "-" not in path.name
        }

    def pin(self, folder: str, name: str, descriptor: Descriptor) -> None:
        (self.state / folder).mkdir(parents=True, exist_ok=True)
        descriptor.pin(self.state / folder / name)

    def unpin(self, folder: str, name: str) -> None:
        (self.state / folder / name).unlink(missing_ok=True)


def remove_all(root: Path) -> None:
    """Takes the data plane off this node."""
    if root.exists():
        Hooks(root).keep_only(())
        shutil.rmtree(root)
