"""Assembling the page."""

from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import polars as pl
from markupsafe import Markup

from streamprog import __version__
from streamprog.display import number
from streamprog.evaluation.metrics import by_stage_of_life
from streamprog.evaluation.report import assumptions, charts
from streamprog.evaluation.report.canvas import HALF, THIRD, WHOLE, chart
from streamprog.evaluation.result import BacktestResult
from streamprog.fitting.training import Training

Drawn = Callable[..., Markup]

_FANS, _MOST_CHANNELS = 6, 4
_METRICS = {
    "rmse": ("RMSE", "the capped mean against the true RUL, both capped at the horizon"),
    "rmse_uncapped": ("RMSE, uncapped", "the median against the true RUL"),
    "nasa_score": ("NASA score", "punishes late predictions most; summed over lives"),
    "relative_error": ("Relative error", "the median's error as a share of the true RUL"),
    "log_error": ("Log error", "0.1 is about 10 % out, and 0.7 a factor of two"),
    "log_error_last_fifth": ("Log error, last fifth", "the same, when decisions are made"),
    "crps": ("CRPS", "the error of the whole distribution, in units of age"),
    "alpha_lambda": ("Alpha-lambda accuracy", "lives within 20 % of the truth at half life"),
    "prognostic_horizon": ("Prognostic horizon", "time left once errors stay under 10 % of life"),
    "coverage": ("Coverage", "of the 5-95 % interval, which should be 90 %"),
    "coverage_of_failed": ("Coverage, failed lives", "the same, without the lives still running"),
    "interval_width": ("Interval width", "from 5 % to 95 %, on average"),
}
_SHARES = (
    "relative_error",
    "alpha_lambda",
    "coverage",
    "coverage_of_failed",
    "life_given_up",
    "saving",
    "p_fail",
)
_HIGHER_IS_BETTER = ("alpha_lambda", "prognostic_horizon")
_UNRANKED = ("coverage", "coverage_of_failed", "interval_width")


def render(result: BacktestResult) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = _figure
    template = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
    unit = result.clock_unit or "time units"
    drawn = partial(chart, unit=unit)
    return environment.from_string(template).render(
        version=__version__,
        result=result,
        unit=unit,
        metric_rows=[_row(result, name) for name in _METRICS],
        paths=_paths(result.training, drawn),
        fans=_fans(result.rows, drawn),
        leads=[
            (rule, drawn(f"leads{n}", partial(charts.lead_times, leads=rows), THIRD))
            for n, ((rule,), rows) in enumerate(result.leads.group_by("rule", maintain_order=True))
        ],
        charts=_accuracy(result, drawn) | _assumptions(result, drawn),
    )


def _figure(value: float | None, name: str = "") -> str:
    if value is None:
        return "\N{EN DASH}"
    return f"{100 * value:,.0f}\N{NARROW NO-BREAK SPACE}%" if name in _SHARES else number(value, 3)


def _row(result: BacktestResult, name: str) -> dict[str, Any]:
    values = [metrics[name] for metrics in result.metrics.values()]
    pick = max if name in _HIGHER_IS_BETTER else min
    known = [value for value in values if value is not None]
    title, meaning = _METRICS[name]
    return {
        "name": name,
        "title": title,
        "meaning": meaning,
        "cells": values,
        "best": pick(known) if known and name not in _UNRANKED else "none",
        "range": result.metrics["model"]["sampling_intervals"].get(name),
    }


def _paths(training: Training, drawn: Drawn) -> list[tuple[str, Markup]]:
    size = WHOLE if len(training.names) == 1 else HALF
    return [
        (name, drawn(f"paths{k}", partial(charts.paths, training=training, channel=k), size))
        for k, name in enumerate(training.names[:_MOST_CHANNELS])
    ]


def _fans(rows: pl.DataFrame, drawn: Drawn) -> list[tuple[str, int, Markup]]:
    """Failed lives spread evenly from the shortest to the longest, so that none is hand-picked."""
    failed = rows.filter(~pl.col("censored")).sort("unit", "life", "age")
    lives = sorted(failed.partition_by("unit", "life"), key=lambda f: f["age"][0] + f["truth"][0])
    chosen = [
        lives[n] for n in np.unique(np.linspace(0, len(lives) - 1, _FANS).round()).astype(int)
    ]
    return [
        (life["unit"][0], life["life"][0], drawn(f"fan{n}", partial(charts.fan, life=life), THIRD))
        for n, life in enumerate(chosen)
    ]


def _accuracy(result: BacktestResult, drawn: Drawn) -> dict[str, Markup]:
    scored = {method: result.scored(method) for method in result.metrics}
    stages = {method: by_stage_of_life(rows, result.error_scale) for method, rows in scored.items()}
    ranged = [name for name, metrics in result.metrics.items() if metrics["coverage"] is not None]
    drawings = {
        "against_truth": partial(charts.against_truth, predictions=scored["model"]),
        "error": partial(charts.over_life, stages=stages, key="log_error"),
        "calibration": partial(charts.calibration, methods={m: scored[m] for m in ranged}),
        "coverage": partial(
            charts.over_life, stages={m: stages[m] for m in ranged}, key="coverage"
        ),
    }
    return {name: drawn(name, draw) for name, draw in drawings.items()}


def _assumptions(result: BacktestResult, drawn: Drawn) -> dict[str, Markup]:
    drawings = {}
    if (errors := np.concatenate([fold.errors for fold in result.folds])).size:
        drawings["residuals"] = partial(assumptions.residual_quantiles, errors=errors)
    if lives := assumptions.estimate_rates(result.folds):
        drawings["diffusion"] = partial(assumptions.drift_against_diffusion, lives=lives)
        drawings["drift"] = partial(assumptions.drift_distribution, lives=lives)
    return {name: drawn(name, draw, THIRD) for name, draw in drawings.items()}
