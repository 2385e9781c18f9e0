"""Predicting held-out units through the real engine, for backtests and for choices in a fit."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import polars as pl

from streamprog.arrays import Bools
from streamprog.engine.batch_update import BatchResult
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.unit_estimates import with_dates
from streamprog.fitting.calibration import PROBABILITIES, QUANTILE_COLUMNS
from streamprog.fitting.failures import end_of
from streamprog.models.cores import in_chunks
from streamprog.readings.frame import OPENING_EVENTS
from streamprog.readings.history import History
from streamprog.readings.order import by_the_clock

Task = TypeVar("Task")
Result = TypeVar("Result")

_WANTED = "\x1fwanted"
_ROWS_WORTH_A_THREAD = 10_000


def shuffled(names: Iterable[str], seed: int) -> list[str]:
    """In an order that looks random, and depends on nothing but the names and the seed."""
    ordered = sorted(set(names))
    return [ordered[index] for index in np.random.default_rng(seed).permutation(len(ordered))]


def round_robin(names: Sequence[str], folds: int) -> list[list[str]]:
    return [list(names[fold::folds]) for fold in range(min(folds, len(names)))]


def deal(units: Sequence[str], folds: int, groups: dict[str, str]) -> list[list[str]]:
    """`round_robin`, keeping peers together if there are enough groups."""
    names = list(dict.fromkeys(groups.get(unit, unit) for unit in units))
    if not groups or len(names) < 2:
        return round_robin(units, folds)
    dealt = map(set, round_robin(names, folds))
    return [[unit for unit in units if groups[unit] in own] for own in dealt]


def split(readings: pl.DataFrame, held_out: Sequence[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows to train on, and the rows of the `held_out` units."""
    is_held_out = pl.col("unit").is_in(held_out)
    return readings.filter(~is_held_out), readings.filter(is_held_out)


def run_each(work: Callable[[Task], Result], tasks: Sequence[Task], rows: int) -> list[Result]:
    """On several cores when there are enough rows for the kernels to outweigh the interpreter."""
    if rows < _ROWS_WORTH_A_THREAD:
        return [work(task) for task in tasks]
    results: dict[int, Result] = {}
    in_chunks(lambda one: results.update({one.start: work(tasks[one.start])}), len(tasks), 1)
    return [results[index] for index in range(len(tasks))]


def evenly_spaced(readings: pl.DataFrame, most: int) -> Bools:
    """At most `most` rows of each life, each from the middle of an equal share of its rows."""
    keys = [pl.col("unit")]
    if "event" in readings.columns:
        starts = pl.col("event").is_in(OPENING_EVENTS).fill_null(False)
        keys.append(starts.cum_sum().over("unit").alias("life"))
    place, count = pl.int_range(pl.len()), pl.len().cast(pl.Int64)
    lives = readings.select(keys)
    chosen = ((place * most + count // 2) % count + most >= count).over(lives.columns)
    return lives.select(chosen).to_series().to_numpy()


def can_be_scored(readings: pl.DataFrame, model: Model) -> Bools:
    """The rows that set their unit's age.

    An event with no reading leaves the age at the last one, where its news would be hindsight.
    """
    if "event" not in readings.columns:
        return np.ones(readings.height, np.bool_)
    values = (pl.col(name).is_not_null() for name in model.columns if name in readings.columns)
    sets_age = pl.col("event").is_in(OPENING_EVENTS).fill_null(True)
    return readings.select(pl.any_horizontal(sets_age, *values)).to_series().to_numpy()


def stream(fleet: Fleet, readings: pl.DataFrame, rows: Bools, **wanted: Any) -> BatchResult:
    """`Fleet.apply`, with an estimate after each of `rows`, and peers' readings side by side."""
    rows = rows & can_be_scored(readings, fleet.model)
    if fleet.model.preprocessor.peers:
        readings = by_the_clock(readings.with_columns(**{_WANTED: pl.Series(rows)}))[0]
        rows = readings[_WANTED].to_numpy()
    return fleet.apply(readings, estimates=rows, **wanted)


def predict(fleet: Fleet, readings: pl.DataFrame, rows: Bools) -> tuple[pl.DataFrame, BatchResult]:
    """Stream `readings` through `fleet`, and keep the RUL that it gave after each of `rows`."""
    applied = stream(fleet, readings, rows, probabilities=PROBABILITIES, errors=True)
    assert applied.estimates is not None and applied.quantiles is not None
    estimates = with_dates(applied.estimates, calendar=bool(applied.estimates["calendar"].any()))
    predictions = (
        estimates.select("unit", "life", "time", "age", "status", "rul_capped_mean", "p_fail")
        .hstack(pl.DataFrame(applied.quantiles, schema=QUANTILE_COLUMNS, orient="row"))
        .filter(pl.col("status") != "waiting")
    )
    return predictions, applied


def life_table(histories: Sequence[History]) -> pl.DataFrame:
    """One row a life: the age at its `end`, and whether it was `censored` there or failed."""
    return pl.DataFrame(
        [(life.unit, life.life, end_of(life), life.failed_at is None) for life in histories],
        schema={"unit": pl.String, "life": pl.Int64, "end": pl.Float64, "censored": pl.Boolean},
        orient="row",
    )


def with_truth(predictions: pl.DataFrame, lives: pl.DataFrame) -> pl.DataFrame:
    """The predictions made before each life's end, beside the `truth` about the life left."""
    return (
        predictions.cast({"life": pl.Int64})
        .unique(["unit", "life", "age"], keep="last", maintain_order=True)
        .join(lives, on=["unit", "life"], maintain_order="left")
        .with_columns(truth=pl.col("end") - pl.col("age"))
        .filter(pl.col("truth") > 0)
        .drop("end")
    )
