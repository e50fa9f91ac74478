"""The real speaker, with files in place of Secrets: `python -m tests.lab.harness.speaker_entry DIRECTORY`."""

import asyncio
import sys
from pathlib import Path

from maglev_agent.speaker.main import run_speaker
from maglev_agent.speaker.passwords import NoPasswordError
from maglev_agent.speaker.settings import SpeakerSettings
from maglev_kube.logs import configure_logging


class PasswordFiles:
    def __init__(self, directory: Path) -> None:
        self._directory = directory

    async def follow(self, secrets: set[str]) -> None:
        pass

    def read(self, secret: str, key: str) -> bytes:
        try:
            return (self._directory / f"{secret}.{key}").read_bytes()
        except FileNotFoundError:
            raise NoPasswordError(f"there is no Secret {secret}") from None


if __name__ == "__main__":
    configure_logging("text", "info")
    asyncio.run(run_speaker(SpeakerSettings.from_environment(), PasswordFiles(Path(sys.argv[1]))))
