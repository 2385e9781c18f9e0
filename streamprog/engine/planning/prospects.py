"""What planning needs to know of some units, apart from the fleet that holds them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats, Ints
from streamprog.display import LAST_SECOND
from streamprog.engine.fleet_options import FleetOptions
from streamprog.engine.model_document import ModelDocument
from streamprog.engine.planning.curves import PROBABILITIES, RulCurves
from streamprog.engine.planning.replacement import best_cost_rates, best_times
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import flagged
from streamprog.engine.unit_estimates import (
    FAILED,
    HEALTHY,
    WAITING,
    UnitEstimates,
    name_order,
)

PLAN_COLUMNS = ("replace_in", "replace_by", "reason", "p_fail_before")
_ACCEPTED_RISK = 0.05
"""Without costs."""
_NEAR = 0.5
"""A best time beyond this part of the typical RUL comes from age, and does not recede."""


@dataclass(frozen=True)
class Prospects:
    """A row a unit. Those of several fleets can be joined, even under different models."""

    units: pl.DataFrame
    """The plan, and each unit's age, rate of usage and distance from the life limit."""
    labels: pl.DataFrame
    """`unit`, and the fleet's labels."""
    rul: RulCurves
    new_life: RulCurves
    """Of a replacement, which is taken to have the same attributes."""
    life_limit: float
    horizon: float | None
    """The fleet's usual one."""

    @classmethod
    def of(cls, now: UnitEstimates, labels: pl.DataFrame, options: FleetOptions) -> "Prospects":
        ages = np.nan_to_num(now.ages, posinf=0.0, neginf=0.0).clip(0.0)
        new_rows, kinds = _replacements(now)
        asked = [*PROBABILITIES, _ACCEPTED_RISK]
        # Exact tails would cost up to twenty times as much, and move most times by under 1 %.
        summary = now.summary(asked, [], rough_tails=True)
        quantiles, p_ever_fails = summary.quantiles, summary.p_ever_fails
        if (waiting := now.status == WAITING).any():
            rows = new_rows[kinds[waiting]]
            aged = now.model.summarise(rows, ages[waiting], asked, [], rough_tails=True)
            quantiles[waiting], p_ever_fails[waiting] = aged.quantiles, aged.p_ever_fails
        rul, best = RulCurves.of(quantiles[:, :-1], p_ever_fails), quantiles[:, -1]
        new = now.model.summarise(new_rows, np.zeros(len(new_rows)), PROBABILITIES, [])
        new_life = RulCurves.of(new.quantiles, new.p_ever_fails)
        if costs := options.costs:
            rates = best_cost_rates(new_life, costs)[kinds]
            best = best_times(rul, ages, costs, new_life.typical()[kinds], rates)
            best[_will_be_warned(now, best, rul.typical())] = np.inf
        life_limit = options.life_limit or np.inf
        to_limit, failed = (life_limit - ages).clip(0.0), now.status == FAILED
        replace_in = np.where(failed, 0.0, np.minimum(best, to_limit))
        reasons = pl.Series(["failed", None, "life limit", "cost" if costs else "risk"])
        which = np.select([failed, np.isinf(replace_in), to_limit <= best], [0, 1, 2], 3)
        rows, seen_at = now.rows, now.rows[:, HEADER.seen_at]
        columns: dict[str, Any] = {
            "unit": labels["unit"],
            "life": rows[:, HEADER.life].astype(np.int64),
            "replace_in": replace_in,
            "reason": reasons.gather(which),
            "p_fail_before": rul.cdf(replace_in),
            "age": ages,
            "age_unknown": flagged(rows, at.AGE_UNKNOWN),
            "typical_rul": rul.typical(),
            "to_limit": to_limit,
            "timestamp": seen_at,
            "own_rate": np.where(np.isfinite(now.age_per_second), now.age_per_second, np.nan),
            "doubt": np.full(len(rows), now.model.document.parameter_doubt or 0.0),
            "shared": np.full(len(rows), _shared_part(now.model.document)),
        }
        if now.model.preprocessor.peers:
            columns["peer_group"] = rows[:, now.model.layout.peer_group_at]
        units = _dated(pl.DataFrame(columns, nan_to_null=True))
        return cls(
            units,
            labels,
            rul,
            new_life.take(kinds),
            life_limit,
            options.horizon or now.model.horizon,
        )

    @classmethod
    def joined(cls, parts: Sequence["Prospects"]) -> "Prospects":
        def stacked(curves: list[RulCurves]) -> RulCurves:
            return RulCurves(*map(np.concatenate, zip(*curves, strict=True)))

        return cls(
            _dated(pl.concat((part.units for part in parts), how="diagonal")),
            pl.concat(part.labels for part in parts),
            stacked([part.rul for part in parts]),
            stacked([part.new_life for part in parts]),
            parts[0].life_limit,
            parts[0].horizon,
        )

    def take(self, places: Ints) -> "Prospects":
        curves = (self.rul.take(places), self.new_life.take(places))
        return Prospects(
            self.units[places], self.labels[places], *curves, self.life_limit, self.horizon
        )

    def plan(self) -> pl.DataFrame:
        """Most urgent first. `replace_by` is in seconds since 1970."""
        keys = pl.struct("replace_in", "typical_rul")
        tied = name_order(pl.when(keys.is_duplicated()).then("unit"))
        order = [pl.col("reason").ne_missing("failed"), "replace_in", "typical_rul", tied, "unit"]
        places = self.units.select(pl.arg_sort_by(order)).to_series()
        labels = self.labels.drop("unit", *PLAN_COLUMNS, strict=False).get_columns()
        return self.units.select("unit", *PLAN_COLUMNS).hstack(labels)[places]


def _dated(units: pl.DataFrame) -> pl.DataFrame:
    """A unit with no rate of usage or no timestamp of its own yet takes the fleet's."""
    rate, seen_at = pl.col("own_rate").fill_null(pl.median("own_rate")), pl.col("timestamp")
    ahead = pl.when(pl.col("replace_in") > 0).then(pl.col("replace_in") / rate).otherwise(0.0)
    date = (seen_at.fill_null(seen_at.max()) + ahead).round()
    return units.with_columns(
        age_per_second=rate, replace_by=pl.when(date <= LAST_SECOND).then(date)
    )


def _shared_part(document: ModelDocument) -> float:
    """The part of each RUL's spread that is the fit's own error, where the model states none.

    A fit to `n` lives misplaces them by `1 / sqrt(n)` of their spread. If few of them have failed,
    they tell about as much as the geometric mean of the two counts would.
    """
    record = document.fit or {}
    if document.parameter_doubt or not record.keys() & {"data", "from_states", "guess"}:
        return 0.0
    data, states = record.get("data", {}), record.get("from_states", {})
    ended = data.get("failures", states.get("ended_lives", 0))
    lives = data.get("lives", ended + states.get("running_lives", 0))
    return float((1.0 + np.sqrt(max(lives, 1) * max(ended, 1))) ** -0.5)


def _replacements(now: UnitEstimates) -> tuple[Floats, Ints]:
    """The rows of a few new units, and which of them would replace each unit."""
    rows, kinds = [], np.zeros(len(now.rows), np.int64)
    for kind, (_, places) in enumerate(now.model.priors.groups(now.rows)):
        kinds[places] = kind
        rows.append(now.model.new_row(like=next(iter(now.rows[places]), None)))
    return np.array(rows), kinds


def _will_be_warned(now: UnitEstimates, best: Floats, typical: Floats) -> Any:
    """Units whose defect, should one begin, will show in their readings before their best time.

    That time would recede with each sound reading, and the whole fleet would always seem due.
    It stands if it is near the `typical` RUL, as when every unit wears out at much the same age.
    """
    watched = (now.status == HEALTHY) & (now.model.document.onset is not None)
    watched &= best < _NEAR * typical
    # Failures that come sooner are then the background's, which a new part would not escape.
    has_background = now.model.document.background_hazard is not None
    return watched & (has_background | (best > now.rows[:, HEADER.largest_gap]))
