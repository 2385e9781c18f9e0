"""The report's charts of paths, predictions and alerts. Each draws on the axes it is given."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from streamprog.evaluation.report.canvas import CLOCK
from streamprog.fitting.calibration import MEDIAN, NOMINAL, PROBABILITIES, Outcomes
from streamprog.fitting.paths import ChannelPath
from streamprog.fitting.training import Training
from streamprog.notebook.style import FAILED, GOOD, INK, MODEL, MUTED

_MOST_PATHS, _MOST_POINTS = 60, 250
_METHODS = {
    "model": ("model", MODEL),
    "age_alone": ("age alone", MUTED),
    "straight_line": ("straight line", GOOD),
}


def paths(axes: Axes, training: Training, channel: int) -> None:
    lives = training.histories[:: 1 + (len(training.histories) - 1) // _MOST_PATHS]
    labels = {True: "failed", False: "still running"}
    for life in lives:
        path, failed = ChannelPath.of(life, channel), life.failed_at is not None
        shown = np.unique(np.linspace(0, len(path.ages) - 1, _MOST_POINTS).astype(int))
        if path.ages.size:
            levels = training.preprocessor.to_user(path.levels[shown], np.full(len(shown), channel))
            colour, label = FAILED if failed else MUTED, labels.pop(failed, None)
            axes.plot(path.ages[shown], levels, linewidth=0.8, alpha=0.6, color=colour, label=label)
    if len(training.threshold.levels) == len(training.names):
        limit = training.preprocessor.to_user(training.threshold.levels)[channel]
        axes.axhline(limit, color=INK, linestyle="--", linewidth=1.1, label="threshold")
    axes.set(xlabel=f"age, {CLOCK}", ylabel="level")


def fan(axes: Axes, life: pl.DataFrame) -> None:
    """One life's RUL quantiles as they stood after each reading."""
    ages, truth = life["age"].to_numpy(), life["truth"].to_numpy()
    top = 2.0 * truth.max()
    band = {p: np.minimum(life[f"rul_p{p:02d}"].to_numpy(), 2 * top) for p in (5, 25, 50, 75, 95)}
    axes.fill_between(ages, band[5], band[95], color=MODEL, alpha=0.15, lw=0, label="90 %")
    axes.fill_between(ages, band[25], band[75], color=MODEL, alpha=0.3, lw=0, label="50 %")
    marker = "o" if len(ages) < 15 else None
    axes.plot(ages, band[50], color=MODEL, marker=marker, markersize=2.5, label="median")
    axes.plot(np.r_[ages, ages[-1] + truth[-1]], np.r_[truth, 0], "--", color=INK, label="truth")
    top = max(
        min(top, 1.05 * max(*band[95], *truth)), 1.05 * band[50][band[50] < 2 * top].max(initial=0)
    )
    axes.set(xlabel=f"age, {CLOCK}", ylabel=f"RUL, {CLOCK}", ylim=(0, top))


def against_truth(axes: Axes, predictions: pl.DataFrame) -> None:
    failed = predictions.filter(~pl.col("censored"))
    failed = failed.sample(min(failed.height, 800), seed=0)
    top = 1.3 * failed["truth"].to_numpy().max()
    axes.plot([0, top], [0, top], "--", color=INK, linewidth=1.1)
    near, far = failed.filter(pl.col("rul_p50") <= top), failed.filter(pl.col("rul_p50") > top)
    axes.plot(near["truth"], near["rul_p50"], ".", color=MODEL, alpha=0.4, mew=0)
    if far.height:
        style: dict[str, Any] = {"color": FAILED, "alpha": 0.5, "mew": 0, "label": "off the scale"}
        axes.plot(far["truth"], np.full(far.height, top), "^", **style)
    axes.set(xlabel=f"true RUL, {CLOCK}", ylabel=f"median predicted, {CLOCK}")
    axes.set(xlim=(0, top), ylim=(0, top))


def calibration(axes: Axes, methods: Mapping[str, pl.DataFrame]) -> None:
    claimed = 1.0 - 2.0 * PROBABILITIES[:MEDIAN]
    axes.plot([0, 1], [0, 1], "--", color=INK, linewidth=1.1)
    for method, predictions in methods.items():
        outcomes, (label, colour) = Outcomes.of(predictions), _METHODS[method]
        held = [outcomes.coverage(inset) for inset in range(MEDIAN)]
        axes.plot(claimed, held, "o-", markersize=3.5, color=colour, label=label)
    axes.set(xlabel="probability claimed for the interval", ylabel="held the truth")
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))


def over_life(axes: Axes, stages: Mapping[str, Sequence[Mapping[str, float]]], key: str) -> None:
    for method, rows in stages.items():
        label, colour = _METHODS[method]
        used, values = [row["life_used"] for row in rows], [row[key] for row in rows]
        axes.plot(used, values, "o-", markersize=3.5, color=colour, label=label)
    axes.set(xlabel="life used", ylabel=key.replace("_", " "), xlim=(0, 1), ylim=(0, None))
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    if key == "coverage":
        axes.axhline(NOMINAL, color=INK, linestyle="--", linewidth=1.1)
        axes.set_ylim(0, 1.03)
        axes.yaxis.set_major_formatter(PercentFormatter(1.0))


def lead_times(axes: Axes, leads: pl.DataFrame) -> None:
    """For one rule, the share of failures that had at least each lead."""
    failed = leads.filter(~pl.col("censored"))
    times = np.sort(failed["lead"].fill_null(0.0).clip(0.0).to_numpy())
    shares = np.linspace(1.0, 0.0, len(times) + 1)
    axes.step(np.r_[0.0, times], shares, where="post", color=MODEL)
    axes.fill_between(np.r_[0.0, times], shares, step="post", color=MODEL, alpha=0.12, lw=0)
    axes.set(xlabel=f"lead time, {CLOCK}", ylabel="failures warned by then", xlim=(0, None))
    axes.set_ylim(0, 1.03)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
