"""Writes a file of each stored format: `python -m tests.formats.released.make format-N`.

Run it once when a format's version rises. The folders that it has written never change.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import streamprog
from streamprog.consumers.admin.undo import send_forget, send_withdrawal
from streamprog.consumers.history.partition_history import open_archive
from streamprog.engine.state import layout
from streamprog.engine.state.alert_state import ALERT
from streamprog.formats.messages.records import write_life
from streamprog.formats.stored.archive import Archive
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.state_record import encode_states
from streamprog.readings.frame import OFFSET
from tests.support.refits import ARCHIVE
from tests.support.simulation import simulation

RULES = [{"name": "soon", "rul_below": 25.0}]
PLAIN = {"family": "adaptive-drift"}
FITS = {
    "serviced-drift": {"family": "serviced-drift"},
    "services": PLAIN | {"confirm_failure": 3},
    "gamma": {"family": "gamma"},
    "lifetime": {"family": "lifetime", "attributes": ["make"]},
    "peers": PLAIN | {"signals": ["in_weather"], "peers": "train", "attributes": ["make"]},
    "settings": PLAIN | {"signals": ["under_load"], "settings": ["load"]},
    "onset": PLAIN | {"onset": {"cumulative": True}},
    "forest": PLAIN | {"forest": True},
}
RARE_ONSETS = {"constant": 0.002, "scale": 40.0, "shape": 2.0, "average": 0.02}
WORKER = f'alerts = [{{ name = "soon", rul_below = 25.0 }}]\nhorizon = 20.0\n{ARCHIVE}'


def row_layout():
    """The order of a row's fields and the bits of its flags, which a state record relies on."""
    fields = {name: getattr(layout, name) for name in ("HEADER", "ENTRY", "READING", "PEER")}
    names = list(vars(layout))
    flags = names[names.index("STARTED") : names.index("ENTRY")]
    return {
        "fields": {name: list(part._fields) for name, part in (fields | {"ALERT": ALERT}).items()},
        "flags": {name: getattr(layout, name) for name in flags},
        "events": layout.EVENT_CODES,
    }


def readings(units, last, seed, serviced_at=24):
    """Trains of six units, in time order. A service takes 1 off the level."""
    times = np.arange(1.0, last + 1)
    generator, shape = np.random.default_rng(seed), (units, len(times))
    makes = np.arange(units)[:, None] % 2
    rate = generator.normal(0.09, 0.008, (units, 1)) * (1 + 0.4 * makes)
    level = 3 + rate * np.maximum(times - generator.uniform(8, 14, (units, 1)), 0) ** 1.3
    noise, load = generator.normal(0, 0.03, shape), generator.integers(1, 3, shape).astype(float)
    level += noise - (times > serviced_at)
    mostly_healthy = np.where(np.arange(units)[:, None] % 6 == 1, level, 3 + noise)
    signals = {"y": level, "under_load": level + load, "in_weather": mostly_healthy + np.sin(times)}
    columns = {name: values.ravel() for name, values in (signals | {"load": load}).items()}
    number = pl.int_range(pl.len()) // len(times)
    rows = pl.DataFrame({"time": np.tile(times, units), **columns})
    rows = rows.with_columns(
        unit=pl.format("u{}", number),
        train=pl.format("t{}", number // 6),
        make=pl.format("m{}", number % 2),
    )
    services = rows.filter(time=serviced_at).select(
        "unit", pl.col("time") + 0.5, event=pl.lit("serviced")
    )
    return pl.concat([rows, services], how="diagonal").sort("time", maintain_order=True)


def feed():
    """The rows before the save, which leave each unit in the middle of something, and the rest."""
    unit, time = pl.col("unit"), pl.col("time")
    rows = readings(6, 30, 1).with_columns(depot=pl.lit("North"))
    spike, worn = (unit == "u1") & (time == 23), (unit == "u4") & (time > 16)
    rows = rows.with_columns(y=pl.col("y") + 3 * spike + worn * (time - 16) * 0.6)
    rows = rows.remove((unit == "u1") & (time == 24.5)).remove((unit == "u5") & (time == 24))
    odd = [
        {"unit": "u2", "time": 25.0, "load": 2.0},
        {"unit": "u2", "time": 26.5, "load": 1.0},
        {"unit": "u3", "time": 9e9, "event": "failed"},
    ]
    before = pl.concat([rows.filter(time < 25), pl.DataFrame(odd)], how="diagonal")
    return before, rows.filter(time >= 25)


def fitted(name):
    choices = {"signals": ["y"], "threshold": 9.0, "time_scale": "linear", "widen": False}
    history = readings(12, 50, 0, serviced_at=99) if name == "forest" else readings(18, 50, 0)
    model = streamprog.fit(history, **choices | FITS[name])
    if name == "onset":
        return model.replace(onset=model.document.onset | {"age": RARE_ONSETS, "delay": 2.0})
    return model


def write_json(path, content):
    path.write_text(json.dumps(content, indent=1) + "\n")


def group_answers(group, worker):
    """The medians, and the gauges that the stored watches feed."""
    watches = ("watch_", "calibration_", "prediction_error_")
    gauges = {n: v[()] for n, v in worker._metrics._values.items() if n.startswith(watches)}
    return gauges | {unit: row["rul_p50"] for unit, row in group.estimates().items()}


def write_fleets(folder):
    before, after = feed()
    rows = pl.concat([before, after]).with_columns(pl.int_range(pl.len()).alias(OFFSET))
    Archive(ArchiveOptions(path=str(folder / "archive")), "group", "id").write(
        0, 0, len(rows), [rows]
    )
    expected = {}
    for name in FITS:
        model = fitted(name)
        window = None if name in ("peers", "settings") else 1.0
        fleet = streamprog.Fleet(model, RULES, labels=["depot"], reorder_window=window)
        fleet.apply(before)
        model.save(folder / f"{name}.json")
        fleet.save(folder / f"{name}.checkpoint")
        (folder / f"{name}.state").write_bytes(encode_states(fleet.export(["u1"]))[0])
        alone = fleet.blank()
        alone.restore(fleet.export(["u1"]))
        alone.apply(after.filter(unit="u1"))
        fleet.apply(after)
        expected[name] = {
            "saved_rows": len(before),
            "rul_p50": fleet.estimates()["rul_p50"].to_list(),
            "u1_alone": alone.estimates()["rul_p50"].to_list(),
            "counts": fleet.counts,
        }
    removal = {"unit": ["u0"], "time": [31.0], "event": ["replaced"], "finding": ["sound"]}
    (life,) = fleet.apply(pl.DataFrame(removal)).lives
    (folder / "life.record").write_bytes(write_life(life, model.version))
    write_json(folder / "expected.json", expected)
    write_json(folder / "layout.json", row_layout())


def write_group(folder):
    """A group's topics, with the watches, and its archive, with requests to undo."""
    model, rows = streamprog.load(folder / "services.json"), pl.concat(feed())
    with (
        tempfile.TemporaryDirectory() as scratch,
        simulation(Path(scratch), 0, model, WORKER, partitions=1) as kafka,
    ):
        group, worker = kafka.deployment, kafka.start_worker()
        for part in rows.remove(time=9e9).iter_slices(12):
            group.publish(part)
            kafka.settle()
        group.send({"unit": "u1", "time": 27.5, "event": "replaced"})
        kafka.settle()
        send_withdrawal(group.config, "u1", "replaced", None)
        send_forget(group.config, "u5")
        kafka.settle()
        (folder := folder / "group").mkdir()
        records = [
            {"role": role, "key": record.key, "value": record.value}
            for role in ("state", "units", "models")
            for record in group.records(getattr(group.topics, role))
        ]
        compacted = pl.DataFrame(records).unique(["role", "key"], keep="last", maintain_order=True)
        compacted.write_parquet(folder / "topics.parquet")
        archive = open_archive(group.config, group.cluster)
        in_one_file = Archive(ArchiveOptions(path=str(folder)), "archive", "id")
        in_one_file.write(0, 0, archive.end(0), [archive.read(0)])
        write_json(folder / "expected.json", group_answers(group, worker))


if __name__ == "__main__":
    target = Path(__file__).parent / sys.argv[1]
    target.mkdir()
    write_fleets(target)
    write_group(target)
