"""Planning: how often the range of removals holds, what the plan saves, and what it takes."""

import time
import warnings
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
import polars as pl

import streamprog
from benchmarks.axle_boxes import CHOICES, table_of
from benchmarks.common import data_folder, on_one_core, show
from benchmarks.service import axle_boxes, wheels

COSTS = {"planned": 1.0, "failure": 20.0}
BOXES = axle_boxes.Settings()
FITS = (1, 2, 3)
UNITS = 100_000


@cache
def fit_boxes(seed):
    return streamprog.fit(table_of(axle_boxes.simulate(seed)[0]), **CHOICES)


@cache
def fit_wheels(seed):
    readings = table_of(wheels.simulate(seed)[0])
    return streamprog.fit(readings, signals=["diameter"], threshold=850.0, attributes=["kind"])


def box_removals(model, seed):
    """Half a year is watched, and the replacements of the following year are the truth."""
    readings = table_of(axle_boxes.simulate(seed)[0]).with_columns(
        pl.col("timestamp").str.to_datetime(time_zone="UTC")
    )
    seen = readings.filter(pl.col("timestamp") < datetime(2024, 6, 29, tzinfo=UTC))
    fleet = streamprog.replay(seen, model, last=True, life_limit=BOXES.overhaul_km).fleet
    now, replaced = seen["timestamp"].max(), readings.filter(event="replaced")["timestamp"]
    for months, days in ((3, 91), (12, 365)):
        truth = replaced.is_between(now, now + timedelta(days), closed="right").sum()
        yield months, truth, *fleet.expected_removals(days=days)


def wheel_removals(model, seed):
    """Each wheel is watched for 15 readings. They have no dates, so a year is their usual km."""
    readings, truth = map(table_of, wheels.simulate(seed))
    measured = readings.drop_nulls("diameter").group_by("unit")
    cuts = measured.agg(cut=pl.col("time").sort().slice(14, 1).first()).drop_nulls()
    seen = readings.join(cuts, on="unit", maintain_order="left")
    seen = seen.filter(pl.col("time") <= pl.col("cut")).drop("cut")
    fleet = streamprog.replay(seen, model, last=True).fleet
    left = truth.join(cuts, on="unit").select(pl.col("failure") - pl.col("cut")).to_series()
    for months in (3, 12):
        horizon = wheels.Settings().year_km * months / 12
        yield months, (left <= horizon).sum(), *fleet.expected_removals(horizon)


def coverage(name, fit, forecast, fleets_a_fit):
    """Each model meets fleets of its own, so that its error counts."""
    rows = []
    for seed in FITS:
        model = fit(seed)
        for other in range(1000 * seed, 1000 * seed + fleets_a_fit):
            rows += forecast(model, other)
    table = pl.DataFrame(rows, ["months", "truth", "mean", "low", "high"], orient="row")
    summary = table.group_by("months", maintain_order=True).agg(
        pl.len().alias("fleets"),
        pl.col("truth").is_between("low", "high").sum().alias("held"),
        (pl.col("truth") > pl.col("high")).sum().alias("above"),
        pl.mean("truth", "mean", "low", "high"),
        (pl.col("truth") - pl.col("mean")).std().alias("sd of the error"),
    )
    show(f"Removals of {name}", summary.to_dicts())


def box_costs(seed):
    """No one catches defects in the test fleet, so that every failure is there to be avoided."""
    history = table_of(axle_boxes.simulate(seed)[0])
    test = table_of(axle_boxes.simulate(seed + 1, replace(BOXES, caught=0.0))[0])
    policy = {"costs": COSTS, "life_limit": BOXES.overhaul_km}
    result = streamprog.backtest(history, test=test, **policy, **CHOICES)
    show(f"Axle boxes, fitted on seed {seed}", result.costs.to_dicts())


def engine_costs(name):
    history = data_folder() / "cmapss" / f"train_{name}.txt"
    result = streamprog.backtest(history, spec="turbofan", folds=2, costs=COSTS)
    show(name, result.costs.to_dicts())


def speed(name, model, readings):
    """Copies of a real fleet's states, timed by the processor's clock on one core."""
    states = streamprog.replay(readings, model, last=True).fleet.export()
    fleet = streamprog.Fleet(model, costs=COSTS, life_limit=2 * states.ages.max())
    fleet.restore(states)
    fleet.estimates(), fleet.plan()  # Loads the kernels.
    fleet, states = fleet.blank(), states.take(np.resize(np.flatnonzero(~states.failed), UNITS))
    fleet.restore(replace(states, units=[f"unit-{number}" for number in range(UNITS)]))
    seconds = {}
    for call in (fleet.estimates, fleet.plan):
        with on_one_core():
            began = time.process_time()
            call()
            seconds[call.__name__] = time.process_time() - began
    return {"fleet": name, **seconds, "ratio": seconds["plan"] / seconds["estimates"]}


def speeds():
    engines = data_folder() / "cmapss"
    turbofan = streamprog.fit(engines / "train_FD001.txt", spec="turbofan")
    rows = [
        speed("axle boxes", fit_boxes(1), table_of(axle_boxes.simulate(2)[0])),
        speed("wheels", fit_wheels(1), table_of(wheels.simulate(2)[0])),
        speed("engines", turbofan, engines / "test_FD001.txt"),
    ]
    show(f"Seconds for {UNITS:,} units", rows)


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        coverage("axle boxes", fit_boxes, box_removals, 16)
        coverage("wheels", fit_wheels, wheel_removals, 100)
        box_costs(1)
        engine_costs("FD001")
        speeds()
