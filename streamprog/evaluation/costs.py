"""What each way of replacing units would have cost, for each unit of their life.

A policy stops each held-out life at some age, unless it fails first. Lives that began before the
data or outlast them are allowed for as by Kaplan and Meier.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats
from streamprog.engine.fleet import Fleet
from streamprog.engine.fleet_options import Costs
from streamprog.evaluation.folds import Fold
from streamprog.fitting import holdout
from streamprog.readings.history import History

POLICY_SCHEMA = pl.Schema(
    {"policy": pl.String}
    | dict.fromkeys(("limit", "cost_rate", "saving", "mean_life", "p_fail"), pl.Float64)
    | {"failures": pl.Int64}
)

_MOST_DECISIONS, _FEWEST_A_LIFE = 300_000, 100
_LIMITS = np.outer(10.0 ** np.arange(-6, 13), [1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8]).ravel()
_PRICE_OF_MARGIN = 0.02
_LIFE = ["unit", "life"]


class PricedLives(NamedTuple):
    """The held-out lives, each watched from its age at `start` to that at its `end`."""

    keys: pl.DataFrame
    start: Floats
    end: Floats
    failed: Bools
    longest: float
    """No policy keeps a unit beyond the life limit, or beyond the longest life seen."""

    @classmethod
    def of(cls, histories: Sequence[History], life_limit: float | None) -> "PricedLives":
        histories = [life for life in histories if len(life.ages)]
        table = holdout.life_table(histories)
        # A defect that someone found would have failed under a policy that had not acted yet.
        found = np.array([life.finding == "defect" for life in histories])
        end = table["end"].to_numpy()
        # A life read within a gap or two of age 0 would have been seen to fail before that.
        start = np.array([_start(life.ages) for life in histories])
        longest = min(life_limit or np.inf, float(np.nextafter(end.max(), np.inf)))
        return cls(table.select(_LIFE), start, end, ~table["censored"].to_numpy() | found, longest)

    def first(self, moments: pl.DataFrame) -> Floats:
        """Each life's least `age` among these; infinite if it has none."""
        ages = moments.group_by(_LIFE).agg(pl.min("age"))
        found = self.keys.join(ages, on=_LIFE, how="left", maintain_order="left")
        return found["age"].fill_null(np.inf).to_numpy()

    def outcome(self, stops: Floats | float, costs: Costs) -> dict[str, Any]:
        stops = np.minimum(stops, np.full(len(self.end), self.longest))
        failed, planned = self.failed & (stops >= self.end), stops < self.end
        ends = np.minimum(stops, self.end)
        seen = ends > self.start
        ages, at = np.unique(ends[seen], return_inverse=True)
        at_risk = np.searchsorted(np.sort(self.start[seen]), ages) - np.searchsorted(
            np.sort(ends[seen]), ages
        )
        failing, pulled = (np.bincount(at, kind[seen]) / at_risk for kind in (failed, planned))
        running = np.cumprod(np.r_[1.0, 1.0 - failing - pulled])[:-1]
        p_fail, life = float(running @ failing), float(running @ np.diff(ages, prepend=0.0))
        cost = costs.planned + (costs.failure - costs.planned) * p_fail
        return {
            "cost_rate": cost / life if life else None,
            "mean_life": life,
            "p_fail": p_fail,
            "failures": int((failed & seen).sum()),
        }


def policy_costs(
    folds: Sequence[Fold], lives: PricedLives, leads: pl.DataFrame, costs: Costs
) -> list[dict[str, Any]]:
    """A row a policy. The fixed interval and the alert limit are chosen with hindsight."""
    units = sum(fold.readings["unit"].n_unique() for fold in folds)
    most = max(_MOST_DECISIONS // units, _FEWEST_A_LIFE)
    readings = pl.concat(_decisions(fold, costs, most) for fold in folds)
    ahead = (pl.col("age").shift(-1) - pl.col("age")).over(_LIFE).fill_null(np.inf)
    acted = readings.filter(pl.col("replace_in") <= ahead)
    interval, limit = _best_interval(lives, costs), _best_limit(lives, readings, costs)
    policies: list[tuple[str, float | None, Any]] = [
        ("run to failure", None, np.inf),
        ("best fixed interval", interval, interval),
        *(
            (f"alert {rule}", None, lives.first(rows))
            for (rule,), rows in leads.group_by("rule", maintain_order=True)
        ),
        ("best alert limit", limit, lives.first(readings.filter(pl.col("rul_p05") < limit))),
        ("plan", None, lives.first(acted.with_columns(pl.col("age") + pl.col("replace_in")))),
    ]
    rows = [{"policy": p, "limit": at, **lives.outcome(stops, costs)} for p, at, stops in policies]
    fixed = rows[1]["cost_rate"]
    return [
        row | {"saving": 1 - row["cost_rate"] / fixed if row["cost_rate"] and fixed else None}
        for row in rows
    ]


def advice(policies: Sequence[dict[str, Any]]) -> str:
    alert, plan = policies[-2:]

    def against(policy: dict[str, Any]) -> str:
        saving = policy["saving"]
        if saving is None:
            return "an unknown amount more"
        return f"{100 * abs(saving):.0f} % {'less' if saving >= 0 else 'more'}"

    return (
        f"The plan costs {against(plan)} than the best fixed interval. For an alert on the 5 % "
        f"quantile, take rul_below = {alert['limit']:g}, which costs {against(alert)}, and add "
        "the time that you need to act."
    )


def _decisions(fold: Fold, costs: Costs, most: int) -> pl.DataFrame:
    """What the plan said after each held-out reading."""
    rows = holdout.evenly_spaced(fold.readings, most)
    said = holdout.stream(Fleet(fold.model, costs=costs), fold.readings, rows, plans=True).estimates
    assert said is not None
    return said.filter(pl.col("status") != "waiting").select(*_LIFE, "age", "rul_p05", "replace_in")


def _best_interval(lives: PricedLives, costs: Costs) -> float:
    """The best is just short of some failure, or else the longest."""
    failures = np.sort(lives.end[lives.failed & (lives.end < lives.longest)])
    # With many failures the early ones matter one by one, and the rest as a crowd.
    tried = failures[np.unique(np.geomspace(1, len(failures) + 1, 300).astype(int))[:-1] - 1]
    ages = [lives.longest, *np.nextafter(tried, 0.0).tolist()]
    return min(ages, key=lambda age: lives.outcome(age, costs)["cost_rate"] or np.inf)


def _best_limit(lives: PricedLives, readings: pl.DataFrame, costs: Costs) -> float:
    """On the 5 % quantile: the highest that costs little more than the best.

    The cheapest lies just above one that would have missed a failure, and is there by luck.
    """
    limits = _LIMITS[(lives.longest > _LIMITS) & (lives.longest / 1e4 < _LIMITS)]
    stops = (lives.first(readings.filter(pl.col("rul_p05") < limit)) for limit in limits)
    rates = np.array([lives.outcome(each, costs)["cost_rate"] or np.inf for each in stops])
    return float(f"{limits[rates <= (1 + _PRICE_OF_MARGIN) * rates.min()][-1]:.3g}")


def _start(ages: Floats) -> float:
    gap = np.median(np.diff(ages)) if len(ages) > 1 else 0.0
    # Just below, so that a life that is stopped at its first reading still counts.
    return float(np.nextafter(ages[0], -np.inf)) if ages[0] > 2 * gap else -1.0
