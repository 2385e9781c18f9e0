"""Checks of a model's assumptions, which work for any family.

Held-out lives are compared with lives that the model simulates at the same ages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from streamprog.arrays import Floats
from streamprog.engine.histories import histories
from streamprog.evaluation.folds import Fold
from streamprog.evaluation.report.canvas import CLOCK
from streamprog.fitting.paths import ChannelPath
from streamprog.fitting.services import without_steps
from streamprog.notebook.style import INK, MODEL, MUTED

_DRIFT = f"drift, level / {CLOCK}"
_FEWEST_READINGS = 4
_MOST_LIVES, _SIMULATED_LIVES = 300, 400


class LifeRates(NamedTuple):
    """One row a life, on the first channel: its drift, and its diffusion's standard deviation."""

    observed: Floats
    simulated: Floats

    def limits(self, column: int) -> tuple[float, float]:
        """Axis limits that hold every held-out life, but not the most extreme simulated ones."""
        shown = np.r_[
            self.observed[:, column], np.quantile(self.simulated[:, column], [0.03, 0.97])
        ]
        margin = 0.1 * np.ptp(shown) or 1.0
        return shown.min() - margin, shown.max() + margin


def estimate_rates(folds: Sequence[Fold]) -> LifeRates | None:
    """None when too few lives have enough readings."""
    lives_a_fold = 1 + _MOST_LIVES // len(folds)
    paths = [
        (fold.model.family, path)
        for fold in folds
        for life in without_steps(
            histories(fold.readings, fold.model.preprocessor)[:lives_a_fold], 1
        )
        if len((path := ChannelPath.of(life, 0)).ages) >= _FEWEST_READINGS
    ]
    if len(paths) < 3:
        return None
    # Only slow units last long, so compare a span of age that nearly all lives complete.
    span = np.quantile([np.ptp(path.ages) for _, path in paths], 0.1)
    generator = np.random.default_rng(0)
    observed, simulated = [], []
    for family, whole in paths:
        path = whole.until(max(whole.ages[0] + span, whole.ages[_FEWEST_READINGS - 1]))
        observed.append(_drift_and_diffusion(path.ages, path.levels))
        for _ in range(1 + _SIMULATED_LIVES // len(paths)):
            levels = family.simulate(path.ages, generator).values[:, 0]
            simulated.append(_drift_and_diffusion(path.ages, levels))
    finite = [row for row in simulated if np.isfinite(row).all()]
    return LifeRates(np.array(observed), np.array(finite)) if finite else None


def residual_quantiles(axes: Axes, errors: Floats) -> None:
    ranks = np.arange(len(errors))
    expected = ndtri((ranks + 0.5) / len(errors))
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 120)))
    axes.axline((0, 0), slope=1, color=INK, linestyle="--", linewidth=1.1)
    axes.plot(expected[shown], np.sort(errors)[shown], ".", color=MODEL, mew=0, markersize=7)
    axes.set(xlabel="normal quantile", ylabel="standardised error")


def drift_against_diffusion(axes: Axes, lives: LifeRates) -> None:
    low, high = np.transpose([lives.limits(0), lives.limits(1)])
    shown = lives.simulated[((lives.simulated >= low) & (lives.simulated <= high)).all(axis=1)]
    axes.plot(*shown.T, ".", color=MUTED, alpha=0.3, mew=0, label="simulated")
    axes.plot(*lives.observed.T, ".", color=MODEL, mew=0, markersize=7, label="held out")
    axes.set(xlabel=_DRIFT, ylabel=f"diffusion, level / \N{SQUARE ROOT}{CLOCK}")
    axes.set(xlim=lives.limits(0), ylim=lives.limits(1))
    axes.locator_params(axis="x", nbins=4)


def drift_distribution(axes: Axes, lives: LifeRates) -> None:
    axes.ecdf(lives.simulated[:, 0], color=MUTED, label="simulated")
    axes.ecdf(lives.observed[:, 0], color=MODEL, label="held out")
    axes.set(xlabel=_DRIFT, ylabel="share of lives", xlim=lives.limits(0))
    axes.locator_params(axis="x", nbins=4)


def _drift_and_diffusion(ages: Floats, levels: Floats) -> tuple[float, float]:
    drift = (levels[-1] - levels[0]) / (ages[-1] - ages[0])
    gaps = np.diff(ages)
    return drift, float(np.sqrt(np.mean((np.diff(levels) - drift * gaps) ** 2 / gaps)))
