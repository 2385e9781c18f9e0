"""Warnings about columns or fields that are not read, but change what the readings mean."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from streamprog.readings import status_words
from streamprog.readings.jumps import is_explained, is_set_by
from streamprog.readings.status_words import Test, Words, key_of

Others = Mapping[str, pl.Series]
"""By header or path, with a cell for each row of the readings."""

_PART = re.compile(
    r"(position|pos|side|seite|axle|achse|bogie|car|channel|location|point|unit|asset|engine|"
    r"bearing|wheel|motor|pump|machine|device|component|serial|cell|train|vehicle)(id|no|number)?"
)
_MEASURED = re.compile(r"-?(\d{3,}|\d*[.,]\d*[1-9].*)")
_PLACE = "\x1fplace"
_MOST_VALUES = 64
_UNITS_LOOKED_AT, _ROWS_LOOKED_AT, _SIGNALS_LOOKED_AT, _COLUMNS_LOOKED_AT = 8, 4000, 4, 12


def names_a_part(name: str) -> bool:
    return bool(_PART.fullmatch(key_of(name)))


class OtherColumnCheck:
    """Notes which values such columns take on the rows that count, and then judges them."""

    def __init__(self, signals: Sequence[str], units: Sequence[str], *, is_table: bool) -> None:
        """`units` are the headers or paths that name the unit."""
        self._signals, self._units, self._is_table = signals, units, is_table
        self._is_status: dict[str, bool] = {}
        self._at_readings: dict[str, Words] = defaultdict(set)
        self._at_events: dict[str, Words] = defaultdict(set)
        self._has_failures = False
        self._ends_lives: set[str] = set()
        self._hidden_groups: dict[str, str] = {}

    def see_values(self, readings: pl.DataFrame, others: Others) -> None:
        """Quick enough for every row."""
        events = readings["event"] if "event" in readings and readings["event"].count() else None
        self._has_failures |= events is not None and "failed" in events
        for name, cells in others.items():
            if events is not None:
                _collect(self._at_events[name], cells.filter(events.is_not_null()))
            if name not in self._is_status and (first := _words(cells.drop_nulls().head(20))):
                self._is_status[name] = status_words.may_be_a_status(name, [*filter(None, first)])
            if self._signals and self._is_status.get(name):
                _collect(self._at_readings[name], self._on_readings(name, cells, readings))

    def see_histories(self, readings: pl.DataFrame, others: Others) -> None:
        """Look among the first units for a column by whose values a jagged signal is smooth."""
        suspects = [name for name, cells in others.items() if _may_name(name, cells)]
        if not suspects or readings.height < 6:
            return
        rows = _sample(readings)
        times = rows["time" if "time" in rows and rows["time"].count() else "timestamp"].to_numpy()
        signals = {
            name: rows[name].to_numpy() for name in self._signals if rows[name].n_unique() > 1
        }
        is_new = rows["unit"].ne_missing(rows["unit"].shift())
        is_new |= rows["event"].is_not_null() if "event" in rows else False
        lives = is_new.to_numpy().cumsum()
        for name in suspects[:_COLUMNS_LOOKED_AT]:
            words = np.array([word or "" for word in _words(others[name].gather(rows[_PLACE]))])
            kinds, kind = np.unique(words, return_inverse=True)
            is_set = np.isin(np.char.lower(kinds), [*status_words.YES])[kind]
            if np.diff(lives)[is_set[:-1]].all():
                self._ends_lives.add(name)
            groups = lives * len(kinds) + kind
            if self._hidden_groups or not lives[-1] < len(np.unique(groups)) <= len(words) / 2:
                continue
            looked_at = list(signals)[:_SIGNALS_LOOKED_AT]
            jumpy = [s for s in looked_at if is_explained(times, signals[s], lives, groups)]
            usual = str(kinds[np.bincount(kind, words != "").argmax()])
            turns = np.count_nonzero(np.diff(groups))
            # An operating condition that is read too is no surprise.
            if jumpy and not (
                len(signals) > 1 and any(is_set_by(groups, v) for v in signals.values())
            ):
                self._note_groups(f'"{jumpy[0]}" jumps with', name, usual)
            elif names_a_part(name) and turns > max(len(words) / 2, 2 * lives[-1]):
                self._note_groups("a unit's readings take turns among the values of", name, usual)

    def warnings(self) -> dict[str, str]:
        """By column."""
        return self._hidden_groups | dict(self._of_statuses())

    def _on_readings(self, name: str, cells: pl.Series, readings: pl.DataFrame) -> pl.Series:
        """Bad quality does no harm where there is no value, but a failure may be marked there."""
        is_empty = readings[self._signals[0]].is_null()
        for signal in self._signals[1:] if is_empty.any() else ():
            is_empty &= readings[signal].is_null()
        is_flag = status_words.failure_mark(name, {"1"}, ends_lives=False)
        return cells.filter(~is_empty) if is_empty.any() and not is_flag else cells

    def _of_statuses(self) -> Iterator[tuple[str, str]]:
        for name, values in self._at_readings.items():
            if bad := status_words.bad_quality(name, values):
                cause = f'"{name}" marks some readings "{bad[0]}", and they are used like the rest'
                yield name, f"{cause}. To leave them out, {self._where(name, bad[1])}."
            mark = status_words.failure_mark(name, values, ends_lives=name in self._ends_lives)
            if mark and not self._has_failures:
                meanings = (
                    f'"{w}" = "{"failed" * (w == mark)}"' for w in sorted(filter(None, values))
                )
                remedy = (
                    f'set event = "{name}" and events = {{ {", ".join(meanings)} }} in [message]'
                )
                if self._is_table:
                    remedy = f'pass --event-column "{name}" --event-name {mark}=failed'
                yield (
                    name,
                    f'"{name}" seems to mark failures, but is no event. If it does, {remedy}.',
                )
        for name, values in self._at_events.items():
            if undone := status_words.not_carried_out(name, values):
                cause = (
                    f'"{name}" says "{undone[0]}" of some events, which are applied all the same'
                )
                remedy = self._where(name, [("!=", word) for word in undone])
                yield name, f"{cause}. If they did not happen, {remedy}."

    def _note_groups(self, cause: str, name: str, usual: str) -> None:
        parts = [*self._units, name]
        remedy = f"set unit_parts = {json.dumps(parts)} in [message]"
        if self._is_table:
            remedy = f'pass --unit-column "{"+".join(parts)}"'
        self._hidden_groups[name] = (
            f'{cause} "{name}". If that is part of the unit\'s name, {remedy}. If only some of '
            f"its values count, {self._where(name, [('==', usual)])} or the like."
        )

    def _where(self, name: str, tests: list[Test]) -> str:
        quoted = ((sign, f'"{w}"' if re.fullmatch(r"0\d+", w) else w) for sign, w in tests)
        texts = [f"'{name} {sign} {word}'" for sign, word in quoted]
        if self._is_table:
            return "pass " + " ".join(f"--where {text}" for text in texts)
        return f"set where = [{', '.join(texts)}]"


def _words(cells: pl.Series) -> list[str | None]:
    whole = ".0" if cells.dtype.is_float() else ""
    return [
        None if c is None else str(c).strip().removesuffix(whole) or None for c in cells.to_list()
    ]


def _collect(values: Words, cells: pl.Series) -> None:
    if len(values) <= _MOST_VALUES:
        values.update(_words(cells.unique().head(_MOST_VALUES + 1)))


def _may_name(name: str, cells: pl.Series) -> bool:
    """Words and small whole numbers may name something. Other numbers measure it."""
    if not names_a_part(name) and any(_MEASURED.fullmatch(w or "") for w in _words(cells.head(20))):
        return False
    return 1 < cells.n_unique() <= _MOST_VALUES


def _sample(readings: pl.DataFrame) -> pl.DataFrame:
    units = readings["unit"].head(_ROWS_LOOKED_AT).unique(maintain_order=True)
    is_taken = pl.col("unit").is_in(units.head(_UNITS_LOOKED_AT).implode())
    rows = readings.with_row_index(_PLACE).filter(is_taken).head(_ROWS_LOOKED_AT)
    clocks = [name for name in ("timestamp", "time") if name in rows]
    return rows.sort("unit", *clocks, maintain_order=True)
