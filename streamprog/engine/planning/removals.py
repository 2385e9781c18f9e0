"""How many units will be removed, by failure or at the life limit, replacements included.

The count is simulated with a fixed seed. Each unit keeps its own distribution, and all share one
error of the model, by a normal copula: that part of the range does not average out over a fleet.
"""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtri

from streamprog.arrays import Floats, Ints
from streamprog.display import LAST_SECOND
from streamprog.engine.planning.curves import RulCurves
from streamprog.engine.planning.prospects import Prospects
from streamprog.engine.spares import check_coverage
from streamprog.engine.unit_estimates import name_order
from streamprog.errors import InputError

SPARES_COLUMNS = ("start", "end", "mean", "low", "high", "total_mean", "total_low", "total_high")

_LIVES_DRAWN, _LIVES_AT_ONCE = 4_000_000, 200_000
_FEWEST_DRAWS, _MOST_DRAWS = 200, 20_000
_MOST_RENEWALS = 1000
_PARTS_OF_A_HORIZON = 10
_USAGE_DOUBT = 0.1
"""How far a unit's coming rate of usage may be from its recent one, as the deviation of a log."""
_FEWEST_RATES, _MOST_RATES = 5, 256


class Periods(NamedTuple):
    """The first period also takes what is overdue."""

    edges: Floats
    """Seconds since 1970, or else usage from each unit's last reading."""
    dated: bool

    @classmethod
    def of_usage(cls, horizon: float, count: int = _PARTS_OF_A_HORIZON) -> "Periods":
        return cls(np.linspace(0.0, horizon, count + 1), dated=False)

    @classmethod
    def of_months(cls, now: float, count: int) -> "Periods":
        """The rest of the present month in UTC, and the months that follow."""
        today = datetime.fromtimestamp(min(max(now, 0.0), LAST_SECOND), UTC)
        ends = np.datetime64(f"{today:%Y-%m}") + np.arange(1, count + 1)
        return cls(np.r_[now, ends.astype("datetime64[s]").astype(np.float64)], dated=True)


def removals(
    prospects: Prospects,
    periods: Periods,
    coverage: float = 0.9,
    by: str | None = None,
    *,
    ranges: bool = True,
) -> pl.DataFrame:
    """A row a period, for each value of the label `by`: its own count, and the total so far.

    Without `ranges` it is far quicker, and only the means are of use.
    """
    check_coverage(coverage)
    units = prospects.units
    starts, rates = np.zeros(len(units)), np.ones(len(units))
    if periods.dated:
        starts = units["timestamp"].fill_null(periods.edges[0]).to_numpy()
        rates = units["age_per_second"].to_numpy()
        if np.isnan(rates).any():
            raise InputError(
                "no unit has two readings with timestamps, so usage cannot be turned into dates. "
                "Give a horizon on the units' own clock."
            )
    # In order of name, so that the draws do not depend on where units are stored.
    keys = prospects.labels.select(key=pl.col(by) if by else pl.lit(None), unit="unit")
    groups = keys.with_row_index().sort("unit").group_by("key").agg("index")
    groups = groups.sort(name_order(pl.col("key").cast(pl.String)), "key", nulls_last=True)
    frames = []
    for value, indices in groups.iter_rows() if len(units) else [(None, [])]:
        places = np.array(indices, np.int64)
        simulation = _Simulation(prospects.take(places), starts[places], rates[places], periods)
        frame = simulation.table(coverage, len(units), 1.0 if ranges else 0.04)
        name = f"label_{by}" if by in SPARES_COLUMNS else by
        frames.append(
            frame.select(pl.lit(value, pl.String).alias(name), pl.all()) if name else frame
        )
    return pl.concat(frames) if len(units) or not by else frames[0].clear()


class _Simulation:
    """A unit that has used `x` more is at `start + x / rate` on the periods' axis."""

    def __init__(self, prospects: Prospects, starts: Floats, rates: Floats, periods: Periods):
        self._prospects, self._starts, self._rates = prospects, starts, rates
        self._edges, self._ends = periods.edges, periods.edges[1:]
        self._reach = self._usage_until(self._ends[-1])
        self._to_limit = prospects.units["to_limit"].to_numpy()
        self._random = np.random.default_rng(0)
        # Units with the very same rate are on one vehicle, and will be used alike.
        distinct, vehicles = np.unique(rates.astype(np.float32), return_inverse=True)
        self._vehicles, self._usage_doubt = vehicles % _MOST_RATES, 0.0
        if len(moving := distinct[distinct > 0]) >= _FEWEST_RATES:
            # Rates that agree with each other cannot be far out.
            self._usage_doubt = min(float(np.log(moving).std()), _USAGE_DOUBT)

    def table(self, coverage: float, fleet_size: int, effort: float) -> pl.DataFrame:
        prospects = self._prospects
        lives = np.minimum(prospects.new_life.typical(), prospects.life_limit)
        renewals = self._reach / np.where(lives > 0, lives, np.inf)
        if renewals.max(initial=0.0) > _MOST_RENEWALS:
            raise InputError(f"that is more than {_MOST_RENEWALS} lives ahead. Look less far.")
        work = max(fleet_size, 1) * (1.0 + renewals.sum() / max(len(renewals), 1))
        draws = int(effort * np.clip(_LIVES_DRAWN / work, _FEWEST_DRAWS, _MOST_DRAWS))
        shared = ndtri((np.arange(draws) + 0.5) / draws)
        counts, later = np.zeros((2, len(self._ends) * draws), np.int64)
        for units, draw, usage, is_first in self._removals(shared):
            moments = self._starts[units] + usage / np.maximum(self._rates[units], 1e-30)
            period = np.searchsorted(self._ends, moments).clip(max=len(self._ends) - 1)
            found = np.bincount(period * draws + draw, minlength=len(counts))
            counts += found
            later += 0 if is_first else found
        counts = counts.reshape(-1, draws)
        # The mean of the present units' removals needs no simulation.
        first = [self._p_removed(self._usage_until(end)).sum() for end in self._ends]
        total = first + later.reshape(-1, draws).mean(axis=1).cumsum()
        tails = [(1.0 - coverage) / 2, (1.0 + coverage) / 2]
        own, so_far = (
            np.quantile(c, tails, axis=1, method="inverted_cdf") for c in (counts, counts.cumsum(0))
        )
        columns = [self._edges[:-1], self._ends, np.diff(total, prepend=0.0), *own, total, *so_far]
        return pl.DataFrame(dict(zip(SPARES_COLUMNS, columns, strict=True)))

    def _usage_until(self, end: float) -> Floats:
        return ((end - self._starts) * self._rates).clip(0.0)

    def _p_removed(self, usage: Floats) -> Floats:
        return np.where(self._to_limit <= usage, 1.0, self._prospects.rul.cdf(usage))

    def _removals(self, shared: Floats) -> Iterator[tuple[Ints, Ints, Floats, bool]]:
        """The unit, draw and usage at its recent rate of removals, and whether they come first."""
        prospects, draws = self._prospects, len(shared)
        first = _Lives(prospects.rul, self._to_limit, self._reach, prospects.units)
        limits = np.full(len(self._reach), prospects.life_limit)
        later = _Lives(prospects.new_life, limits, self._reach, prospects.units)
        shape = (self._vehicles.max(initial=0) + 1, draws)
        paces = self._random.lognormal(0.0, self._usage_doubt, shape)
        at_risk = np.flatnonzero(self._p_removed(self._reach * paces.max()) > 1e-9)
        for chunk in np.array_split(at_risk, 1 + len(at_risk) * draws // _LIVES_AT_ONCE):
            units, draw = np.repeat(chunk, draws), np.tile(np.arange(draws), len(chunk))
            usage, lives = np.zeros(len(units)), first
            while len(units):
                life = lives.drawn(units, shared[draw], self._random)
                usage += life / paces[self._vehicles[units], draw]
                within = usage <= self._reach[units] + 1e-90
                units, draw, usage = units[within], draw[within], usage[within]
                yield units, draw, usage, lives is first
                lives = later


class _Lives:
    """Draws how long units last, up to their limits."""

    def __init__(
        self, curves: RulCurves, limits: Floats, reach: Floats, units: pl.DataFrame
    ) -> None:
        self._curves, self._limits = curves, limits
        # The doubt is a part of each distribution's spread, taken where its removals lie.
        spreads = curves.spreads(curves.scores(np.minimum(reach, limits)).clip(max=0.0))
        doubt, shared = (units[name].to_numpy() for name in ("doubt", "shared"))
        self._shared = (doubt / spreads).clip(shared, 1.0)
        self._own = np.sqrt(1.0 - self._shared**2)
        self._never = ndtri(curves.p_ever_fails.clip(0.0, 1.0))

    def drawn(self, units: Ints, shared: Floats, random: np.random.Generator) -> Floats:
        scores = self._shared[units] * shared + self._own[units] * random.normal(size=len(units))
        lives = np.where(scores < self._never[units], self._curves.times(units, scores), np.inf)
        return np.minimum(lives, self._limits[units])
