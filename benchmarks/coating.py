"""The coatings, leaving one group out, with the weather as a covariate and without it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

import streamprog
from benchmarks.common import data_folder, show
from streamprog.engine.histories import histories
from streamprog.formats.tables import read_table
from streamprog.models.inference.packed import Packed

# The gate is off so that every model is scored on the same readings.
COMMON = {"signals": ["damage"], "threshold": -0.4, "direction": "down", "time_scale": "power"}
COMMON |= {"gate": False, "widen": False}


def with_covariate(name: str, timing: str = "end", **choices: Any) -> dict[str, Any]:
    options = {"covariate_timing": timing}
    return COMMON | {"family": "ou-covariate", "covariate": name, "options": options, **choices}


def held_out_log_likelihood(table: pl.DataFrame, spec: dict[str, Any]) -> float:
    """Of one damage reading, given those before it and the weather until then; on average."""
    total = 0.0
    for group in table["group"].unique():
        left_out = pl.col("group") == group
        model = streamprog.fit(table.filter(~left_out), spec=spec)
        readings = read_table(table.filter(left_out), signals=list(model.inputs)).readings
        lives, family = histories(readings, model.preprocessor), model.family
        total += family.log_likelihood(Packed(lives).states(family)).sum()
        if family.covariates:
            weather = [replace(life, values=life.values * [np.nan, 1.0]) for life in lives]
            total -= family.log_likelihood(Packed(weather).states(family)).sum()
    return total / (table["damage"].count() - table["unit"].n_unique())


def score(name: str, table: pl.DataFrame, spec: dict[str, Any]) -> dict[str, object]:
    groups = table["group"].n_unique()
    metrics = streamprog.backtest(table, spec=spec, group="group", folds=groups).metrics["model"]
    return {
        "model": name,
        "log-likelihood a reading": held_out_log_likelihood(table, spec),
        "RUL log error": metrics["log_error"],
        "in the last fifth": metrics["log_error_last_fifth"],
        "90 % coverage": metrics["coverage"],
    }


def main() -> None:
    folder = data_folder() / "coating"
    steps = pl.read_csv(folder / "coating.csv")
    days = pl.read_csv(folder / "coating_env.csv").select("unit", "time", "uv", "group")
    daily = days.join(steps.select("unit", "time", "damage"), on=["unit", "time"], how="left")
    variants = [
        ("no covariate: beta = 0", steps, with_covariate("uv", fixed={"beta": 0.0})),
        ("no covariate: adaptive-drift", steps, COMMON | {"family": "adaptive-drift"}),
        ("UV, the step's mean (the ready spec)", steps, with_covariate("uv")),
        ("UV, of the step before", steps, with_covariate("uv", "start")),
        ("UV, daily", daily, with_covariate("uv")),
        ("temperature, the step's mean", steps, with_covariate("temp")),
        ("humidity, the step's mean", steps, with_covariate("rh")),
    ]
    with warnings.catch_warnings(action="ignore"):
        rows = [score(*variant) for variant in variants]
    show("Coatings, leaving out one group (which shares its weather) at a time", rows)
