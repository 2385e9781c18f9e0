"""Requests that a partition has yet to carry out. They live in its checkpoint's notes."""

from typing import Any

REBUILDS, IMPORTS, DELETIONS = "rebuilds", "imports", "deletions"
_MOST_NAMES = 200
_FIRST, _LAST = "\x1ffirst", "\x1flast"
"""Stand for all the requests that found no room, so that a checkpoint stays small."""


class PendingRequests:
    """For each kind of request, the offset at which each unit or import was asked for."""

    def __init__(self, notes: dict[str, Any]) -> None:
        self._notes = notes

    def of(self, kind: str) -> dict[str, int]:
        return dict(self._notes.get(kind, {}))

    def names(self, kind: str) -> set[str] | None:
        """None if they were too many to list."""
        asked = self.of(kind)
        return None if _FIRST in asked else set(asked)

    def add(self, kind: str, name: str, offset: int) -> None:
        asked = self._notes.setdefault(kind, {})
        if name in asked or len(asked) < _MOST_NAMES:
            asked[name] = offset
        else:
            asked.setdefault(_FIRST, offset)
            asked[_LAST] = offset

    def clear(self, end: int, *kinds: str) -> None:
        """Those below the offset `end` are done."""
        for kind in kinds:
            asked = self._notes.pop(kind, {})
            if later := {name: offset for name, offset in asked.items() if offset >= end}:
                self._notes[kind] = {_FIRST: end} | later if _LAST in later else later
