"""Maintenance events, and the workshop's findings, in users' own words."""

import unicodedata
from collections.abc import Collection, Sequence

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.faults import Faults
from streamprog.formats.tables.cells.grid import as_text
from streamprog.formats.tables.cells.numbers import NumberReader
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spellings import EVENT_WORDS, MISSING
from streamprog.formats.tables.columns.layout import ColumnRoles
from streamprog.readings.frame import (
    EVENTS,
    FINDING,
    FINDINGS,
    MAX_MAGNITUDE,
    OPENING_EVENTS,
    UNKNOWN_AGE,
)
from streamprog.validation import nearest

_IGNORE = "ignore"
_FAILED_AND_REPLACED = "failed+replaced"
"""A workshop often writes one order for a breakdown and the new part."""
_MEANINGS = (*EVENTS, _FAILED_AND_REPLACED, *FINDINGS, _IGNORE)
_WORDS_SHOWN = 12
_IS_SPLIT = "\x1fsplit"
_NO_EVENT = (*MISSING, "0", "0.0", "false", "no", "n", "ok", "normal", "reading", "measurement")
_TRUE, _FALSE = ("true", "1", "1.0", "yes", "y", "x"), (*MISSING, "false", "0", "0.0", "no", "n")


def event_words(options: TableOptions) -> dict[str, str]:
    words = EVENT_WORDS | dict.fromkeys(map(_plain, _NO_EVENT), _IGNORE)
    for word, event in options.event_names.items():
        if event.lower() not in _MEANINGS:
            hint = nearest(event, _MEANINGS)
            raise InputError(f'--event-name {word}={event}: there is no event "{event}". {hint}')
        if event.lower() not in FINDINGS:
            words[_plain(word)] = event.lower()
    return words


def _listed(words: Collection[str]) -> str:
    shown = ", ".join(f'"{word:.60}"' for word in sorted(words)[:_WORDS_SHOWN])
    return shown + (" and others" if len(words) > _WORDS_SHOWN else "")


def _plain(word: str) -> str:
    return unicodedata.normalize("NFKC", word).lower().strip(" .!")


def read_events(
    cells: pl.DataFrame,
    layout: ColumnRoles,
    words: dict[str, str],
    numbers: NumberReader,
    faults: Faults,
) -> tuple[list[pl.Series], pl.Series]:
    """The columns `event`, `event_age` and `clock_restarts`, and which rows are unreadable."""
    assert layout.event
    said = as_text(layout.event.of(cells))
    meanings = {cell: words.get(_plain(cell)) for cell in said.drop_nulls().unique()}
    meant = (
        said.replace_strict(meanings, default=None, return_dtype=pl.String) if meanings else said
    )
    is_bad = said.is_not_null() & meant.is_null()
    unknown = [cell for cell, meaning in meanings.items() if meaning is None]
    remedy = (
        f"Pass --event-name WORD=EVENT or WORD=ignore for {_listed(unknown)}. "
        f"The events are {', '.join(EVENTS)} and {_FAILED_AND_REPLACED}."
    )
    faults.add(cells, is_bad, f"is not an event. {remedy}", layout.event)
    events = meant.replace(_IGNORE, None).alias("event")
    opens = events.is_in([*OPENING_EVENTS, _FAILED_AND_REPLACED]).fill_null(False)
    columns = [events]
    if layout.event_age:
        ages, unreadable = numbers.read(layout.event_age, cells)
        is_unknown = as_text(layout.event_age.of(cells)).str.to_lowercase().eq_missing("unknown")
        is_wrong = ((ages < 0) & (ages != UNKNOWN_AGE) | (ages > MAX_MAGNITUDE)).fill_null(False)
        is_wrong = opens & ~is_unknown & (is_wrong if unreadable is None else is_wrong | unreadable)
        faults.add(cells, is_wrong, 'is not an age. Give a number, or "unknown".', layout.event_age)
        is_bad |= is_wrong
        columns.append(ages.set(is_unknown, UNKNOWN_AGE).set(~opens, None).alias("event_age"))
    if layout.clock_restarts:
        text = as_text(layout.clock_restarts.of(cells)).str.to_lowercase()
        is_wrong = opens & ~text.is_in([*_TRUE, *_FALSE]).fill_null(True)
        faults.add(cells, is_wrong, "is neither true nor false.", layout.clock_restarts)
        is_bad |= is_wrong
        columns.append((opens & text.is_in(_TRUE).fill_null(False)).alias("clock_restarts"))
    return columns, is_bad


def with_one_event_a_row(readings: pl.DataFrame, signals: Sequence[str]) -> pl.DataFrame:
    """A row that says both becomes a failure with its values, and then a replacement."""
    if not (readings["event"] == _FAILED_AND_REPLACED).any():
        return readings
    event = pl.col("event")
    rows = readings.with_columns(
        event.str.split("+"), event.eq_missing(_FAILED_AND_REPLACED).alias(_IS_SPLIT)
    ).explode("event")
    of_new_part = [name for name in ("event_age", "clock_restarts", FINDING) if name in rows]
    return rows.with_columns(
        *(pl.when(~pl.col(_IS_SPLIT) | (event == "failed")).then(n).alias(n) for n in signals),
        *(pl.when(~pl.col(_IS_SPLIT) | (event != "failed")).then(n).alias(n) for n in of_new_part),
    ).drop(_IS_SPLIT)


class Findings:
    """Turns the findings of replacements into ours, and remembers those that have no meaning."""

    def __init__(self, options: TableOptions) -> None:
        own = {_plain(word): meaning.lower() for word, meaning in options.event_names.items()}
        self._words = dict.fromkeys(map(_plain, MISSING), _IGNORE) | {f: f for f in FINDINGS} | own
        self._unknown: set[str] = set()

    def translated(self, readings: pl.DataFrame) -> pl.DataFrame:
        is_replacement = pl.col("event") == "replaced"
        said = readings.filter(is_replacement)[FINDING].drop_nulls().unique()
        meanings = {cell: self._words.get(_plain(cell)) for cell in said}
        self._unknown |= {cell for cell, to in meanings.items() if to not in (*FINDINGS, _IGNORE)}
        known = {cell: to for cell, to in meanings.items() if to in FINDINGS}
        meant = pl.col(FINDING).replace_strict(known, default=None, return_dtype=pl.String)
        ours = pl.when(is_replacement).then(meant if known else None).otherwise(FINDING)
        return readings.with_columns(ours.alias(FINDING))

    def warnings(self) -> list[str]:
        if not self._unknown:
            return []
        return [
            f'findings that are neither "defect" nor "sound" count as none: '
            f"{_listed(self._unknown)}. Pass --event-name WORD=defect, WORD=sound or WORD=ignore."
        ]
