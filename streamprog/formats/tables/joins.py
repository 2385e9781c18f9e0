"""Merging the rows of one reading, and joining covariates from a table of their own."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from streamprog.readings.frame import ROW, SLOT, SOURCE

_REPEAT, _INDEX, _FIRST, _NEXT = "\x1frepeat", "\x1findex", "\x1ffirst", "\x1fnext"
"""Temporary columns."""


def merged_signals(frame: pl.DataFrame, signals: Sequence[str]) -> pl.DataFrame:
    """One row for the different signals that a unit gave at one time. Repeats stay apart."""
    moment = [name for name in ("unit", "time", "timestamp", "event") if name in frame]
    which = pl.struct(pl.col(name).is_null() for name in signals)
    frame = frame.with_columns(pl.int_range(pl.len()).over(*moment, which).alias(_REPEAT))
    together = [*moment, _REPEAT]
    clashes = pl.any_horizontal(pl.col(name).count().over(together) > 1 for name in signals)
    apart = pl.when(clashes).then(pl.int_range(pl.len()) + frame.height).otherwise(_REPEAT)
    groups = frame.with_columns(apart.alias(_REPEAT)).group_by(together, maintain_order=True)
    return groups.agg(pl.all().drop_nulls().first()).select(frame.columns).drop(_REPEAT)


@dataclass(frozen=True)
class Covariates:
    """Further columns for the readings, by unit, by time, or by both."""

    name: str
    frame: pl.DataFrame
    numbers: list[str]
    labels: list[str]
    clock: str | None
    """None for facts that do not change, such as each unit's depot."""
    key: str | None
    """The unit, another column that the readings have too, or None for all units alike."""

    def joined(self, readings: pl.DataFrame) -> pl.DataFrame:
        """Each reading gets the latest value of each covariate, at or before its own time."""
        keys = [self.key] if self.key else []
        for column in (*self.numbers, *self.labels):
            known = self.frame.drop_nulls([column, *keys])
            readings = readings.drop(column, strict=False)
            if not self.clock:
                facts = known.select(*keys, column).unique(keys, keep="first")
                readings = readings.join(facts, on=keys, how="left", maintain_order="left")
                continue
            known = known.select(*keys, self.clock, column).sort(self.clock, maintain_order=True)
            times = readings.select(*keys, self.clock).with_row_index(_INDEX)
            latest = (
                times.drop_nulls(self.clock)
                .sort(self.clock)
                .join_asof(known, on=self.clock, by=keys or None, check_sortedness=False)
            )
            latest = times.select(_INDEX).join(latest, on=_INDEX, how="left", maintain_order="left")
            readings = readings.with_columns(latest[column])
        if "event" in readings:
            # Joined values would turn a row with only an event into a reading.
            others = pl.col(pl.Float64).exclude("time", "timestamp", "event_age", *self.numbers)
            is_bare = pl.col("event").is_not_null() & pl.all_horizontal(True, others.is_null())
            readings = readings.with_columns(
                pl.when(~is_bare).then(n).alias(n) for n in self.numbers
            )
        return readings

    def between(self, readings: pl.DataFrame, clock: str) -> pl.DataFrame:
        """A unit's own covariate rows that fall between two of its readings, in their slots."""
        if self.key != "unit" or self.clock != clock or not self.numbers:
            return readings
        timed = readings.drop_nulls([clock, SLOT])
        # After a restart a time no longer says which life it belongs to.
        steady = timed.filter((pl.col(clock).diff() >= 0).all().over("unit"))
        steady = steady.filter(pl.col(clock).diff().over("unit").fill_null(1) > 0)
        following = steady.select(
            "unit", clock, SLOT, SOURCE, ROW,
            pl.col(clock).alias(_NEXT), pl.col(clock).min().over("unit").alias(_FIRST),
        )  # fmt: skip
        rows = self.frame.select("unit", clock, *self.numbers).sort(clock, maintain_order=True)
        rows = rows.join_asof(
            following.sort(clock), on=clock, by="unit", strategy="forward", check_sortedness=False
        )
        rows = rows.filter(pl.col(clock).is_between(_FIRST, _NEXT, closed="none"))
        both = pl.concat([readings, rows.drop(_FIRST, _NEXT)], how="diagonal")
        place = pl.when(pl.col("unit").is_in(steady["unit"].unique().implode())).then(clock)
        return both.sort(SLOT, place, nulls_last=True, maintain_order=True)
