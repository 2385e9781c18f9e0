"""Xiao et al. 2020: noisy-normal-gamma on their simulation and on the lasers."""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import show
from benchmarks.public_data import read_histories
from streamprog.models.families.noisy_normal_gamma.family import NoisyNormalGamma
from streamprog.models.families.noisy_normal_gamma.posterior import NAMES
from streamprog.models.family import FamilyContext, FitOptions, Fitted
from streamprog.models.registry import fit_family
from streamprog.readings.history import History

FROM_ZERO = FamilyContext(start=(0.0, 0.0))
TRUTH = dict(zip(NAMES, (3.0, 20.0, 2.0, 1.0, 2.0, 0.05), strict=True))
PRINTED = dict(zip(NAMES, (1.891, 9.83, 1.59, 12.6, 1.62, 167.0), strict=True))
CORRECTED = dict(zip(NAMES, (1.99, 0.81, 15.0, 10.4, 73.0, 480.0), strict=True))
"""Posterior medians from an independent sampler, with the Metropolis ratio the right way up."""


def simulated_fleet() -> list[History]:
    family, ages = NoisyNormalGamma(TRUTH, FROM_ZERO), np.arange(3.0, 151.0, 3.0)
    generator = np.random.default_rng(0)
    return [History(str(unit), ages, family.simulate(ages, generator)[0]) for unit in range(100)]


def fit_lasers(folder: Path, draws: int) -> Fitted:
    """In thousands of hours, under the paper's priors."""
    lasers = read_histories(folder / "laser" / "laser.csv", "current_increase_pct")
    lasers = [replace(laser, ages=laser.ages / 1000.0) for laser in lasers]
    options = FitOptions(FROM_ZERO, options={"priors": "paper", "draws": draws})
    return fit_family(NoisyNormalGamma, lasers, options)


def xiao_table_1(_: Path) -> None:
    fleet = simulated_fleet()
    fit_family(NoisyNormalGamma, fleet[:3], FitOptions(FROM_ZERO))
    start = time.perf_counter()
    fitted = fit_family(NoisyNormalGamma, fleet, FitOptions(FROM_ZERO))
    seconds = time.perf_counter() - start
    show("Xiao et al. 2020, Table 1: 100 units of 50 readings", _rows(fitted, {"truth": TRUTH}))
    chains = {key: fitted.diagnostics[key] for key in ("chains", "draws")}
    show("The whole fit", [{**chains, "seconds": seconds, "printed seconds": 2045.0}])


def xiao_table_3(folder: Path) -> None:
    fitted = fit_lasers(folder, draws=10_000)
    others = {"printed mean": PRINTED, "corrected median": CORRECTED}
    show("Their Table 3: the lasers, under the paper's priors", _rows(fitted, others))
    show("The reduced models on the lasers", fitted.diagnostics["models"])


def _rows(fitted: Fitted, others: dict[str, dict[str, float]]) -> list[dict[str, object]]:
    report = fitted.diagnostics
    return [
        {
            "parameter": name,
            **{heading: values[name] for heading, values in others.items()},
            "median": fitted.parameters[name],
            "95 % interval": "{:.4g} to {:.4g}".format(*report["credible_intervals"][name]),
            "R-hat (under 1.05)": report["r_hat"][name],
            "effective draws": round(report["effective_sample_size"][name]),
        }
        for name in NAMES
    ]
