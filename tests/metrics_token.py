"""The metrics token of every program that a test starts."""

from pathlib import Path

TOKEN_FILE = Path(__file__).with_suffix(".txt")
AUTHORIZATION = {"Authorization": f"Bearer {TOKEN_FILE.read_text().strip()}"}
