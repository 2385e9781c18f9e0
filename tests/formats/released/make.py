"""Writes a file of each stored format: `python -m tests.formats.released.make format-N`.

Run it once when a format's version rises. The folders that it has written never change.
"""

import json
import sys
from pathlib import Path

import numpy as np
import polars as pl

import streamprog
from streamprog.formats.messages.records import write_life
from streamprog.formats.stored.archive import Archive
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.state_record import encode_states
from streamprog.models.registry import FAMILIES
from streamprog.readings.frame import OFFSET

RULES = [{"name": "soon", "rul_below": 25.0}]
FITS = {family: {"family": family} for family in FAMILIES}
FITS["ou-covariate"] |= {"covariate": "load"}
FITS["staged"] = {
    "family": "gig-drift",
    "signals": ["y", "z"],
    "stage": {"transform": "log", "bin": 2},
}
FITS["onset"] = {"family": "adaptive-drift", "onset": True}
FITS["forest"] = {"family": "adaptive-drift", "time_scale": "linear", "forest": True}


def readings(units, times, seed):
    generator, shape = np.random.default_rng(seed), (units, len(times))
    rise = np.maximum(times - generator.uniform(8, 14, (units, 1)), 0) ** 1.3
    level = 2 + generator.normal(0.1, 0.02, (units, 1)) * rise
    columns = {name: (level + generator.normal(0, 0.03, shape)).ravel() for name in "yz"}
    names = np.repeat([f"u{number}" for number in range(units)], len(times))
    load = generator.normal(size=shape).cumsum(axis=1).ravel() / 5
    return pl.DataFrame({"unit": names, "time": np.tile(times, units), **columns, "load": load})


def main(folder, names):
    folder.mkdir()
    live = readings(2, np.arange(1.0, 31.0), 1).with_columns(depot=pl.lit("North"))
    spike = (pl.col("unit") == "u1") & (pl.col("time") == 24)
    live = live.with_columns(y=pl.col("y") + 3 * spike, z=pl.when(~spike).then("z"))
    before, after = live.filter(pl.col("time") <= 25), live.filter(pl.col("time") > 25)
    rows = pl.concat([before, after]).with_columns(pl.int_range(len(live)).alias(OFFSET))
    Archive(ArchiveOptions(path=str(folder / "archive")), "group", "id").write(
        0, 0, len(rows), [rows]
    )
    expected = {}
    for name, choices in FITS.items():
        if names and name not in names:
            continue
        choices = {"signals": ["y"], "threshold": 9.0, "widen": False} | choices
        model = streamprog.fit(readings(12, np.arange(1.0, 51.0), 0), **choices)
        fleet = streamprog.Fleet(model, RULES, labels=["depot"], reorder_window=1.0)
        fleet.apply(before)
        model.save(folder / f"{name}.json")
        fleet.save(folder / f"{name}.checkpoint")
        (folder / f"{name}.state").write_bytes(encode_states(fleet.export(["u1"]))[0])
        fleet.apply(after)
        expected[name] = {"rul_p50": fleet.estimates()["rul_p50"].to_list(), "counts": fleet.counts}
    (life,) = fleet.apply(
        pl.DataFrame({"unit": ["u0"], "time": [31.0], "event": ["retired"]})
    ).lives
    (folder / "life.record").write_bytes(write_life(life, model.version))
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(__file__).parent / sys.argv[1], sys.argv[2:])
