"""A batch of messages to a readings frame. A bad message costs only itself."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from streamprog.formats.messages.doubts import Doubts, list_in_the_way
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.other_fields import OtherFields
from streamprog.formats.messages.payloads import Envelope, Payloads, as_list, json_in
from streamprog.formats.messages.reader import MessageReader
from streamprog.formats.messages.row_schema import Row
from streamprog.formats.messages.selection import Scopes, elements
from streamprog.formats.messages.unreadable import Unreadable
from streamprog.readings.frame import FINDING, REPEATS_AFTER
from streamprog.readings.other_columns import names_a_part

OWN_HEADER = ("streamprog", b"1")
"""Marks a Kafka record in streamprog's own shape, to which no mapping and no `where` applies."""
GROUP_HEADER = "streamprog-group"
"""Names the one fleet that such a record is meant for, of those that may share a topic."""

_OWN_MAPPING = MessageMapping()
_DOUBTED_A_BATCH = 16
_OPENED_AT_ONCE = 200
"""Few, since a message takes far more memory once it is opened."""
_OPTIONAL = {
    "timestamp": pl.Float64,
    "event": pl.String,
    "event_age": pl.Float64,
    "clock_restarts": pl.Boolean,
    FINDING: pl.String,
    REPEATS_AFTER: pl.Int64,
}


class Rejection(NamedTuple):
    position: int
    kind: str
    reason: str


@dataclass
class Decoded:
    """A position is a message's index in the batch."""

    readings: pl.DataFrame = field(default_factory=pl.DataFrame)
    positions: list[int] = field(default_factory=list)
    """Of the message behind each row of `readings`."""
    rejected: list[Rejection] = field(default_factory=list)
    controls: list[tuple[int, dict[str, Any]]] = field(default_factory=list)
    filtered: int = 0
    warnings: list[str] = field(default_factory=list)
    """Doubts about the mapping. A decoder gives each once."""


class Decoder:
    def __init__(
        self,
        mapping: MessageMapping,
        columns: Sequence[str],
        most_bytes: int = 65_536,
        most_readings: int = 10_000,
        folder: Path = Path(),
        **rest: Any,
    ) -> None:
        """The mapping's files count from `folder`. The `rest` are MessageReader's options."""
        self._columns, self._labels, self._most_bytes = columns, rest.get("labels", ()), most_bytes
        self._mapping, self._most_readings = mapping, most_readings
        self.payloads = Payloads(mapping, folder, most_readings)
        self._mapped = MessageReader(mapping, columns, **rest)
        self._doubts = Doubts(mapping, columns, self._mapped.where)
        tested = [path for test in rest.pop("where", ()) for path in mapping.paths_for(test.column)]
        described = [
            path for name in rest.get("descriptors", ()) for path in mapping.paths_for(name)
        ]
        labels = [mapping.label_path(name) for name in self._labels if not names_a_part(name)]
        self._other_fields = OtherFields(mapping, columns, [*tested, *described, *labels])
        self._own = MessageReader(_OWN_MAPPING, columns, **rest)

    def decode(
        self,
        payloads: Sequence[bytes | None],
        own: Collection[int] = (),
        envelopes: Sequence[Envelope] | None = None,
    ) -> Decoded:
        """`own` holds the positions of the messages that came with OWN_HEADER.

        Raises RegistryDown if a schema is needed and cannot be had for now.
        """
        decoded, usual = Decoded(), self._read_usual(payloads, own, envelopes)
        if len(rows := list(filter(None, usual))) == len(payloads):
            decoded.positions = list(range(len(rows)))
        else:
            rows = self._read_the_rest(decoded, usual, payloads, own, envelopes)
        decoded.readings = self._frame(rows)
        decoded.warnings = self._warnings(decoded, payloads, own, envelopes)
        return decoded

    def _read_usual(
        self,
        payloads: Sequence[bytes | None],
        own: Collection[int],
        envelopes: Sequence[Envelope] | None,
    ) -> list[Row | None]:
        """The row of each message that is simply one reading."""
        if not self._mapped.reads_many:
            return [None] * len(payloads)
        rows, most = list[Row | None](), self._most_bytes
        wanted = [payload if payload and len(payload) <= most else b"" for payload in payloads]
        for position in own:
            wanted[position] = b""
        around: Sequence[Envelope | None] = envelopes or [None] * len(payloads)
        for start in range(0, len(wanted), _OPENED_AT_ONCE):
            part = slice(start, start + _OPENED_AT_ONCE)
            rows += self._mapped.read_many(self.payloads.open_many(wanted[part], around[part]))
        return rows

    def _read_the_rest(
        self,
        decoded: Decoded,
        usual: list[Row | None],
        payloads: Sequence[bytes | None],
        own: Collection[int],
        envelopes: Sequence[Envelope] | None,
    ) -> list[Row]:
        """All the rows, in order. It notes in `decoded` what became of each message."""
        rows: list[Row] = []
        mapped, opened, has_lists = self._mapped, self.payloads.open, bool(self._mapping.each)
        for position, payload in enumerate(payloads):
            if row := usual[position]:
                rows.append(row)
                decoded.positions.append(position)
                continue
            try:
                if not payload or len(payload) > self._most_bytes:
                    raise self._wrong_size(payload)
                if position in own:
                    if isinstance(message := json_in(payload), dict) and "control" in message:
                        decoded.controls.append((position, message))
                        continue
                    found, fault = self._rows(self._own, _OWN_MAPPING, message)
                else:
                    message = opened(payload, envelopes[position] if envelopes else None)
                    if has_lists or type(message) is not dict:
                        found, fault = self._rows(mapped, self._mapping, message)
                    else:
                        try:
                            row = mapped.read((message,))
                        except Unreadable as error:
                            error.reason += list_in_the_way(self._mapping, message)
                            raise
                        found, fault = [row] if row else [], None
            except Unreadable as whole:
                found, fault = [], whole
            if fault:
                decoded.rejected.append(Rejection(position, fault.kind, fault.reason))
            elif not found:
                decoded.filtered += 1
            rows += found
            decoded.positions += [position] * len(found)
        return rows

    def _warnings(
        self,
        decoded: Decoded,
        payloads: Sequence[bytes | None],
        own: Collection[int],
        envelopes: Sequence[Envelope] | None,
    ) -> list[str]:
        """A few of the messages are opened again, for what their rows do not show."""

        @lru_cache(maxsize=1)
        def opened(at: int) -> Sequence[Any]:
            with suppress(Unreadable):
                if at not in own:
                    envelope = envelopes[at] if envelopes else None
                    return as_list(self.payloads.open(payloads[at] or b"", envelope))
            return []

        def message_of(row: int) -> Any:
            messages = opened(decoded.positions[row])
            return messages[0] if len(messages) == 1 else None

        if self._doubts.are_possible:
            for at in decoded.positions[:: len(decoded.positions) // _DOUBTED_A_BATCH + 1]:
                self._doubts.look_at(opened(at)[:1])
        others = self._other_fields.new_warnings(decoded.readings, message_of)
        return self._doubts.take_new() + others

    def _rows(
        self, reader: MessageReader, mapping: MessageMapping, message: Any
    ) -> tuple[list[Row], Unreadable | None]:
        """One message's rows, and the first fault. A bad element of a list costs only itself."""
        items = list(
            islice(self._items(reader, mapping, as_list(message)), self._most_readings + 1)
        )
        if len(items) > self._most_readings:
            remedy = "Send fewer, or raise readings_per_message in [limits]."
            raise Unreadable("limit", f"it holds over {self._most_readings} readings. {remedy}")
        rows, faults = list[Row](), list[Unreadable]()
        for place, found, scopes in items:
            try:
                if found is None:
                    raise Unreadable("invalid", "it is not a JSON object. Send an object.")
                if row := reader.read(scopes, found):
                    _add(rows, row, merge=mapping.signal is not None)
            except Unreadable as fault:
                faults.append(Unreadable(fault.kind, f"{place}: " * bool(place) + fault.reason))
        if faults and (rows or len(faults) > 1):
            faults[0].reason += f" Of its {len(items)} parts, {len(faults)} could not be read."
        return rows, faults[0] if faults else None

    def _items(
        self, reader: MessageReader, mapping: MessageMapping, messages: Sequence[Any]
    ) -> Iterator[tuple[str, Row | None, Scopes]]:
        for index, message in enumerate(messages):
            place = f"[{index}]" if len(messages) > 1 else ""
            if isinstance(message, dict):
                yield from elements(mapping, reader.gather, message, place)
            else:
                yield place, None, ()

    def _wrong_size(self, payload: bytes | None) -> Unreadable:
        if not payload:
            return Unreadable("empty", 'it is empty. To remove a unit, send the event "retired".')
        return Unreadable(
            "limit",
            f"it has {len(payload)} bytes, over {self._most_bytes}. Send less, or raise "
            "message_bytes in [limits].",
        )

    def _frame(self, rows: list[Row]) -> pl.DataFrame:
        present = set().union(*rows)
        known = self._mapped.other_signals | self._own.other_signals
        others = [name for name in known if name in present]
        schema = {
            "unit": pl.String,
            "time": pl.Float64,
            **{name: kind for name, kind in _OPTIONAL.items() if name in present},
            **dict.fromkeys([*self._columns, *others], pl.Float64),
            **dict.fromkeys(self._labels, pl.String),
        }
        return pl.DataFrame(
            [
                pl.Series(name, [row.get(name) for row in rows], kind)
                for name, kind in schema.items()
            ]
        )


def _add(rows: list[Row], row: Row, *, merge: bool) -> None:
    """With `merge`, the names and values of one unit and time become one reading."""
    if merge and rows and not row.get("event") and not (last := rows[-1]).get("event"):
        is_same_time = all(last.get(key) == row.get(key) for key in ("time", "timestamp"))
        if is_same_time and all(last.get(key, value) == value for key, value in row.items()):
            last.update(row)
            return
    rows.append(row)
