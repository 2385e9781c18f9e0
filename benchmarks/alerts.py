"""The cost of a reading with alert rules on, against river's update, in CPU time on one thread."""

import time
import warnings

import polars as pl

import streamprog
from benchmarks import job, peers
from benchmarks.axle_boxes import table_of
from benchmarks.common import ROOT, best_of, data_folder, on_one_core, show
from benchmarks.service.axle_boxes import Settings, simulate
from streamprog import Fleet, Model
from streamprog.evaluation.train_fleet import simulate_train_fleet
from streamprog.formats.config.config import load_config
from streamprog.formats.tables import read_table


def main() -> None:
    warnings.simplefilter("ignore")
    engines = read_table(data_folder() / "cmapss" / "train_FD001.txt").readings
    trains = simulate_train_fleet().in_order
    boxes = streamprog.fit(table_of(simulate(1)[0]), spec="axle-box")
    cases = [
        ("turbofans", job.fitted("adaptive-drift"), whole_lives(), "10"),
        ("turbofans", streamprog.fit(engines, spec="turbofan"), engines, "1"),
        ("axle-boxes", boxes, boxes_in_service(), "3"),
        ("train-bearings", streamprog.fit(trains, spec="train-bearing"), trains, ""),
    ]
    show("With each config's own rules", [measured(*case) for case in cases])


def whole_lives() -> pl.DataFrame:
    """Until the average unit fails, so that units pass through the rules' limits."""
    units, times, values = job.columns(1000, int(job.THRESHOLD))
    return pl.DataFrame({"unit": units, "time": times, "y": values["y"]})


def boxes_in_service() -> pl.DataFrame:
    readings = read_table(table_of(simulate(2, Settings(trains=8))[0])).readings
    return readings.sort("timestamp", maintain_order=True)


def measured(config: str, model: Model, readings: pl.DataFrame, target: str) -> dict[str, object]:
    loud = load_config(ROOT / "consumers" / f"{config}.toml").make_fleet(model)
    quiet = Fleet(model, **loud.options.model_dump())
    with on_one_core():
        on, off = (
            best_of(lambda fleet=fleet: fleet.blank().apply(readings), 3, time.process_time)
            / len(readings)
            for fleet in (loud, quiet)
        )
    river = peers.river_update(time.process_time)
    return {
        "rules": config,
        "family": model.document.family,
        "us a reading": 1e6 * on,
        "times faster than river": river / on,
        "without alerts": river / off,
        "target": target,
    }
