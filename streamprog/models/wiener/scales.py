"""Typical sizes in the histories, which make a fit independent of the units of measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamprog.models.family import FamilyContext
from streamprog.models.inference.estimation import Axis, Parameters
from streamprog.models.wiener.clock import TIME_SCALES, ahead, clock_at
from streamprog.readings.history import History


@dataclass(frozen=True)
class Scales:
    """Typical sizes in the first channel."""

    steps: int
    step: float
    """The time between readings."""
    step_square: float
    """The squared change between readings."""
    rise: float
    """The range of one unit's readings."""
    first_age: float
    duration: float
    oldest: float

    @classmethod
    def of(cls, histories: Sequence[History], context: FamilyContext) -> "Scales":
        paths = []
        for history in histories:
            ages, levels = history.ages, history.values[:, 0]
            if not history.age_known:
                ages = ages + 0.5 * (context.typical_life or 0.0)
            elif context.start is not None and ages[0] > context.start[0]:
                ages = np.append(context.start[0], ages)
                levels = np.append(context.start[1], levels)
            if len(ages) > 1:
                paths.append((ages, levels))
        steps = np.concatenate([ages[1:] - ages[:-1] for ages, _ in paths])
        changes = np.concatenate([levels[1:] - levels[:-1] for _, levels in paths])
        firsts, lasts = np.array([(ages[0], ages[-1]) for ages, _ in paths]).T
        return cls(
            steps=len(steps),
            step=float(np.median(steps)),
            step_square=float(np.mean(changes**2)),
            rise=math.sqrt(np.mean([np.ptp(levels) ** 2 for _, levels in paths])),
            first_age=float(np.median(firsts)),
            duration=float(np.quantile(lasts, 0.75) - np.median(firsts)),
            oldest=float(np.abs(lasts).max() + steps.min()),
        )

    def drift(self, parameters: Parameters) -> float:
        """The drift that would make a typical rise on the parameters' clock."""
        kind = float(TIME_SCALES.index(parameters["time_scale"]))
        clock = clock_at(kind, parameters["theta"] or 1.0, self.first_age)
        return self.rise / max(ahead(clock, self.duration)[0], 1e-130)

    def theta_guesses(self, time_scale: str) -> list[float]:
        if time_scale == "exp":
            return [min(x / self.duration, 100.0 / self.oldest) for x in (0.3, 1.5, 3.0, 5.0, 9.0)]
        return [0.5, 1.0, 1.6, 2.5, 4.0] if time_scale == "power" else [1.0]

    def clock_axes(self, start: Parameters) -> list[Axis]:
        """For `theta` and `mu`. The typical rise is searched, as `mu` is tied to `theta`."""
        theta = start["theta"] or 1.0
        if start["time_scale"] == "exp":
            high = min(40.0 / self.duration, 120.0 / self.oldest)
            bend = Axis.log("theta", theta, min(0.01 / self.duration, 0.1 * high), high)
        else:
            bend = Axis.log("theta", theta, 0.1, 8.0)
        rise = start["mu"] / self.drift(start)
        return [bend, Axis("mu", rise, -1e6, 1e6, lambda x, known: x * self.drift(known))]
