"""The real agent, with a file in place of the API server: `python -m tests.lab.harness.agent_entry FILE`."""

import asyncio
import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path

from pydantic import ConfigDict, TypeAdapter

from maglev_agent.desired.wanted import Wanted

POLL_SECONDS = 0.02
USUAL_BYTES = 32768
_FILE = TypeAdapter(list[Wanted], config=ConfigDict(ser_json_bytes="hex", val_json_bytes="hex"))


def write_view(path: Path, wanted: Wanted) -> None:
    draft = path.with_suffix(".draft")
    # A guest's Linux 6.12 reads for ever if a longer file takes the place of the one that it has opened.
    # As in what the operator publishes, an agent of another release fills in its own defaults.
    draft.write_bytes(_FILE.dump_json([wanted], exclude_defaults=True).ljust(USUAL_BYTES))
    draft.replace(path)


class FileSource:
    stale_seconds = 0.0

    def __init__(self, path: Path) -> None:
        self._path = path
        self._view: Wanted | None = None

    def waiting_for(self) -> list[str]:
        return [] if self._view else [f"{self._path} does not exist yet"]

    def note_operator(self) -> None:
        """The watches, which run in the lab's process, read the Lease instead."""

    async def run(self, on_change: Callable[[Wanted], None]) -> None:
        seen = None
        while True:
            if self._path.exists() and (content := self._path.read_bytes()) != seen:
                seen = content
                self._view = self._sharing_unchanged_sets(_FILE.validate_json(content)[0])
                on_change(self._view)
            await asyncio.sleep(POLL_SECONDS)

    def _sharing_unchanged_sets(self, view: Wanted) -> Wanted:
        old = self._view.sets if self._view else {}
        sets = {key: old[key] if old.get(key) == new else new for key, new in view.sets.items()}
        return dataclasses.replace(view, sets=sets)


def main() -> None:
    # Imported here so that the lab, which needs only `write_view`, does not load the agent.
    from maglev_agent.main import run_agent, until_signalled
    from maglev_agent.settings import AgentSettings
    from maglev_kube.logs import configure_logging

    settings = AgentSettings.from_environment()
    configure_logging(settings.log_format, settings.log_level)
    asyncio.run(until_signalled(run_agent(settings, FileSource(Path(sys.argv[1])))))


if __name__ == "__main__":
    main()
