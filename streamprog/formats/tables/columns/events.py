"""Maintenance events in users' own words."""

import unicodedata

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.faults import Faults
from streamprog.formats.tables.cells.grid import as_text
from streamprog.formats.tables.cells.numbers import NumberReader
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spellings import EVENT_WORDS, MISSING
from streamprog.formats.tables.columns.layout import ColumnRoles
from streamprog.readings.frame import EVENTS, MAX_MAGNITUDE, OPENING_EVENTS, UNKNOWN_AGE
from streamprog.validation import nearest

_IGNORE = "ignore"
_NO_EVENT = (*MISSING, "0", "0.0", "false", "no", "n", "ok", "normal", "reading", "measurement")
_TRUE, _FALSE = ("true", "1", "1.0", "yes", "y", "x"), (*MISSING, "false", "0", "0.0", "no", "n")


def event_words(options: TableOptions) -> dict[str, str]:
    words = EVENT_WORDS | dict.fromkeys(map(_plain, _NO_EVENT), _IGNORE)
    for word, event in options.event_names.items():
        if event.lower() not in (*EVENTS, _IGNORE):
            hint = nearest(event, (*EVENTS, _IGNORE))
            raise InputError(f'--event-name {word}={event}: there is no event "{event}". {hint}')
        words[_plain(word)] = event.lower()
    return words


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
    remedy = f"Use one of {', '.join(EVENTS)}; or pass --event-name WORD=EVENT or WORD=ignore."
    faults.add(cells, is_bad, f"is not an event. {remedy}", layout.event)
    events = meant.replace(_IGNORE, None).alias("event")
    opens = events.is_in(OPENING_EVENTS).fill_null(False)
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
