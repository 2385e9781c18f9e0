"""Signs that a mapping reads less than the messages hold, or something else than is meant."""

import re
from collections.abc import Sequence
from typing import Any

from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import Named, Steps, opened, spelt, value_at
from streamprog.formats.messages.selection import Where
from streamprog.readings.checks import merged_spellings

VALUE_FIELD = re.compile(r"v|val|(\w*_?)value|reading", re.IGNORECASE)
NAME_FIELD = re.compile(
    r"n|key|id|alias|type|(tag|metric|signal|sensor|\w*_?name)(_?id)?", re.IGNORECASE
)


class Doubts:
    def __init__(
        self, mapping: MessageMapping, columns: Sequence[str], where: Where | None
    ) -> None:
        signals = [mapping.value or mapping.signal_path(name) for name in columns]
        self._clocks = _indexed([mapping.time, mapping.timestamp, *mapping.unit_paths])
        self._tags = _indexed([mapping.signal] if mapping.signal else [])
        self._signals = _indexed(signals)
        self._where = where
        self._names: dict[tuple[Steps, str], str] = {}
        self._found: dict[object, str] = {}
        self._given = 0
        self.are_possible = bool(self._clocks or self._tags or self._signals)

    def look_at(self, messages: Sequence[Any]) -> None:
        for message in messages:
            for path, at in (*self._clocks, *self._tags):
                held = opened(value_at(message, path[:at]))
                # A row of cells has a time in one place, and a list of readings in every place.
                if isinstance(held, list) and len(held) > 1 and path[at + 1 :]:
                    self._found.setdefault(
                        path[:at],
                        f'"{spelt(path[:at])}" holds {len(held)} elements, and "{spelt(path)}" '
                        f'reads only one. Set each = "{spelt(path[:at])}" in [message], and write '
                        "the paths as they are within an element.",
                    )
            for path, at in self._signals:
                self._look_at_names(message, path, at)

    def take_new(self) -> list[str]:
        for test, texts in self._where.spellings.items() if self._where else ():
            for warning in merged_spellings(test, texts):
                self._found.setdefault(test, warning)
        new, self._given = list(self._found.values())[self._given :], len(self._found)
        return new

    def _look_at_names(self, message: Any, path: Steps, at: int) -> None:
        element = opened(value_at(message, path[: at + 1]))
        if not isinstance(element, dict) or not path[at + 1 :]:
            return
        for field, name in element.items():
            if not isinstance(name, str | int) or not NAME_FIELD.fullmatch(str(field)):
                continue
            name = ascii(name).strip("'")[:60]
            first = self._names.setdefault((path, field), name)
            if name != first or VALUE_FIELD.fullmatch(str(path[at + 1])):
                by_name = (*path[:at], Named(field, first), *path[at + 1 :])
                self._found.setdefault(
                    path[:at],
                    f'"{spelt(path)}" reads a list of names and values by position, so an absent '
                    f'item would move another into its place. Write "{spelt(by_name)}" in signals.',
                )


def list_in_the_way(mapping: MessageMapping, message: Any) -> str:
    """A sentence to add to a rejection, if a path asks a list for a field."""
    for path in [*mapping.paths(), (*mapping.values, "")]:
        for at in range(1, len(path)):
            held = opened(value_at(message, path[:at])) if isinstance(path[at], str) else None
            if isinstance(held, list) and held and isinstance(held[0], dict):
                return f' "{spelt(path[:at])}" is a list: to read each element, set each.'
    return ""


def _indexed(paths: Sequence[Steps]) -> list[tuple[Steps, int]]:
    """Those that hold an index, each with the place of its last."""
    places = {path: at for path in paths for at, step in enumerate(path) if type(step) is int}
    return list(places.items())
