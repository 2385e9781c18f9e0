"""The usual measures of RUL predictions. Each life counts once, however many readings it has."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.fitting.calibration import MEDIAN, Outcomes, resampled

ALPHA, LAMBDA = 0.2, 0.5
"""Alpha-lambda accuracy: within ALPHA of the true RUL, at LAMBDA of the way through life."""
HORIZON_BAND = 0.1
"""The prognostic horizon starts once the error stays within this share of the whole life."""
_NASA_HORIZON = 125.0


@dataclass(frozen=True)
class ErrorScale:
    """What errors are measured against, the same for a model and its baselines."""

    horizon: float
    interval: float
    """The usual age between readings. It is the least RUL that a relative error is divided by."""
    ceiling: float
    """The cap on predictions, since an infinite or absurd one would dominate every mean."""


def measure(predictions: pl.DataFrame, scale: ErrorScale, *, intervals: bool) -> dict[str, Any]:
    """Errors come from the lives that failed; coverage also from those that have not."""
    failed = predictions.filter(~pl.col("censored"))
    outcomes = Outcomes.of(failed)
    errors = _errors(failed, outcomes, scale)
    metrics: dict[str, Any] = {}
    for name in ("rmse", "rmse_uncapped"):
        metrics[name] = float(np.sqrt(errors[name].mean()))
    metrics["nasa_score"] = float(errors["nasa_score"].sum())
    for name in ("relative_error", "log_error", "crps"):
        metrics[name] = float(errors[name].mean())
    metrics |= _timeliness(failed, scale)
    ranges = {
        "rmse": np.sqrt(_mean_draws(errors["rmse"])),
        **{name: _mean_draws(errors[name]) for name in ("relative_error", "log_error", "crps")},
    }
    metrics |= dict.fromkeys(("coverage", "coverage_of_failed", "interval_width"))
    if intervals:
        everything = Outcomes.of(predictions)
        metrics["coverage"], ranges["coverage"] = everything.coverage(), everything.coverage_draws()
        metrics["coverage_of_failed"] = outcomes.coverage()
        low, high = np.minimum(outcomes.quantiles[:, [0, -1]], scale.ceiling).T
        metrics["interval_width"] = float(outcomes.by_life(high - low).mean())
    metrics["sampling_intervals"] = {
        name: np.quantile(draws, [0.025, 0.975]).tolist() for name, draws in ranges.items()
    }
    return metrics


def by_stage_of_life(
    predictions: pl.DataFrame, scale: ErrorScale, stages: int = 5
) -> list[dict[str, float]]:
    """The log error and the coverage within each equal part of the failed lives."""
    failed = predictions.filter(~pl.col("censored"))
    rows = []
    for stage in range(stages):
        part = failed.filter((_life_used() * stages).floor().clip(0, stages - 1) == stage)
        if part.height:
            outcomes = Outcomes.of(part)
            error = float(_errors(part, outcomes, scale)["log_error"].mean())
            middle = (stage + 0.5) / stages
            rows.append({"life_used": middle, "log_error": error, "coverage": outcomes.coverage()})
    return rows


def _errors(failed: pl.DataFrame, outcomes: Outcomes, scale: ErrorScale) -> dict[str, Floats]:
    """Each life's mean of each error; the RMSEs are still squared."""
    truth, step = outcomes.truth, scale.interval
    median = np.minimum(outcomes.quantiles[:, MEDIAN], scale.ceiling)
    late_by = failed["rul_capped_mean"].to_numpy() - np.minimum(truth, scale.horizon)
    # The score's constants are in engine cycles: on another clock it would vanish or overflow.
    cycles_late = late_by * _NASA_HORIZON / scale.horizon
    rows = {
        "rmse": late_by**2,
        "rmse_uncapped": (median - truth) ** 2,
        "nasa_score": np.expm1(np.where(cycles_late > 0, cycles_late / 10, -cycles_late / 13)),
        "relative_error": np.abs(median - truth) / np.maximum(truth, step),
        "log_error": np.abs(np.log((median + step) / (truth + step))),
    }
    errors = {name: outcomes.by_life(values) for name, values in rows.items()}
    return errors | {"crps": outcomes.crps(lambda ruls: np.minimum(ruls, scale.ceiling))}


def _timeliness(failed: pl.DataFrame, scale: ErrorScale) -> dict[str, float | None]:
    """How early in a life the predictions become good (Saxena et al. 2010)."""
    truth = pl.col("truth")
    error = (pl.col("rul_p50") - truth).abs()
    in_band = error <= HORIZON_BAND * (truth + pl.col("age"))
    settled = in_band.cast(pl.Int8).cum_min(reverse=True) == 1
    lives = (
        failed.sort("age")
        .group_by("unit", "life", maintain_order=True)
        .agg(
            accurate=(error <= ALPHA * truth).get((_life_used() - LAMBDA).abs().arg_min()),
            horizon=truth.filter(settled).max().fill_null(0.0),
        )
    )
    late = [row for row in by_stage_of_life(failed, scale) if row["life_used"] > 0.8]
    return {
        "log_error_last_fifth": late[0]["log_error"] if late else None,
        "alpha_lambda": float(np.mean(lives["accurate"].to_numpy())),
        "prognostic_horizon": float(np.median(lives["horizon"].to_numpy())),
    }


def _life_used() -> pl.Expr:
    return pl.col("age") / (pl.col("age") + pl.col("truth"))


def _mean_draws(by_life: Floats) -> Floats:
    return resampled(len(by_life), lambda counts: float(counts @ by_life) / len(by_life))
