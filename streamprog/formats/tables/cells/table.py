"""What the reader hands back."""

from dataclasses import dataclass, field

import polars as pl

REJECTED_SCHEMA = dict.fromkeys(("source", "place", "reason", "text"), pl.String)


@dataclass(frozen=True)
class Table:
    readings: pl.DataFrame
    """In the shape that streamprog.readings describes."""
    rejected: pl.DataFrame
    """The rows that were set aside: source, place, reason, text."""
    notes: list[str]
    """What was read, assumed and skipped, for standard error."""
    signals: tuple[str, ...]
    sources: tuple[str, ...]
    """The path of every file that was read."""
    warnings: list[str] = field(default_factory=list)
    """Where the readings probably do not mean what they say. These are among the notes too."""
    clock_unit: str | None = None
    """What the header of the time column says that it counts, such as "cycles"."""
