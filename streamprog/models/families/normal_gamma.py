"""A nonlinear drift and a diffusion of the unit's own, read exactly (Shi et al. 2025)."""

from types import MappingProxyType

from pydantic import NonNegativeFloat, PositiveFloat

from streamprog.models.inference.estimation import Axis, Parameters
from streamprog.models.wiener.family import WienerFamily
from streamprog.models.wiener.population import ClockParameters, Population
from streamprog.models.wiener.scales import Scales


class NormalGammaParameters(ClockParameters):
    mu: float
    phi: NonNegativeFloat
    alpha: PositiveFloat
    beta: PositiveFloat


class NormalGamma(WienerFamily):
    """level = drift * clock + B(t) / sqrt(delta).

    A unit draws delta from Gamma(shape alpha, rate beta), then its drift from N(mu, phi / delta).
    """

    name = "normal-gamma"
    rate_parameters = MappingProxyType({"mu": (1, 0), "phi": (2, 2)})
    schema = NormalGammaParameters
    spread_parameter = "phi"
    noise_guesses = (0.0,)
    shape_guess = 5.0

    @staticmethod
    def population_of(parameters: NormalGammaParameters) -> Population:
        shape, diffusion = parameters.alpha, parameters.beta / parameters.alpha
        return Population(*parameters.clock(), 0.0, parameters.mu, parameters.phi, diffusion, shape)

    @staticmethod
    def parameters_of(population: Population) -> Parameters:
        return {
            **population.clock_parameters(),
            "mu": population.mean,
            "phi": population.ratio,
            "alpha": population.shape,
            "beta": population.shape * population.diffusion,
        }

    @staticmethod
    def variance_axes(start: Parameters, scales: Scales) -> list[Axis]:
        diffusion = scales.step_square / scales.step

        def typical_phi(known: Parameters) -> float:
            return float(scales.drift(known) ** 2 * known["alpha"] / known["beta"])

        # alpha runs to infinity when units share one diffusion. A prior is worth 2 * alpha
        # readings, and cannot be worth more than were seen.
        return [
            Axis.log("alpha", start["alpha"], 0.5, max(0.5 * scales.steps, 2.0)),
            Axis.relative("beta", start, lambda known: diffusion * known["alpha"]),
            Axis.relative("phi", start, typical_phi),
        ]
