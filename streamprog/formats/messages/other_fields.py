"""The fields that a mapping leaves unread, checked as a table's other columns are."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import polars as pl

from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import Steps, spelt
from streamprog.readings.other_columns import OtherColumnCheck

_ROWS_LOOKED_AT, _MOST_FIELDS, _DEEPEST = 2000, 40, 3


class OtherFields:
    """It sees only a feed's first readings, so that the later ones cost nothing."""

    def __init__(
        self, mapping: MessageMapping, columns: Sequence[str], read: Sequence[Steps]
    ) -> None:
        """`read` are the paths of labels and of `where`."""
        self._columns, self._units = columns, [spelt(path) for path in mapping.unit_paths]
        self._known = {*mapping.paths(), *map(mapping.signal_path, columns), *read} - {
            mapping.values
        }
        self._frames: list[pl.DataFrame] = []
        self._fields: list[dict[str, str]] = []
        self._judged, self._named = 0, set[str]()
        # A user's decoder may keep state, so it must not see a message twice.
        self._room = 0 if mapping.decoder else _ROWS_LOOKED_AT

    def new_warnings(self, readings: pl.DataFrame, message_of: Callable[[int], Any]) -> list[str]:
        """`message_of` gives the message behind a row."""
        if not (rows := min(self._room, readings.height)):
            return []
        self._room -= rows
        self._frames.append(readings.head(rows))
        self._fields += [dict(self._unread(message_of(row), ())) for row in range(rows)]
        if self._room and len(self._fields) < 1.25 * self._judged:
            return []
        self._judged = len(self._fields)
        names = list(dict.fromkeys(name for fields in self._fields for name in fields))
        others = {n: pl.Series([f.get(n) for f in self._fields]) for n in names[:_MOST_FIELDS]}
        seen = pl.concat(self._frames, how="diagonal_relaxed")
        check = OtherColumnCheck(self._columns, self._units, is_table=False)
        check.see_values(seen, others)
        check.see_histories(seen, others)
        found = {name: text for name, text in check.warnings().items() if name not in self._named}
        self._named.update(found)
        return list(found.values())

    def _unread(self, value: Any, path: Steps) -> Iterator[tuple[str, str]]:
        if path in self._known:
            return
        if isinstance(value, dict) and len(path) < _DEEPEST and len(value) <= _MOST_FIELDS:
            for key, inner in value.items():
                if isinstance(key, str) and key.isprintable() and not key.startswith("$"):
                    yield from self._unread(inner, (*path, key))
        elif path and isinstance(value, str | int) and (text := repr(value).strip("'")):
            yield spelt(path)[:60], text[:60]
