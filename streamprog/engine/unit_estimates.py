"""Reading units' rows: status, level, RUL and due dates."""

from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats, Ints
from streamprog.display import LAST_SECOND
from streamprog.engine.model import Model
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import flagged
from streamprog.models.family import Condition
from streamprog.models.rul.rul import RulSummary
from streamprog.readings.frame import SECONDS_IN

STATUSES = ("waiting", "healthy", "degrading", "failed")
WAITING, HEALTHY, DEGRADING, FAILED = range(4)
MOMENTS = ("timestamp", "due_p05", "due_p50")
ESTIMATE_COLUMNS = (
    "unit", "life", "time", "status", "channel", "level", "rul_p05", "rul_p50", "rul_p95",
    "rul_capped_mean", "p_fail", "p_ever_fails", "held", "model",
)  # fmt: skip
DETAIL_COLUMNS = (
    "age", "timestamp", "calendar", "idle", "threshold", "drift", "fleet_drift", "readings",
    "failed_age", "due_p05", "due_p50", "unseen_regime",
)  # fmt: skip


class UnitEstimates:
    """The estimates for these rows. Each part is computed when it is first asked for."""

    def __init__(self, model: Model, rows: Floats) -> None:
        self.model, self.rows = model, rows
        self.states = rows[:, model.layout.family]
        self.calendar = flagged(rows, at.CALENDAR)
        self._seconds_in_unit = SECONDS_IN[model.preprocessor.time_unit]

    @cached_property
    def condition(self) -> Condition:
        with np.errstate(all="ignore"):
            return self.model.priors.condition(self.rows)

    @cached_property
    def usable(self) -> Bools:
        """Whether a reading has set the level."""
        usable: Bools = np.isfinite(self.rows[:, HEADER.fed_age]) & ~np.isnan(self.condition.level)
        return usable

    @cached_property
    def status(self) -> Ints:
        running = np.where(self.condition.healthy, HEALTHY, DEGRADING)
        return np.where(flagged(self.rows, at.FAILED), FAILED, running * self.usable)

    @cached_property
    def times(self) -> Floats:
        clock, verdict = self.rows[:, HEADER.clock], self.rows[:, HEADER.verdict_at]
        times = np.maximum(clock, np.where(flagged(self.rows, at.FAILED), verdict, -np.inf))
        return np.where(np.isfinite(times), times, np.nan)

    @cached_property
    def ages(self) -> Floats:
        elapsed = self.rows[:, HEADER.clock] - self.rows[:, HEADER.origin]
        return np.where(self.calendar, elapsed / self._seconds_in_unit, elapsed)

    @cached_property
    def lags(self) -> Floats:
        """The age gone by since the last reading that reached the family."""
        lags = self.ages - self.rows[:, HEADER.fed_age]
        # Idle spells move the origin, which leaves rounding behind.
        return np.where(self.usable & (lags > 1e-9 * np.abs(self.ages)), lags, 0.0)

    @cached_property
    def age_per_second(self) -> Floats:
        """Each unit's recent rate of usage; NaN without timestamps."""
        with np.errstate(all="ignore"):
            rates = self.rows[:, HEADER.recent_usage] / self.rows[:, HEADER.recent_seconds]
        return np.where(self.calendar & np.isnan(rates), 1.0 / self._seconds_in_unit, rates)

    def seconds_left(self, ruls: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(ruls == 0.0, 0.0, ruls / self.age_per_second)

    def summary(
        self, probabilities: Any, horizons: Any, *, rough_tails: bool = False
    ) -> RulSummary:
        """NaN for units that are waiting."""
        failed, wanted = self.status == FAILED, (self.status != WAITING) & (self.status != FAILED)
        part: Any = slice(None) if wanted.all() else wanted
        found = self.model.summarise(
            self.rows[part], self.lags[part], probabilities, horizons, rough_tails=rough_tails
        )
        columns = []
        for values, when_failed in zip(found, (0.0, 1.0, 0.0, 1.0), strict=True):
            column = np.full((len(self.rows), *values.shape[1:]), np.nan)
            column[part], column[failed] = values, when_failed
            columns.append(column)
        return RulSummary(*columns)

    def in_user_units(self, levels: Floats, channels: Ints | None = None) -> Floats:
        channels = self.condition.channel if channels is None else channels
        stage_states = self.rows[:, self.model.layout.stage_at : self.model.layout.family_at]
        with np.errstate(all="ignore"):
            return self.model.preprocessor.to_user(levels, channels, stage_states)

    def levels(self) -> dict[str, Floats]:
        """Level, threshold and drifts in the user's units; NaN before the first reading."""
        condition = self.condition
        level, step = self.in_user_units(condition.level), 1e-6 * (1 + np.abs(condition.level))
        user_per_channel = (self.in_user_units(condition.level + step) - level) / step
        found = {
            "level": level,
            "threshold": self.in_user_units(condition.threshold),
            "drift": condition.drift * user_per_channel,
            "fleet_drift": condition.fleet_drift * user_per_channel,
        }
        return {name: np.where(self.usable, values, np.nan) for name, values in found.items()}

    def channels(self) -> pl.Series:
        names = [*self.model.preprocessor.channels, None]
        return pl.Series(names).gather(
            np.where(self.usable, self.condition.channel, len(names) - 1)
        )

    def frame(self, units: pl.Series, horizon: float) -> pl.DataFrame:
        """The estimates with their details. Times and dates are numbers."""
        rows, summary = self.rows, self.summary([0.05, 0.5, 0.95], [horizon])
        low, median, high = summary.quantiles.T
        seen_at = rows[:, HEADER.seen_at]
        columns = {
            "unit": units,
            "life": rows[:, HEADER.life].astype(np.int64),
            "time": self.times,
            "status": pl.Series(STATUSES).gather(self.status),
            "channel": self.channels(),
            "rul_p05": low,
            "rul_p50": median,
            "rul_p95": high,
            "rul_capped_mean": summary.capped_mean[:, 0],
            "p_fail": summary.p_fail[:, 0],
            "p_ever_fails": summary.p_ever_fails,
            "held": self.model.layout.held(rows) + self.model.layout.held_for_peers(rows),
            "model": pl.Series([self.model.version]).new_from_index(0, len(rows)),
            "age": self.ages,
            "timestamp": seen_at,
            "calendar": self.calendar,
            "idle": flagged(rows, at.IDLE),
            "readings": rows[:, HEADER.readings].astype(np.int64),
            "failed_age": rows[:, HEADER.failed_age],
            "due_p05": _within_the_calendar(seen_at + self.seconds_left(low)),
            "due_p50": _within_the_calendar(seen_at + self.seconds_left(median)),
            "unseen_regime": flagged(rows, at.UNSEEN_REGIME),
            **self.levels(),
        }
        ordered = {name: columns[name] for name in ESTIMATE_COLUMNS + DETAIL_COLUMNS}
        return pl.DataFrame(ordered, nan_to_null=True)


def without_details(estimates: pl.DataFrame, *, calendar: bool, dated: bool) -> pl.DataFrame:
    """The columns that users are promised, with due dates if `dated`, and any labels."""
    hidden = [n for n in (*DETAIL_COLUMNS, "row") if not (dated and n.startswith("due_"))]
    return with_dates(estimates.drop(hidden, strict=False), calendar=calendar)


def with_dates(frame: pl.DataFrame, *, calendar: bool) -> pl.DataFrame:
    """Turn seconds since 1970 into dates: in `time` too, on a calendar clock."""
    names = [name for name in (*MOMENTS, "time" if calendar else "") if name in frame.columns]
    return as_dates(frame, *names)


def as_dates(frame: pl.DataFrame, *names: str) -> pl.DataFrame:
    microseconds = (pl.col(names) * 1e6).round().cast(pl.Int64, strict=False)
    return frame.with_columns(microseconds.cast(pl.Datetime("us", "UTC"))) if names else frame


def _within_the_calendar(seconds: Floats) -> Floats:
    return np.where(seconds <= LAST_SECOND, np.round(seconds), np.nan)


def name_order(names: pl.Expr) -> pl.Expr:
    """A key that sorts as people do: 2 before 10, whatever the case."""
    padded = names.str.to_lowercase().str.replace_all("[0-9]+", "0" * 19 + "${0}")
    return padded.str.replace_all("0*([0-9]{20})", "${1}")
