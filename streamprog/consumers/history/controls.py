"""Control messages: what each asks for, and the row that stands for it in the archive."""

import json
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import polars as pl
from pydantic import FiniteFloat, ValidationError

from streamprog.consumers.history.decoding import Control
from streamprog.formats.stored.archive import IMPORT_NAME
from streamprog.readings.frame import CONTROL, MAX_NAME_BYTES, OFFSET
from streamprog.readings.order import IMPORT, REBUILD, joined
from streamprog.validation import Schema

FORGET, WITHDRAW = "forget", "withdraw:"


class Request(NamedTuple):
    """As the archive's columns `unit` and CONTROL."""

    unit: str | None
    control: str


class Withdrawal(Schema):
    """Takes back what a unit sent earlier, with a `clock` from `start` to `end` inclusive."""

    clock: Literal["time", "timestamp"]
    start: FiniteFloat
    end: FiniteFloat
    event: str | None = None
    """The kind of event, or None for readings."""
    since: int = -1
    """Rows at lower offsets stay, such as those of an earlier life on a clock that restarted."""

    def matches(self, rows: pl.DataFrame, offset: pl.Expr) -> pl.Series:
        if self.clock not in rows or (self.event and "event" not in rows):
            return pl.repeat(False, len(rows), eager=True)
        found = pl.col(self.clock).is_between(self.start, self.end) & (offset >= self.since)
        if self.event:
            found &= pl.col("event") == self.event
        return rows.select(found.fill_null(False)).to_series()


def request_of(message: dict[str, Any]) -> Request | None:
    """None if it makes no sense."""
    match message:
        case {"control": "import", "id": str(identity)} if IMPORT_NAME.fullmatch(identity):
            return Request(None, IMPORT + identity)
        case {"unit": str(unit)} if not 0 < len(unit.encode(errors="replace")) <= MAX_NAME_BYTES:
            return None
        case {"control": "rebuild", "unit": str(unit)}:
            return Request(unit, REBUILD)
        case {"control": "forget", "unit": str(unit)}:
            return Request(unit, FORGET)
        case {"control": "withdraw", "unit": str(unit), "what": what}:
            try:
                return Request(unit, WITHDRAW + Withdrawal.model_validate(what).model_dump_json())
            except ValidationError:
                return None
    return None


def with_requests(readings: pl.DataFrame, controls: Sequence[Control]) -> pl.DataFrame:
    """A batch as the archive keeps it."""
    rows = [(*found, offset) for offset, body in controls if (found := request_of(body))]
    if not rows:
        return readings
    requests = pl.DataFrame(rows, {"unit": str, CONTROL: str, OFFSET: int}, orient="row")
    return joined([readings, requests]).sort(OFFSET, maintain_order=True)


def forgotten_in(rows: pl.DataFrame) -> dict[str, int]:
    """The offset at which each unit was last forgotten."""
    if CONTROL not in rows:
        return {}
    return dict(rows.filter(pl.col(CONTROL) == FORGET).select("unit", OFFSET).iter_rows())


def withdrawals_in(rows: pl.DataFrame) -> list[tuple[str, int, Withdrawal]]:
    """Each with its unit and its offset."""
    if CONTROL not in rows:
        return []
    found = rows.filter(pl.col(CONTROL).str.starts_with(WITHDRAW)).select("unit", OFFSET, CONTROL)
    return [
        (unit, offset, Withdrawal(**json.loads(text.removeprefix(WITHDRAW))))
        for unit, offset, text in found.iter_rows()
    ]


def without_withdrawn(
    rows: pl.DataFrame, offset: pl.Expr, withdrawals: Sequence[tuple[str, int, Withdrawal]]
) -> pl.DataFrame:
    """`offset` is when each row arrived. Of an event with a reading, only the named part goes."""
    signals = [
        name
        for name, kind in rows.schema.items()
        if kind == pl.Float64 and name not in ("time", "timestamp", "event_age")
    ]
    has_event = pl.col("event").is_not_null() if "event" in rows else pl.lit(False)
    has_values = pl.any_horizontal(pl.col(signals).is_not_null()) if signals else pl.lit(False)
    for unit, at, withdrawal in withdrawals:
        named = pl.lit(withdrawal.matches(rows, offset)) & (pl.col("unit") == unit) & (offset < at)
        part = ("event", "event_age", "clock_restarts") if withdrawal.event else signals
        blanked = (pl.when(~named).then(name).alias(name) for name in part if name in rows)
        rows = rows.with_columns(blanked).remove(named & ~has_event & ~has_values)
    return rows
