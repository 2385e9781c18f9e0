"""A fleet's latest estimates and firing alerts, written by one thread and read by others."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from threading import Lock
from typing import Any

import polars as pl

from streamprog.engine.unit_estimates import STATUSES, name_order

Alert = dict[str, Any]

COLUMNS = pl.Schema(
    {"unit": pl.String, "life": pl.Int64, "time": pl.Float64}
    | dict.fromkeys(("status", "channel"), pl.String)
    | dict.fromkeys(("level", "rul_p05", "rul_p50", "rul_p95", "rul_capped_mean"), pl.Float64)
    | dict.fromkeys(("p_fail", "p_ever_fails"), pl.Float64)
    | {"held": pl.Int64, "model": pl.String, "age": pl.Float64, "timestamp": pl.Float64}
    | {"idle": pl.Boolean, "threshold": pl.Float64, "drift": pl.Float64, "fleet_drift": pl.Float64}
    | {"readings": pl.Int64, "due_p05": pl.Float64, "due_p50": pl.Float64, "seen": pl.Float64}
    | {"calendar": pl.Boolean}
)
"""What is kept of an estimate, besides its labels. Timestamps are seconds since 1970."""

PARTITION = "_partition"
WRITTEN = "_written"
"""When the estimate came, be it for a reading, an event or a new model."""
NO_PARTITION = -1

_PENDING_ROWS = 50_000
_ROWS_A_FRAME_COSTS = 100
"""A frame's fixed cost in memory, counted in rows, so that many tiny frames are merged too."""


def severity_rank(alert: Alert) -> int:
    """Sorts the most severe first. A severity of the user's own ranks as a warning."""
    return {"critical": 0, "error": 1, "info": 3}.get(alert["severity"], 2)


@dataclass(frozen=True)
class Snapshot:
    """The units and alerts at one moment. Immutable."""

    units: pl.DataFrame
    alerts: dict[tuple[str, str], Alert] = field(default_factory=dict)
    """The firing alerts, by unit and rule."""
    partitions: frozenset[int] = frozenset()

    @cached_property
    def ranked(self) -> pl.DataFrame:
        """The units, most urgent first: the failed, then by the earliest plausible failure."""
        tied = name_order(pl.when(pl.col("rul_p05").is_duplicated()).then("unit"))
        urgency = [pl.col("status") != "failed", "rul_p05", -pl.col("p_fail"), tied, "unit"]
        return self.units.sort(urgency, nulls_last=True)

    @property
    def status_counts(self) -> dict[str, int]:
        return dict.fromkeys(STATUSES[::-1], 0) | dict(self.units["status"].value_counts().rows())

    @property
    def alerting(self) -> list[str]:
        return list(self._alerts_by_unit)

    def alerts_of(self, unit: str) -> list[Alert]:
        return self._alerts_by_unit.get(unit, [])

    @cached_property
    def _alerts_by_unit(self) -> dict[str, list[Alert]]:
        by_unit: dict[str, list[Alert]] = {}
        for alert in sorted(self.alerts.values(), key=severity_rank):
            by_unit.setdefault(alert["unit"], []).append(alert)
        return by_unit


@dataclass(frozen=True)
class Change:
    """Applied whole or not at all, in the order of its fields."""

    partition: int = NO_PARTITION
    owned: bool | None = None
    """True replaces all that the partition had, and False drops it."""
    gone: list[str] = field(default_factory=list)
    estimates: pl.DataFrame | None = None
    alerts: list[Alert] = field(default_factory=list)


class EstimateTable:
    """Changes are queued, and merged on a read or when they have more rows than the table.

    So the writer pays only for what changed, and never waits for a reader.
    """

    def __init__(self, labels: Iterable[str]) -> None:
        self._schema = pl.Schema({**COLUMNS, **dict.fromkeys(labels, pl.String())})
        empty = pl.DataFrame(schema=self._schema)
        self._snapshot = Snapshot(self._conformed(empty, Change()))
        self._pending: deque[Change] = deque()
        self._pending_rows = 0
        self._merging = Lock()

    def record(self, change: Change) -> None:
        self._pending.append(change)
        rows = 0 if change.estimates is None else len(change.estimates)
        self._pending_rows += rows + len(change.gone) + _ROWS_A_FRAME_COSTS
        limit = max(_PENDING_ROWS, 2 * len(self._snapshot.units))
        if self._pending_rows > limit and not self._merging.locked():
            self.snapshot()

    def snapshot(self) -> Snapshot:
        with self._merging:
            self._pending_rows = 0
            if changes := [self._pending.popleft() for _ in range(len(self._pending))]:
                self._snapshot = self._merged(self._snapshot, changes)
            return self._snapshot

    def _merged(self, old: Snapshot, changes: list[Change]) -> Snapshot:
        frames, alerts, partitions = [old.units], dict(old.alerts), set(old.partitions)
        for change in changes:
            if change.owned is not None:
                frames = _with_partition_gone(frames, change.partition)
                partitions.discard(change.partition)
            if change.owned and change.partition != NO_PARTITION:
                partitions.add(change.partition)
            if change.gone:
                frames.append(self._conformed(pl.DataFrame({"unit": change.gone}), change))
            if change.estimates is not None:
                frames.append(self._conformed(change.estimates, change))
            alerts = _with_alerts(alerts, change)
        return Snapshot(_latest(frames), alerts, frozenset(partitions))

    def _conformed(self, frame: pl.DataFrame, change: Change) -> pl.DataFrame:
        present = frame.schema
        columns = [_column(name, present.get(name), kind) for name, kind in self._schema.items()]
        columns.append(_column("seen", present.get("seen"), pl.Float64()).alias(WRITTEN))
        return frame.select(*columns, pl.lit(change.partition, pl.Int32).alias(PARTITION))


def _column(name: str, found: pl.DataType | None, wanted: pl.DataType) -> pl.Expr:
    if found is None:
        return pl.lit(None, wanted).alias(name)
    column = pl.col(name).cast(wanted)
    return column.fill_nan(None) if wanted == pl.Float64 else column


def _with_partition_gone(frames: list[pl.DataFrame], partition: int) -> list[pl.DataFrame]:
    no_status = pl.when(pl.col(PARTITION) != partition).then("status")
    return [pl.concat(frames).with_columns(no_status)]


def _latest(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Each unit's last row. A row with no status stands for a unit that has gone."""
    # A new model rewrites every estimate, which must not count as hearing from the unit.
    clock_moved = pl.col("seen").min().over("unit", "life", "time")
    seen = pl.when("idle").then("seen").otherwise(clock_moved)
    last = pl.col("unit").is_last_distinct() & pl.col("status").is_not_null()
    return pl.concat(frames).with_columns(seen).filter(last).rechunk()


def _with_alerts(
    alerts: dict[tuple[str, str], Alert], change: Change
) -> dict[tuple[str, str], Alert]:
    if change.owned is not None:
        alerts = {key: a for key, a in alerts.items() if a[PARTITION] != change.partition}
    for alert in change.alerts:
        key = (alert["unit"], alert["rule"])
        if alert["state"] == "firing":
            alerts[key] = {**alert, PARTITION: change.partition}
        else:
            alerts.pop(key, None)
    return alerts
