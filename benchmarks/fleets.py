"""The automatic fit on five real fleets, beside its family alone and a fixed anchor."""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import streamprog
from benchmarks.common import data_folder, show

_HUST = "01-1 01-2 02-5 03-1 04-5 05-3 06-1 06-2 06-6 06-8 07-5 07-6 08-1 08-5 08-6 08-8 09-4 09-6"
HUST_TEST = [f"cell{name}" for name in f"{_HUST} 10-1 10-4 10-6 10-7".split()]


class Case(NamedTuple):
    folds: int
    arguments: dict[str, Any]
    anchor: float
    """The log error of release 0.1.0, or of 200 extra trees on running means if that is lower."""


CASES = {
    "baumhofer": Case(3, {"signals": ["capacity_ah"], "threshold": 1.48}, 0.110),
    "milling": Case(3, {"signals": ["wear_mm"], "threshold": 0.45}, 0.362),
    "phme2020": Case(2, {}, 0.054),
    "hust": Case(1, {}, 0.071),
    "paderborn": Case(3, {"signals": ["temp_1", "temp_2"]}, 0.963),
}


def main() -> None:
    warnings.simplefilter("ignore", streamprog.StreamprogWarning)
    rows = [measure(name) for name in CASES]
    show("Five real fleets: held-out units, at every reading", rows)
    ratio = np.exp(np.mean([np.log(row["ratio"]) for row in rows]))
    print(f"\nGeometric mean of the ratios: {ratio:.3f} (target: at most 0.95)")


def measure(name: str) -> dict[str, Any]:
    case, table = CASES[name], read(name)
    lives = lives_of(table, case.arguments)
    ours, alone, seconds, used = [], [], [], 0
    for train, test in folds(name, table, lives):
        started = time.process_time()
        model = streamprog.fit(train, **case.arguments)
        seconds.append(time.process_time() - started)
        used += model.document.forest is not None
        longest = lives.join(train, on="unit", how="semi")["end"].max()
        for found, one in ((ours, model), (alone, model.replace(forest=None))):
            found.append(scores(streamprog.replay(test, model=one).estimates, lives, longest))
    error, coverage = pl.concat(ours).select("error", "covered").mean().row(0)
    return {
        "fleet": name,
        "log error": error,
        "coverage, %": 100 * coverage,
        "family alone": pl.concat(alone)["error"].mean(),
        "anchor": case.anchor,
        "ratio": error / case.anchor,
        "folds with a forest": f"{used} of {case.folds}",
        "fit, CPU s": min(seconds),
    }


def read(name: str) -> pl.DataFrame:
    table = pl.read_csv(data_folder() / name / f"{name}.csv", infer_schema_length=None)
    return table.with_columns(pl.col("time").cast(pl.Float64))


def lives_of(table: pl.DataFrame, arguments: dict[str, Any]) -> pl.DataFrame:
    """Each failed unit's `end`: its event, or the first crossing that the next reading confirms."""
    if "threshold" not in arguments:
        return table.filter(pl.col("event") == "failed").select("unit", end="time")
    ends, threshold = {}, arguments["threshold"]
    for (unit,), own in table.group_by("unit", maintain_order=True):
        times, levels = own["time"].to_numpy(), own[arguments["signals"][0]].to_numpy()
        excess = (levels - threshold) * np.sign(threshold - levels[0])
        beyond = np.r_[excess >= 0, True]
        if (places := np.flatnonzero(beyond[:-1] & beyond[1:])).size:
            around = slice(places[0] - 1, places[0] + 1)
            ends[unit] = float(np.interp(0.0, excess[around], times[around]))
    return pl.DataFrame({"unit": list(ends), "end": list(ends.values())})


def folds(
    name: str, table: pl.DataFrame, lives: pl.DataFrame
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """The rows to fit on, and the held-out readings before each failure."""
    names, count = sorted(table["unit"].unique()), CASES[name].folds
    for fold in range(count):
        held_out = pl.col("unit").is_in(HUST_TEST if name == "hust" else names[fold::count])
        test = table.filter(held_out).join(lives, on="unit", maintain_order="left")
        test = test.filter(pl.col("time") < pl.col("end")).drop("end", "event", strict=False)
        yield table.filter(~held_out), test


def scores(estimates: pl.DataFrame, lives: pl.DataFrame, longest: float) -> pl.DataFrame:
    """Each unit's mean log error and coverage."""
    truth, floor = pl.col("end") - pl.col("time"), 0.02 * pl.col("end")
    median = pl.col("rul_p50").fill_null(np.inf).clip(upper_bound=10 * longest)
    covered = truth.is_between(pl.col("rul_p05"), pl.col("rul_p95")).fill_null(False)
    error = ((median + floor) / (truth + floor)).log().abs()
    rows = estimates.join(lives, on="unit")
    return rows.group_by("unit").agg(error=error.mean(), covered=covered.mean())


if __name__ == "__main__":
    show("", [measure(name) for name in sys.argv[1:]])
