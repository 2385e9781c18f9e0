"""A nonlinear drift of the unit's own, read with error (Niu et al. 2021)."""

import math
from types import MappingProxyType

from pydantic import NonNegativeFloat, PositiveFloat

from streamprog.models.inference.estimation import Axis, Parameters
from streamprog.models.wiener.family import WienerFamily
from streamprog.models.wiener.population import ClockParameters, Population
from streamprog.models.wiener.scales import Scales


class AdaptiveDriftParameters(ClockParameters):
    mu: float
    var_lambda: NonNegativeFloat
    sigma2: PositiveFloat
    sigma2_eps: NonNegativeFloat


class AdaptiveDrift(WienerFamily):
    """level = drift * clock + sqrt(sigma2) * B(t), and a reading adds N(0, sigma2_eps).

    Each unit's drift is drawn from N(mu, var_lambda).
    """

    name = "adaptive-drift"
    rate_parameters = MappingProxyType({"mu": (1, 0), "var_lambda": (2, 2)})
    schema = AdaptiveDriftParameters
    spread_parameter = "var_lambda"
    noise_guesses = (3.0, 0.1, 100.0)
    shape_guess = math.inf

    @staticmethod
    def population_of(parameters: AdaptiveDriftParameters) -> Population:
        diffusion = parameters.sigma2
        # States depend on this ratio. Rounded, it survives a refit that scales both variances.
        noise = float(f"{parameters.sigma2_eps / diffusion:.13g}")
        ratio = parameters.var_lambda / diffusion
        return Population(*parameters.clock(), noise, parameters.mu, ratio, diffusion, math.inf)

    @staticmethod
    def parameters_of(population: Population) -> Parameters:
        return {
            **population.clock_parameters(),
            "mu": population.mean,
            "var_lambda": population.ratio * population.diffusion,
            "sigma2": population.diffusion,
            "sigma2_eps": population.noise * population.diffusion,
        }

    @staticmethod
    def variance_axes(start: Parameters, scales: Scales) -> list[Axis]:
        square, diffusion = scales.step_square, scales.step_square / scales.step
        return [
            Axis.relative("var_lambda", start, lambda known: scales.drift(known) ** 2),
            Axis.log("sigma2", start["sigma2"], 1e-12 * diffusion, 1e6 * diffusion),
            Axis.log("sigma2_eps", start["sigma2_eps"], 1e-14 * square, 10.0 * square),
        ]
