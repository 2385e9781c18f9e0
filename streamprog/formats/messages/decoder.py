"""A batch of messages to a readings frame. A bad message costs only itself."""

import codecs
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.reader import MessageReader, Row, Unreadable, parsed
from streamprog.readings.frame import FINDING, REPEATS_AFTER

OWN_HEADER = ("streamprog", b"1")
"""Marks a Kafka record in streamprog's own shape, to which no mapping and no `where` applies."""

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


class Decoder:
    def __init__(
        self, mapping: MessageMapping, columns: Sequence[str], most_bytes: int = 65_536, **rest: Any
    ) -> None:
        """The `rest` are MessageReader's options."""
        self._columns, self._labels, self._most_bytes = columns, rest.get("labels", ()), most_bytes
        self._mapped = MessageReader(mapping, columns, **rest)
        rest.pop("where", None)
        self._own = MessageReader(MessageMapping(), columns, **rest)

    def decode(self, payloads: Sequence[bytes | None], own: Collection[int] = ()) -> Decoded:
        """`own` holds the positions of the messages that came with OWN_HEADER."""
        decoded, rows, read = Decoded(), [], self._mapped.read
        for position, payload in enumerate(payloads):
            try:
                if not payload or len(payload) > self._most_bytes:
                    raise self._wrong_size(payload)
                payload = payload.removeprefix(codecs.BOM_UTF8)
                if position not in own:
                    row = read(payload)
                elif "control" in (message := parsed(payload)):
                    decoded.controls.append((position, message))
                    continue
                else:
                    row = self._own.read(payload)
            except Unreadable as fault:
                decoded.rejected.append(Rejection(position, fault.kind, fault.reason))
                continue
            if row is None:
                decoded.filtered += 1
            else:
                rows.append(row)
                decoded.positions.append(position)
        decoded.readings = self._frame(rows)
        return decoded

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
