"""What a forest adds to an update, an estimate, a unit's state and the model file."""

import json
import time
import warnings
from collections.abc import Callable

import polars as pl

import streamprog
from benchmarks import fleets
from benchmarks.common import on_one_core, show

_UNITS = 1000


def main() -> None:
    warnings.simplefilter("ignore", streamprog.StreamprogWarning)
    rows = []
    for name in ("milling", "phme2020", "hust"):
        table, arguments = fleets.read(name), fleets.CASES[name].arguments
        train, test = next(fleets.folds(name, table, fleets.lives_of(table, arguments)))
        rows.append({"fleet": name} | costs(streamprog.fit(train, **arguments, forest=True), test))
    show("With the forest (and without it), in CPU time on one core", rows)


def costs(model: streamprog.Model, test: pl.DataFrame) -> dict[str, object]:
    """Over copies of the held-out units, each stopped at another point of its life."""
    copies = _UNITS // test["unit"].n_unique()
    progress = (pl.int_range(pl.len()) / pl.len()).over("unit")
    readings = pl.concat(
        test.filter(progress <= copy / copies).with_columns(pl.col("unit") + f"/{copy}")
        for copy in range(copies)
    )
    found = []
    for one in (model, model.replace(forest=None)):
        fleet = streamprog.Fleet(one)
        fleet.apply(readings)
        with on_one_core():
            update = _least(lambda one=one: streamprog.Fleet(one).apply(readings)) / readings.height
            found.append((1e6 * update, 1e6 * _least(fleet.estimates) / len(fleet)))
    (update, estimate), (plain_update, plain_estimate) = found
    layout = model.layout
    return {
        "family": model.document.family,
        "update, us": f"{update:.2f} ({plain_update:.2f})",
        "estimate, us": f"{estimate:.1f} ({plain_estimate:.1f})",
        "bytes a signal": 8 * (layout.stage_at - layout.features_at) // len(model.inputs),
        "model file, kB": len(json.dumps(model.to_dict())) // 1000,
    }


def _least(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(5):
        started = time.process_time()
        work()
        seconds.append(time.process_time() - started)
    return min(seconds)
