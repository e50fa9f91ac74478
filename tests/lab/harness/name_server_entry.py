"""The real name server, with a file in place of the API server, as in `agent_entry`."""

import asyncio
import sys
from collections.abc import Callable
from pathlib import Path

from maglev_dns.inputs import Inputs
from maglev_dns.main import serve, start_up
from tests.lab.harness.agent_entry import POLL_SECONDS


class FileSource:
    def __init__(self, path: Path) -> None:
        self._path = path

    async def run(self, on_change: Callable[[Inputs], None]) -> None:
        seen = None
        while True:
            if self._path.exists() and (content := self._path.read_bytes()) != seen:
                seen = content
                on_change(Inputs.model_validate_json(content))
            await asyncio.sleep(POLL_SECONDS)


if __name__ == "__main__":
    asyncio.run(serve(start_up(), FileSource(Path(sys.argv[1]))))
