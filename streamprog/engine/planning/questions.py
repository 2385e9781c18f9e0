"""What a Fleet is asked about its plan, checked and answered."""

import math
import warnings
from numbers import Integral, Real

import numpy as np
import polars as pl

from streamprog.engine.planning.prospects import Prospects
from streamprog.engine.planning.removals import Periods, removals
from streamprog.engine.spares import ExpectedFailures
from streamprog.engine.unit_estimates import as_dates
from streamprog.errors import InputError, StreamprogWarning
from streamprog.readings.frame import SECONDS_IN
from streamprog.validation import nearest

MOST_MONTHS = 120
_MONTHS = 12


def plan(prospects: Prospects) -> pl.DataFrame:
    _warn_of_unknown_ages(prospects)
    return as_dates(prospects.plan(), "replace_by")


def expected_removals(
    prospects: Prospects, horizon: float | None, days: float | None, coverage: float
) -> ExpectedFailures:
    if days is None:
        horizon = prospects.horizon if horizon is None else horizon
        periods = Periods.of_usage(_checked(horizon, "a horizon"), 1)
    elif horizon is not None:
        raise InputError("give a horizon or a number of days, not both.")
    else:
        span = np.array([0.0, _checked(days, "days") * SECONDS_IN["days"]])
        periods = Periods(_present(prospects) + span, dated=True)
    _warn_of_unknown_ages(prospects)
    mean, low, high = removals(prospects, periods, coverage).select("mean", "low", "high").row(0)
    return ExpectedFailures(mean, low, high)


def spares(
    prospects: Prospects,
    horizon: float | None,
    months: int | None,
    *,
    by: str | None = None,
    coverage: float = 0.9,
    fleet: Prospects | None = None,
    ranges: bool = True,
) -> pl.DataFrame:
    """By month, unless a horizon is given or the units have no rates of usage.

    If `prospects` are of some units only, those of the whole `fleet` set the periods.
    """
    fleet = fleet or prospects
    if horizon is not None and months is not None:
        raise InputError("give a horizon or a number of months, not both.")
    if by is not None and by not in (labels := prospects.labels.columns[1:]):
        hint = nearest(by, labels) or "Name the fleet's labels with `labels`."
        raise InputError(f'there is no label "{by}". {hint}')
    if months is not None and not (isinstance(months, Integral) and 1 <= months <= MOST_MONTHS):
        raise InputError(f"months is a whole number from 1 to {MOST_MONTHS}; got {months!r}.")
    if months is None and (horizon is not None or not is_dated(fleet)):
        typical = float(fleet.new_life.typical().max(initial=0.0)) or 1.0
        horizon = (fleet.horizon or typical) if horizon is None else horizon
        periods = Periods.of_usage(_checked(horizon, "a horizon"))
    else:
        periods = Periods.of_months(_present(fleet), months or _MONTHS)
    table = removals(prospects, periods, coverage, by, ranges=ranges)
    return as_dates(table, "start", "end") if periods.dated else table


def is_dated(prospects: Prospects) -> bool:
    return bool(prospects.units["age_per_second"].is_finite().any())


def _present(prospects: Prospects) -> float:
    """The newest timestamp, so that the same readings always give the same answer."""
    newest = prospects.units["timestamp"].max()
    if not isinstance(newest, float) and len(prospects.units):
        raise InputError("the readings have no timestamps. Give a horizon on the units' own clock.")
    return newest if isinstance(newest, float) else 0.0


def _checked(span: float | None, name: str) -> float:
    if span is None:
        raise InputError("the model has no horizon. Give one, or days=.")
    if not (isinstance(span, Real) and 0 < float(span) < math.inf):
        raise InputError(f"{name} must be a finite number above 0; got {span!r}.")
    return float(span)


def _warn_of_unknown_ages(prospects: Prospects) -> None:
    unknown = prospects.units.filter("age_unknown")["unit"]
    if len(unknown) and prospects.life_limit < math.inf:
        warnings.warn(
            f"the age of {len(unknown):,} unit(s), such as {unknown[0]!r}, is unknown, so they may "
            "reach the life limit sooner than planned. Send `installed` with an age.",
            StreamprogWarning,
            stacklevel=4,
        )
