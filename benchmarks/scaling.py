"""A million units, a second core, the ready configs with everything on, and the first estimate."""

import math
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import polars as pl

import streamprog
from benchmarks import job, peers
from benchmarks.common import ROOT, best_of, data_folder, on_one_core, show
from streamprog import Fleet, Model
from streamprog.evaluation.train_fleet import simulate_train_fleet
from streamprog.formats.config.config import load_config
from streamprog.formats.tables import read_table


def main() -> None:
    warnings.simplefilter("ignore")
    model = job.fitted("adaptive-drift")
    with on_one_core():
        show("Ten times the work (target: at most 12 times the time)", _growth(model))
        show("The ready configs, with gate, stage, labels and alerts on", _ready_configs())
    show(f"One core against {os.cpu_count()}", _cores(model))
    show("From the command line, seconds", _starting(model))


def _growth(model: Model) -> list[dict[str, object]]:
    rows = []
    for name, sizes in (
        ("100,000 to a million units, 5 readings each", [(10**5, 5), (10**6, 5)]),
        ("10 to 100 readings each, 100,000 units", [(10**5, 10), (10**5, 100)]),
    ):
        (update, estimate), (more_update, more_estimate) = (_times(model, *size) for size in sizes)
        ratios = {"update": more_update / update, "estimates": more_estimate / estimate}
        each = [1e6 * s / math.prod(n) for s, n in zip((update, more_update), sizes, strict=True)]
        rows.append({"from, to": name, **ratios, "us a reading": "{:.2f}, {:.2f}".format(*each)})
    return rows


def _times(model: Model, units: int, readings: int) -> tuple[float, float]:
    columns, fleet = job.columns(units, readings), Fleet(model)
    fleet.update(*columns)
    return best_of(lambda: Fleet(model).update(*columns), 7), best_of(fleet.estimates)


def _ready_configs() -> list[dict[str, object]]:
    river, surpyval = peers.river_update(), peers.surpyval_estimate()
    trains = simulate_train_fleet().in_order
    engines = read_table(data_folder() / "cmapss" / "train_FD001.txt").readings
    rows = []
    for name, spec, readings in (
        ("train-bearings", "train-bearing", trains),
        ("turbofans", "turbofan", engines),
    ):
        config, model = (
            load_config(ROOT / "consumers" / f"{name}.toml"),
            streamprog.fit(readings, spec=spec),
        )
        quiet = config.model_copy(update={"alerts": ()})
        on, off = (_apply(one.make_fleet(model), readings) for one in (config, quiet))
        fleet = config.make_fleet(model)
        fleet.apply(readings[: len(readings) // 2])
        estimate = best_of(fleet.estimates, 5) / len(fleet)
        rows.append(
            {
                "config": name,
                "us a reading": f"{1e6 * on:.3g} ({river / on:.2g}x river)",
                "without alerts": f"{1e6 * off:.3g} ({river / off:.2g}x)",
                "us an estimate": f"{1e6 * estimate:.3g} ({surpyval / estimate:.2g}x SurPyval)",
                "bytes of state": fleet.export().rows[0].nbytes + fleet.export().alerts[0].nbytes,
            }
        )
    return rows


def _apply(fleet: Fleet, readings: pl.DataFrame) -> float:
    return best_of(lambda: fleet.blank().apply(readings)) / len(readings)


def _cores(model: Model) -> list[dict[str, object]]:
    units, times, values = job.columns(20_000)
    data, fleet = pl.DataFrame({"unit": units, "time": times, "y": values["y"]}), Fleet(model)
    fleet.update(*job.columns(200_000, 5))
    choices = {"family": "adaptive-drift", "threshold": 1e3, "time_scale": "exp", "widen": False}
    rows = []
    for name, work in (
        ("estimates of 200,000 units", fleet.estimates),
        ("a fit to 2 million readings", lambda: streamprog.fit(data, **choices)),
    ):
        with on_one_core():
            alone = best_of(work, 2)
        rows.append({"work": name, "one core, s": alone, "gain": alone / best_of(work, 2)})
    return rows


def _starting(model: Model) -> list[dict[str, object]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model.save(folder / "model.json")
        (folder / "a.csv").write_text("unit,time,y\na,1,1\na,2,2\n")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}

        def run(*arguments: str) -> None:
            command = [sys.executable, "-m", "streamprog", *arguments]
            subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)

        def replay() -> None:
            run("replay", "a.csv", "--model", "model.json", "--last")

        first = {"first estimate, cold": best_of(replay, 1), "warm": best_of(replay)}
        return [{"--help": best_of(lambda: run("--help")), **first}]
