"""models/bearing.toml on XJTU-SY and FEMTO-ST, one bearing left out at a time, and onset on IMS."""

import numpy as np
import polars as pl
from scipy.stats import norm

import streamprog
from benchmarks.common import ROOT, data_folder, show
from benchmarks.intervals import with_interval

SPEC = ROOT / "models" / "bearing.toml"
QUANTILES = {"rul_p05": 0.05, "rul_p50": 0.5, "rul_p95": 0.95}
PARTS = {"whole life": 0.0, "last fifth": 0.8}
MINUTES_A_DAY = 1440


def main() -> None:
    xjtu, femto = (readings(name, "rms_h", "rms_v") for name in ("xjtu", "femto"))
    compare("XJTU-SY", xjtu, {"whole life": "1.10; 83-95 %", "last fifth": "1.00; 83-95 %"})
    compare("FEMTO-ST", femto, {"whole life": "<= age alone", "last fifth": "1.30"})
    compare("XJTU-SY, family alone", xjtu, forest=False)
    compare("FEMTO-ST, family alone", femto, forest=False)
    compare("XJTU-SY, family alone, every third reading", sparser(xjtu, 3), forest=False)
    compare("FEMTO-ST, family alone, every sixth reading", sparser(femto, 6), forest=False)
    ims_onsets(readings("ims", "rms"))


def readings(name: str, *signals: str) -> pl.DataFrame:
    table = pl.read_csv(data_folder() / name / f"{name}.csv", infer_schema_length=None)
    return table.select("unit", pl.col("time").cast(pl.Float64), *signals)


def sparser(table: pl.DataFrame, every: int) -> pl.DataFrame:
    """Counted back from each failure, so that the lives stay as long as they were."""
    return table.filter((pl.int_range(pl.len()).reverse() % every == 0).over("unit"))


def compare(
    title: str, table: pl.DataFrame, targets: dict[str, str] | None = None, **choices: bool
) -> None:
    interval = table.select(pl.col("time").diff().over("unit").median()).item()
    folds = [left_out(table, unit, **choices) for unit in table["unit"].unique(maintain_order=True)]
    rows = []
    for part, start in PARTS.items():
        ours, alone = (
            np.array([scores(predictions, start, interval) for predictions in model]).T
            for model in zip(*folds, strict=True)
        )
        rows.append(
            {
                "part": part,
                "error": mean_of(ours[0]),
                "coverage, %": mean_of(100 * ours[1], 0),
                "age alone: error": mean_of(alone[0]),
                "coverage": mean_of(100 * alone[1], 0),
                "error less age alone's": mean_of(ours[0] - alone[0]),
            }
            | ({"target": targets[part]} if targets else {})
        )
    show(f"{title}: {len(folds)} bearings, with 95 % bootstrap intervals", rows)


def left_out(table: pl.DataFrame, unit: str, **choices: bool) -> tuple[pl.DataFrame, pl.DataFrame]:
    """What the spec, and age alone, predict at every reading of a bearing that neither has seen."""
    others, own = table.filter(pl.col("unit") != unit), table.filter(pl.col("unit") == unit)
    model = streamprog.fit(others, spec=SPEC, **choices)
    estimates = streamprog.replay(own, model=model).estimates.select("time", *QUANTILES)
    ours = own.select("time").join_asof(estimates, on="time")
    lives = others.group_by("unit").agg(pl.col("time").max())["time"].to_numpy()
    return ours, age_alone(own["time"].to_numpy(), lives)


def age_alone(ages: np.ndarray, lives: np.ndarray) -> pl.DataFrame:
    law = norm(np.log(lives).mean(), np.log(lives).std(ddof=1))
    surviving = law.sf(np.log(np.maximum(ages, 1e-9)))
    left = {name: np.exp(law.isf(surviving * (1 - p))) - ages for name, p in QUANTILES.items()}
    return pl.DataFrame({"time": ages, **left})


def scores(predictions: pl.DataFrame, start: float, interval: float) -> tuple[float, float]:
    """One bearing's mean |ln((median + 1) / (truth + 1))|, in readings, and its coverage."""
    life = predictions["time"].max()
    rows = predictions.filter(pl.col("time") >= start * life)
    truth = life - rows["time"].to_numpy()
    low, median, high = rows.select(*QUANTILES).to_numpy().T
    errors = np.abs(np.log((median + interval) / (truth + interval)))
    return errors.mean(), np.mean((low <= truth) & (truth <= high))


def mean_of(by_bearing: np.ndarray, digits: int = 3) -> str:
    return with_interval(np.mean, by_bearing, digits, resamples=4000)


def ims_onsets(table: pl.DataFrame) -> None:
    first = table.filter(pl.col("unit") == "B1")
    rows = []
    for name, training in {
        "all four IMS bearings": table,
        "B2 to B4": table.filter(pl.col("unit") != "B1"),
        "B1": first,
    }.items():
        model = streamprog.fit(training, spec=SPEC, signals=["rms"])
        estimates = streamprog.replay(first, model=model).estimates
        days_left = (first["time"].max() - estimates["time"]) / MINUTES_A_DAY
        healthy = estimates["status"] == "healthy"
        rows.append(
            {
                "fitted on": name,
                "first flagged": days_left.filter(~healthy).max(),
                "last healthy": days_left.filter(healthy).min(),
                "target": "at least 1",
            }
        )
    show("IMS B1: days from onset to the end", rows)
