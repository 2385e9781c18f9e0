"""The priors of the population's parameters, and the coordinates in which they are sampled."""

import math
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.noisy_normal_gamma.posterior import NAMES
from streamprog.models.inference.estimation import Axis, Parameters
from streamprog.models.wiener.scales import Scales

LEAST_SHAPE, MOST_SHAPE = 0.5, 1e5
"""The range of v_eta and v_gamma. At the top, units differ by 0.3 %: they are all alike."""


class Priors(NamedTuple):
    """mu is normal about 0. Each of the others is a gamma, given as its shape and its rate."""

    mu_deviation: float
    kappa: tuple[float, float]
    shapes: tuple[float, float]
    """Of v_eta and of v_gamma."""
    diffusion: tuple[float, float]
    """Of 1 / u_eta."""
    noise: tuple[float, float]
    """Of 1 / u_gamma."""

    @classmethod
    def scaled_to(cls, scales: Scales) -> "Priors":
        """Exponentials whose means the data can hardly exceed, in any units of measurement."""
        return cls(
            mu_deviation=30.0 * scales.rise / scales.duration,
            kappa=(1.0, 0.25 / scales.duration),
            shapes=(1.0, 0.01),
            diffusion=(1.0, scales.step / scales.step_square),
            noise=(1.0, 1.0 / scales.step_square),
        )

    def log_density(self, point: Floats) -> float:
        """In the coordinates of `encode`, up to a constant."""
        mu, kappa, v_eta, u_eta, v_gamma, u_gamma = point.tolist()
        gammas = self.kappa, self.shapes, self.diffusion, self.shapes, self.noise
        logs = kappa, v_eta, -u_eta, v_gamma, -u_gamma
        pairs = zip(gammas, logs, strict=True)
        positive = sum(shape * log - rate * math.exp(log) for (shape, rate), log in pairs)
        return float(positive - 0.5 * (mu / self.mu_deviation) ** 2)


PAPER = Priors(math.sqrt(1000.0), (2.0, 0.1), (1.0, 0.01), (2.0, 0.1), (2.0, 0.1))


def encode(parameters: Parameters) -> Floats:
    """mu, and the logs of the others."""
    return np.array([parameters["mu"], *(math.log(parameters[name]) for name in NAMES[1:])])


def decode(points: Floats) -> Floats:
    """The parameters' values, along the last axis."""
    values = points.copy()
    values[..., 1:] = np.exp(points[..., 1:])
    return values


def axes_about(start: Parameters, typical: Parameters, drift: float) -> list[Axis]:
    """For a search from `start`, within wide bounds about `typical`. `drift` scales mu."""
    axes = [Axis("mu", start["mu"] / drift, -1e12, 1e12, lambda x, _: x * drift)]
    for name in NAMES[1:]:
        low, high = 1e-14 * typical[name], 1e6 * typical[name]
        if name.startswith("u_"):
            low, high = 1e-6 * typical[name], 1e12 * typical[name]
        elif name.startswith("v_"):
            low, high = LEAST_SHAPE, MOST_SHAPE
        axes.append(Axis.log(name, start[name], low, high))
    return axes
