"""The distribution of remaining useful life: accurate for one unit, fast for many.

Both read the table that a family's `tabulate` kernel writes; see `rul.table`.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamprog.arrays import Floats
from streamprog.compiled import Step, address_of, call_step, inner_kernel, lean_kernel
from streamprog.errors import InputError
from streamprog.models.cores import in_chunks
from streamprog.models.family import Family
from streamprog.models.rul.allowances import add_hazard, widen
from streamprog.models.rul.table import (
    ALREADY_WIDE,
    FAST,
    FINE,
    TABLE,
    TABLE_SIZE,
    cdf_and_slope,
    knot,
    partial_mean,
    quantile_and_slope,
    total,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILE, _CDF, _PDF, _CAPPED_MEAN = range(4)
_OVERDUE = 1e-7
"""A unit that had less chance than this of surviving its lag gets a RUL of 0."""
_FLAT = 0.015
"""Where the cdf rises more slowly against the log horizon, a fast table cannot fix a quantile."""


class Allowances(NamedTuple):
    """For what a family does not know; see `rul.allowances`."""

    widening: float = 1.0
    doubt: float = 0.0
    background_hazard: float = 0.0


class Blend(NamedTuple):
    """A step that revises each widened table, given that unit's row; see `models.forest`."""

    step: Step
    constants: Floats
    rows: Floats


def _blending(blend: Blend | None, chunk: slice, units: int) -> tuple[int, Floats, Floats]:
    if blend is None:
        return 0, np.empty(0), np.empty((units, 0))
    return address_of(blend.step), blend.constants, np.require(blend.rows[chunk], None, ["C", "W"])


def _packed(widening: float | Allowances) -> tuple[float, float, float]:
    given = widening if isinstance(widening, Allowances) else Allowances(widening)
    return float(given.widening), float(given.doubt), float(given.background_hazard)


class Rul:
    """One unit's remaining useful life. Methods take a number or an array.

    `widening` stretches the distribution about its median, on the log scale. `lag` is the age
    gone by since the state's last reading, which the unit is known to have survived.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> rul = model.new_unit_life()
    >>> 80 < rul.quantile(0.5) < 110
    True
    """

    def __init__(
        self,
        family: Family,
        state: Floats,
        widening: float | Allowances = 1.0,
        lag: float = 0.0,
        blend: Blend | None = None,
    ) -> None:
        table, state = np.zeros(TABLE_SIZE), np.array(state, dtype=np.float64)
        self._lag = float(lag)
        step = address_of(family.kernels.tabulate)
        request = (family.constants, FINE, _packed(widening), _blending(blend, slice(1), 1))
        _tabulate(step, state, *request, 0, self._lag, table)
        self._table = table[: knot(int(table[TABLE.count]))].copy()

    @classmethod
    def failed(cls) -> "Rul":
        """The RUL of a unit that has failed: 0 for certain."""
        rul = cls.__new__(cls)
        rul._table, rul._lag = np.zeros(knot(0)), 0.0
        return rul

    @property
    def p_ever_fails(self) -> float:
        """Below 1 when the unit's drift may be negative.

        >>> round(rul.p_ever_fails, 1)
        1.0
        """
        return float(self.cdf(math.inf))

    def quantile(self, probability: ArrayLike) -> Any:
        """The horizon with this probability of failure; infinite above `p_ever_fails`.

        >>> rul.quantile([0.05, 0.95]).round(-1).tolist()
        [60.0, 150.0]
        """
        probabilities = np.asarray(probability, dtype=np.float64)
        if not np.all((probabilities >= 0.0) & (probabilities <= 1.0)):
            raise InputError(f"a probability must lie between 0 and 1; got {probabilities}.")
        return self._read(_QUANTILE, probabilities)

    def cdf(self, horizon: ArrayLike) -> Any:
        """P(RUL <= horizon).

        >>> round(rul.cdf(rul.quantile(0.3)), 3)
        0.3
        """
        return self._read(_CDF, horizon)

    def pdf(self, horizon: ArrayLike) -> Any:
        """The density of the RUL.

        >>> rul.pdf(90) > rul.pdf(200)
        True
        """
        return self._read(_PDF, horizon)

    def capped_mean(self, horizon: ArrayLike) -> Any:
        """E[min(RUL, horizon)].

        >>> round(rul.capped_mean(30))
        30
        """
        return self._read(_CAPPED_MEAN, horizon)

    def plot(self, ax: Any = None) -> "Figure":
        """The density, with the median and the 90 % interval, on `ax` or in a new figure.

        >>> rul.plot().savefig("rul.png")
        """
        from streamprog.notebook.plots import density

        return density(self.quantile, self.pdf, self.p_ever_fails, ax)

    def __repr__(self) -> str:
        low, median, high = self.quantile([0.05, 0.5, 0.95])
        return f"Rul(p05={low:.4g}, p50={median:.4g}, p95={high:.4g})"

    def _read(self, what: int, arguments: ArrayLike) -> Any:
        numbers = np.array(arguments, dtype=np.float64, order="C")
        if np.isnan(numbers).any():
            raise InputError(f"a horizon must be a number; got {numbers}.")
        _read_each(self._table, self._lag, what, numbers.reshape(-1))
        return numbers if numbers.ndim else float(numbers)


class RulSummary(NamedTuple):
    """The RUL of many units, one row each."""

    quantiles: Floats
    p_fail: Floats
    capped_mean: Floats
    p_ever_fails: Floats


def summarise(
    family: Family,
    states: Floats,
    probabilities: ArrayLike,
    horizons: ArrayLike,
    *,
    widening: float | Allowances = 1.0,
    lags: Floats | None = None,
    fine: bool = False,
    rough_tails: bool = False,
    blend: Blend | None = None,
) -> RulSummary:
    """What `Rul` gives for each state, with quantiles within 0.5 % (the same, if `fine`).

    With `rough_tails`, those outside 5 to 95 % have only a fast table's accuracy in probability.
    """
    levels = np.array(probabilities, dtype=np.float64).reshape(-1)
    ahead = np.array(horizons, dtype=np.float64).reshape(-1)
    count, step = len(states), address_of(family.kernels.tabulate)
    waits = np.zeros(count) if lags is None else np.array(lags, dtype=np.float64)
    flat = np.where(rough_tails & ((levels < 0.05) | (levels > 0.95)), -np.inf, _FLAT)
    request = (family.constants, FINE if fine else FAST, _packed(widening), levels, flat, ahead)
    rows = np.empty((count, len(levels) + 2 * len(ahead) + 1))

    def work(chunk: slice) -> None:
        packed = np.array(states[chunk], dtype=np.float64, order="C")
        blending, table = _blending(blend, chunk, len(packed)), np.empty(TABLE_SIZE)
        _summarise(step, packed, waits[chunk], *request, blending, table, rows[chunk])

    in_chunks(work, count, 512)
    first, second = len(levels), len(levels) + len(ahead)
    return RulSummary(rows[:, :first], rows[:, first:second], rows[:, second:-1], rows[:, -1])


@lean_kernel
def _summarise(
    step: int,
    states: Floats,
    lags: Floats,
    constants: Floats,
    resolution: float,
    allowances: tuple[float, float, float],
    probabilities: Floats,
    least_slopes: Floats,
    horizons: Floats,
    blending: tuple[int, Floats, Floats],
    table: Floats,
    rows: Floats,
) -> None:
    first, second = len(probabilities), len(probabilities) + len(horizons)
    for unit in range(len(states)):
        row, lag = rows[unit], lags[unit]
        for attempt in (resolution, FINE):
            gone = _tabulate(
                step, states[unit], constants, attempt, allowances, blending, unit, lag, table
            )
            placed = gone < 0.99
            for index in range(first):
                row[index], slope = _quantile(table, lag, gone, probabilities[index])
                placed &= slope > least_slopes[index]
            for index in range(len(horizons)):
                row[first + index] = _cdf(table, lag, gone, horizons[index])
                row[second + index] = mean = _capped_mean(table, lag, gone, horizons[index])
                farthest = quantile_and_slope(table, 1.0 - 0.1 * FAST)[0]
                # Else the mean depends on a long, thin tail, which a fast table has only roughly.
                placed &= min(horizons[index], farthest) <= 40.0 * mean
            if placed or attempt == FINE or table[TABLE.count] == 0:
                break
        row[-1] = _cdf(table, lag, gone, math.inf)


@lean_kernel
def _tabulate(
    step: int,
    state: Floats,
    constants: Floats,
    resolution: float,
    allowances: tuple[float, float, float],
    blending: tuple[int, Floats, Floats],
    unit: int,
    lag: float,
    table: Floats,
) -> float:
    """Write the table, and return the probability of having failed during the lag."""
    widening, doubt, background_hazard = allowances
    if call_step(step, state, constants, resolution, table) != ALREADY_WIDE:
        widen(table, widening, doubt)
    blend, blend_constants, rows = blending
    if blend:
        call_step(blend, rows[unit], blend_constants, resolution, table)
    add_hazard(table, background_hazard)
    if resolution == FINE and _ruled_out(table, lag) > 1.0 - _OVERDUE:
        table[TABLE.count] = 0.0
    return _ruled_out(table, lag)


@lean_kernel
def _read_each(table: Floats, lag: float, what: int, numbers: Floats) -> None:
    gone = _ruled_out(table, lag)
    for index, number in enumerate(numbers):
        if what == _QUANTILE:
            numbers[index] = _quantile(table, lag, gone, number)[0]
        elif what == _CDF:
            numbers[index] = _cdf(table, lag, gone, number)
        elif what == _CAPPED_MEAN:
            numbers[index] = _capped_mean(table, lag, gone, number)
        elif number > 0.0:
            numbers[index] = cdf_and_slope(table, lag + number)[1] / (lag + number) / (1.0 - gone)
        else:
            numbers[index] = 0.0


@inner_kernel
def _ruled_out(table: Floats, lag: float) -> float:
    return cdf_and_slope(table, lag)[0] if lag > 0.0 and table[TABLE.count] > 0 else 0.0


@inner_kernel
def _quantile(table: Floats, lag: float, gone: float, probability: float) -> tuple[float, float]:
    """The quantile, and the cdf's slope against its log, which says how accurate it is."""
    wanted = gone + probability * (1.0 - gone)
    horizon, slope = quantile_and_slope(table, wanted)
    if horizon == math.inf:
        return horizon, 10.0 * (wanted - total(table))
    left = max(horizon - lag, 0.0)
    return left, slope * left / horizon


@inner_kernel
def _cdf(table: Floats, lag: float, gone: float, horizon: float) -> float:
    if horizon < 0.0:
        return 0.0
    return min(max((cdf_and_slope(table, lag + horizon)[0] - gone) / (1.0 - gone), 0.0), 1.0)


@inner_kernel
def _capped_mean(table: Floats, lag: float, gone: float, horizon: float) -> float:
    if horizon <= 0.0 or table[TABLE.count] == 0:
        return 0.0
    fails = _cdf(table, lag, gone, horizon)
    mean = partial_mean(table, lag, lag + horizon) / (1.0 - gone) - lag * fails
    return min(max(mean, 0.0) + (horizon * (1.0 - fails) if fails < 1.0 else 0.0), horizon)
