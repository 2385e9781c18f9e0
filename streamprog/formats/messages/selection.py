"""Which objects of a message are readings: `each` finds them, and `where` chooses among them."""

import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import ELEMENT, INDEX, Steps, opened, spelt, value_at
from streamprog.readings.comparison import Comparison
from streamprog.readings.values import as_number

Scopes = tuple[dict[Any, Any], ...]
"""The objects in which a path is looked up: an element of a list first, and the message last."""

_Found = dict[str, Any]


def found_in(scopes: Scopes, path: Steps) -> Any:
    for scope in scopes:
        if (value := value_at(scope, path)) is not None:
            return value
    return None


def elements(
    mapping: MessageMapping, gather: Callable[[Any], _Found], message: dict[Any, Any], place: str
) -> Iterator[tuple[str, _Found, Scopes]]:
    """Each reading's place, what `gather` finds for it, and its scopes."""

    def descend(depth: int, place: str, found: _Found, scopes: Scopes) -> Iterator[Any]:
        held = (
            opened(value_at(scopes[0], mapping.each[depth])) if depth < len(mapping.each) else None
        )
        if not isinstance(held, list | dict) or not held:
            # With no list the message may be an event. With an empty one it may be nothing.
            if held is None or held or found_in(scopes, mapping.event):
                yield place.lstrip("."), found, scopes
            return
        place += f".{spelt(mapping.each[depth])}"
        if isinstance(held, list):
            pairs: Any = enumerate(held)
        else:
            # Converters from XML make an object of a list of one.
            pairs = held.items() if any(INDEX in path for path in mapping.paths()) else [(0, held)]
        for index, element in pairs:
            inner = opened(element)
            scope = (
                {**inner, INDEX: index}
                if isinstance(inner, dict)
                else {INDEX: index, ELEMENT: inner}
            )
            here = f"{place}[{index if type(index) is int else ascii(index)[:60]}]"
            yield from descend(depth + 1, here, found | gather(scope), (scope, *scopes))

    return descend(0, place, gather(message), (message,))


class Where:
    def __init__(self, mapping: MessageMapping, tests: Sequence[Comparison]) -> None:
        self.spellings: dict[Comparison, set[str]] = {}
        """The first few texts that have passed each test for one whole number."""
        self._event = mapping.event
        self._tests = [(test, mapping.paths_for(test.column)) for test in tests]

    def keeps(self, scopes: Scopes) -> bool:
        for test, paths in self._tests:
            value = next((v for path in paths if (v := found_in(scopes, path)) is not None), None)
            # A work order seldom repeats the kind of equipment, and must not be lost for that.
            if not (found_in(scopes, self._event) if value is None else self._holds(test, value)):
                return False
        return True

    def _holds(self, test: Comparison, value: Any) -> bool:
        if isinstance(test.value, str):
            is_json = isinstance(value, int | float)
            return bool(test.holds(json.dumps(value) if is_json else str(value)))
        number = as_number(value, flag=True)
        if number is None or number != number or not test.holds(number):
            return False
        if test.operator == "==" and isinstance(value, str | int) and str(value).isdigit():
            seen = self.spellings.setdefault(test, set())
            seen.update([str(value)[:60]] if len(seen) < 2 else ())
        return True
