"""The `noisy-normal-gamma` family: its parameters, posterior, forecast and smoother."""

import math
import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from pydantic import PositiveFloat

from streamprog.arrays import Floats
from streamprog.errors import InputError, StreamprogWarning
from streamprog.models.cores import for_each_state
from streamprog.models.families.noisy_normal_gamma import grid, posterior, steps
from streamprog.models.families.noisy_normal_gamma.grid import ROW_AT, STATE
from streamprog.models.families.noisy_normal_gamma.smoother import smoothed_given_drift
from streamprog.models.family import Condition, Family, FamilyContext, Kernels, Simulated, Start
from streamprog.models.inference.packed import Packed
from streamprog.models.inference.paths import simulate_path
from streamprog.models.rul.mixture import mixture_quantiles
from streamprog.models.wiener.steps import AT_START, RUNNING
from streamprog.readings.history import History
from streamprog.validation import Schema, validated

_EDGE_WEIGHT = 0.01
_OFF_THE_GRID = (
    "The ratio of noise to diffusion of {whose} lies at the end of the range that a state covers, "
    "so intervals may be off. Fit again and replay the history; for exact readings use "
    "normal-gamma."
)


class NoisyNormalGammaParameters(Schema):
    mu: float
    kappa: PositiveFloat
    v_eta: PositiveFloat
    u_eta: PositiveFloat
    v_gamma: PositiveFloat
    u_gamma: PositiveFloat


class Nodes(NamedTuple):
    """One unit's posterior at each node. Variances are ratios to the diffusion."""

    weight: Floats
    noise: Floats
    diffusion: Floats
    level: Floats
    level_ratio: Floats
    drift: Floats
    drift_ratio: Floats
    covariance_ratio: Floats


class NoisyNormalGamma(Family):
    """level = drift * t + B(t) / sqrt(eta), and a reading adds N(0, 1 / gamma).

    A unit draws eta and gamma from gammas with shapes v_eta and v_gamma and means u_eta and
    u_gamma, and then its drift from N(mu, 1 / (kappa * eta)).
    """

    name = "noisy-normal-gamma"
    rate_parameters = MappingProxyType({"mu": (1, 0), "kappa": (-2, -2)})
    channels = 1
    kernels = Kernels(steps.update, steps.crossed, steps.tabulate, steps.service)

    def __init__(self, parameters: Mapping[str, Any], context: FamilyContext) -> None:
        context.check_one_signal(self.name)
        given = validated(NoisyNormalGammaParameters, parameters, f"the parameters of {self.name}")
        self.parameters, self.context = given.model_dump(), context
        self._centre = given.u_eta / given.u_gamma
        if not (1e-150 < self._centre < 1e150 and max(given.v_eta, given.v_gamma) <= 1e9):
            raise InputError(
                "the parameters are too far apart in size to compute with. Keep v_eta and v_gamma "
                "under 1e9, and u_eta within 150 powers of ten of u_gamma."
            )
        threshold = context.threshold(0), context.spread(0) ** 2
        self.constants = np.array([*self.parameters.values(), *threshold])

    def structure(self) -> dict[str, Any]:
        """No parameter is in it, since each state stores the centre of its own grid."""
        return {"nodes": grid.NODES, "spacing": grid.SPACING} | self.context.structure()

    def initial_state(self, start: Start) -> Floats:
        state = grid.blank_state(self._centre)
        if start == "new unit" or (start == "known age" and self.context.start is not None):
            state[STATE.age], state[ROW_AT.intercept : ROW_AT.coupling] = self.context.origin()
            state[STATE.phase] = RUNNING if start == "new unit" else AT_START
        return state

    def condition(self, states: Floats) -> Condition:
        level, drift, _ = for_each_state(posterior.fill_condition, states, self.constants, 3)
        return Condition.degrading(level, self.context.threshold(0), drift, self.parameters["mu"])

    def grid_warnings(self, states: Floats) -> list[str]:
        edges = for_each_state(posterior.fill_condition, states, self.constants, 3)[2]
        count = int((edges > _EDGE_WEIGHT).sum())
        return [_OFF_THE_GRID.format(whose=f"{count} of {len(states)} units")] if count else []

    def log_likelihood(self, states: Floats) -> Floats:
        return for_each_state(posterior.fill_log_likelihood, states, self.constants, 1).ravel()

    def posterior(self, state: Floats) -> dict[str, Any]:
        nodes, degrees = self._nodes(state)
        weight, edge = nodes.weight, max(nodes.weight[0], nodes.weight[-1])
        if edge > _EDGE_WEIGHT:
            warnings.warn(_OFF_THE_GRID.format(whose="this unit"), StreamprogWarning, stacklevel=3)
        level, drift = weight @ nodes.level, weight @ nodes.drift
        by_level, by_drift = nodes.level - level, nodes.drift - drift

        def covariance(ratio: Floats, between: Floats) -> float:
            within = float(weight @ (ratio * nodes.diffusion))
            return (within and within * _student_variance(degrees)) + float(weight @ between)

        moments = {
            "drift_mean": drift,
            "drift_var": covariance(nodes.drift_ratio, by_drift**2),
            "level_mean": level,
            "level_var": covariance(nodes.level_ratio, by_level**2),
            "level_drift_cov": covariance(nodes.covariance_ratio, by_level * by_drift),
            "eta_mean": weight @ (1.0 / nodes.diffusion),
            "gamma_mean": weight @ (1.0 / (nodes.diffusion * nodes.noise)),
            "p_below_threshold": steps.p_below_threshold(np.array(state), self.constants),
            "grid_edge_weight": edge,
        }
        return {name: float(value) for name, value in moments.items()}

    def forecast(self, state: Floats, horizons: Floats, probabilities: Floats) -> Floats:
        nodes, degrees = self._nodes(state, least=1e-9)
        ahead = np.array(horizons, dtype=np.float64)[:, None]
        growth = 1.0 + 2.0 * nodes.covariance_ratio + ahead * nodes.drift_ratio
        scales = np.sqrt(nodes.diffusion * (nodes.level_ratio + ahead * growth))
        centres = nodes.level + ahead * nodes.drift
        return mixture_quantiles(nodes.weight, centres, scales, degrees, probabilities)[None]

    def smooth(self, history: History) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the true level at each reading, given them all."""
        nodes, degrees = self._nodes(Packed([history]).states(self)[0], least=1e-9)
        readings = np.array(history.values[:, 0])
        start = self.context.start if history.age_known else None
        # Measured from the readings, so that the squares of a high level do not swamp the rest.
        offset, square = np.zeros((2, len(readings)))
        for node in (Nodes(*each) for each in zip(*nodes, strict=True)):
            path = smoothed_given_drift(history.ages, readings, start, float(node.noise))
            intercept, coupling, ratio = path
            own = intercept + coupling * node.drift - readings
            variance = (ratio + coupling**2 * node.drift_ratio) * node.diffusion
            offset += node.weight * own
            square += node.weight * (own**2 + variance * _student_variance(degrees))
        return readings + offset, np.sqrt(square - offset**2)

    def simulate(self, ages: Floats, generator: np.random.Generator) -> Simulated:
        mu, kappa, v_eta, u_eta, v_gamma, u_gamma = self.parameters.values()
        diffusion = v_eta / (u_eta * max(generator.gamma(v_eta), 1e-100))
        noise = v_gamma / (u_gamma * max(generator.gamma(v_gamma), 1e-100))
        drift = generator.normal(mu, math.sqrt(diffusion / kappa))
        age, level = self.context.origin()
        distance = generator.normal(self.context.threshold(0) - level, self.context.spread(0))
        usual = distance / mu if mu > 0.0 and 0.0 < distance < math.inf else 1.0
        life = self.context.typical_life or usual
        rise, life = simulate_path(
            ages - age, lambda time: drift * time, diffusion, distance, life, generator
        )
        return Simulated(generator.normal(level + rise, math.sqrt(noise))[:, None], age + life)

    def _nodes(self, state: Floats, least: float = 0.0) -> tuple[Nodes, float]:
        """Those with at least this weight, and their degrees of freedom."""
        columns = np.empty((len(Nodes._fields), grid.NODES))
        degrees = posterior.fill_nodes(np.array(state), self.constants, columns)
        columns = columns[:, columns[0] >= least]
        columns[0] /= columns[0].sum()
        return Nodes(*columns), degrees


def _student_variance(degrees: float) -> float:
    return degrees / (degrees - 2.0) if degrees > 2.0 else math.inf
