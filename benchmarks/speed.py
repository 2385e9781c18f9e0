"""Every family against river, ProgPy and SurPyval, on one thread, in the same run."""

import gc
import tracemalloc

import numpy as np
import polars as pl

from benchmarks import job, peers
from benchmarks.common import best_of, on_one_core, show
from streamprog import Fleet, Model
from streamprog.models.registry import AUTOMATIC

_LIGHT = ("adaptive-drift", "gig-drift", "normal-gamma")
_TARGETS = {True: (20, 3, 50, "400"), False: (3, 2, 10, "6,000")}


def main() -> None:
    models = {family: job.fitted(family) for family in AUTOMATIC}
    with on_one_core():
        theirs = (peers.river_update(), peers.progpy_update(), peers.surpyval_estimate())
        names = ("river learn_one, us", "ProgPy Kalman filter, us", "SurPyval predict_rul, us")
        show("The peers", [{name: 1e6 * s for name, s in zip(names, theirs, strict=True)}])
        rows = [_row(family, model, theirs) for family, model in models.items()]
        show("streamprog, gate and alerts off: time (times faster than the peer; target)", rows)
        show("A million readings over 100,000 units, adaptive-drift", _wide(theirs[0]))


def _row(family: str, model: Model, theirs: tuple[float, ...]) -> dict[str, object]:
    light = family in _LIGHT
    units = 10_000 if light else 2_000
    columns, fleet = job.columns(units), Fleet(model)
    fleet.update(*columns)
    fleet.estimates()
    ours = (
        best_of(lambda: Fleet(model).update(*columns), 5) / len(columns[0]),
        _one_by_one(model),
        best_of(fleet.estimates) / units,
    )
    *ratios, most_bytes = _TARGETS[light]
    row: dict[str, object] = {"family": family}
    headings = ("batch update, us", "one reading, us", "estimate, us")
    for heading, own, peer, target in zip(headings, ours, theirs, ratios, strict=True):
        row[heading] = f"{1e6 * own:.3g} ({peer / own:.1f}x; {target}x)"
    return row | {"bytes a unit": f"{_bytes_a_unit(model, 10 * units, 2):,.0f} ({most_bytes})"}


def _one_by_one(model: Model) -> float:
    units, times, values = job.columns(100)
    picked = pl.DataFrame(values).select(model.inputs).to_dicts()
    readings = list(zip(units, times.tolist(), picked, strict=True))

    def run() -> None:
        fleet = Fleet(model)
        for unit, time, reading in readings:
            fleet.update(unit, time, reading)

    return best_of(run, 5) / len(readings)


def _wide(river_seconds: float) -> list[dict[str, object]]:
    units, times, values = job.columns(100_000, 10)
    rows = []
    for gate in (False, True):
        model = job.fitted("adaptive-drift", gate=gate, threshold=1e4)
        first = best_of(lambda model=model: Fleet(model).update(units, times, values), 5) / len(
            units
        )
        fleet, rounds = Fleet(model), iter(np.arange(0.0, 1000.0, 10.0))

        def go_on(fleet: Fleet = fleet, rounds=rounds) -> None:
            shift = next(rounds)
            fleet.update(units, times + shift, {"y": values["y"] + shift})

        later = [best_of(go_on, 1) / len(units) for _ in range(20)]
        rows.append(
            {
                "gate": "on" if gate else "off",
                "us a reading": 1e6 * first,
                "against river (target 10x)": f"{river_seconds / first:.1f}x",
                "us, readings 11-50": 1e6 * min(later[1:5]),
                "us, readings 161-200": 1e6 * min(later[-4:]),
                "bytes a unit, 2 readings": _bytes_a_unit(model, 100_000, 2),
                "bytes a unit, 20 readings": _bytes_a_unit(model, 100_000, 20),
            }
        )
    return rows


def _bytes_a_unit(model: Model, units: int, readings: int) -> float:
    """All that the fleet keeps, with names and spare room, when readings come 1,000 at a time."""
    names, times, values = job.columns(units, readings)
    gc.collect()
    tracemalloc.start()
    fleet = Fleet(model)
    for start in range(0, len(names), 1000):
        part = slice(start, start + 1000)
        fleet.update(names[part], times[part], {name: values[name][part] for name in model.inputs})
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return kept / len(fleet)
