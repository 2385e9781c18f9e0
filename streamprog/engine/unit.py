"""One unit of a fleet."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from streamprog.engine.state.layout import HEADER
from streamprog.engine.unit_estimates import FAILED, STATUSES, UnitEstimates
from streamprog.errors import InputError
from streamprog.models.rul.rul import Rul


class Unit:
    """What `fleet[name]` gives. It follows the fleet as readings come.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> fleet = streamprog.Fleet(model)
    >>> _ = fleet.update("a", [0, 20, 40], {"wear": [0.0, 2.0, 4.0]})
    >>> unit = fleet["a"]
    >>> unit
    Unit('a', life=1, status='degrading')
    """

    def __init__(self, name: str, unit_estimates: Callable[[], UnitEstimates]) -> None:
        self.name = name
        self._unit_estimates = unit_estimates

    @property
    def status(self) -> str:
        """`waiting`, `healthy`, `degrading` or `failed`.

        >>> unit.status
        'degrading'
        """
        return STATUSES[self._unit_estimates().status[0]]

    @property
    def life(self) -> int:
        """Counts from 1, and goes up with each replacement.

        >>> unit.life
        1
        """
        return int(self._unit_estimates().rows[0, HEADER.life])

    @property
    def age(self) -> float:
        """On the unit's own clock, since this life began.

        >>> unit.age
        40.0
        """
        return float(self._unit_estimates().ages[0])

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of this life's readings.

        >>> -10 < unit.log_likelihood < 10
        True
        """
        now = self._unit_estimates()
        return float(now.model.priors.of(now.rows[0]).log_likelihood(now.states)[0])

    def posterior(self) -> dict[str, Any]:
        """The posterior's moments by name, on the channels' rising scale.

        >>> round(unit.posterior()["drift_mean"], 1)
        0.1
        """
        now = self._unit_estimates()
        return now.model.priors.of(now.rows[0]).posterior(now.states[0].copy())

    def rul(self, covariate_mean: float | None = None) -> Rul:
        """The remaining useful life; or what it would be if the covariate's mean were moved.

        >>> 50 < unit.rul().quantile(0.5) < 70
        True
        """
        now = self._unit_estimates()
        if now.status[0] == FAILED:
            return Rul.failed()
        self._check_has_reading(now)
        return now.model.rul_of(now.rows[0], now.lags[0], covariate_mean)

    def forecast(self, horizons: ArrayLike) -> pl.DataFrame:
        """The true level this far ahead, with a 90 % band: a row for each channel and horizon.

        >>> round(unit.forecast([20])["level_p50"].item())
        6
        """
        now, ahead = self._unit_estimates(), np.array(horizons, np.float64).reshape(-1)
        self._check_has_reading(now)
        if not np.all((ahead >= 0) & np.isfinite(ahead)):
            raise InputError(f"horizons are finite numbers from 0 up; got {ahead}.")
        model, state = now.model, now.states[0].copy()
        bands = model.priors.of(now.rows[0]).forecast(
            state, ahead + now.lags[0], np.array([0.05, 0.5, 0.95])
        )
        channels = np.repeat(np.arange(len(bands)), len(ahead))
        copies = UnitEstimates(model, now.rows.repeat(len(channels), axis=0))
        levels = [copies.in_user_units(band, channels) for band in bands.reshape(-1, 3).T]
        low, median, high = np.sort(levels, axis=0)
        return pl.DataFrame(
            {
                "channel": pl.Series(model.preprocessor.channels).gather(channels),
                "horizon": np.tile(ahead, len(bands)),
                "level_p05": low,
                "level_p50": median,
                "level_p95": high,
            }
        )

    def __repr__(self) -> str:
        return f"Unit({self.name!r}, life={self.life}, status={self.status!r})"

    def _check_has_reading(self, now: UnitEstimates) -> None:
        if not now.usable[0]:
            raise InputError(
                f"unit {self.name!r} has no usable reading in this life yet. "
                "For the life of a new unit, use model.new_unit_life()."
            )
