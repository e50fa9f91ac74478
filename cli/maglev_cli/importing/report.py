"""What an import has to tell."""

from dataclasses import dataclass, field


@dataclass
class Report:
    # Input that cannot be read. Nothing is printed.
    errors: list[str] = field(default_factory=list)
    # Settings that are lost or changed.
    warnings: list[str] = field(default_factory=list)
    # What is left for the user to do, though nothing is lost.
    notes: list[str] = field(default_factory=list)
