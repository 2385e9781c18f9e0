"""Reading vibration snapshots: each one's unit and time, and which columns are channels."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.formats.tables import TableOptions, expand_paths, read_cells
from streamprog.signals.vibration import FEWEST_SAMPLES

_DATE = re.compile(r"(\d{4})\D?(\d\d)\D?(\d\d)(?:\D?(\d\d)\D?(\d\d)(?:\D?(\d\d))?)?Z?$")
_NUMBER = re.compile(r"(\d{1,15})\D*$")
_EXTENSIONS = re.compile(r"(\.[A-Za-z][A-Za-z0-9]*)+$")
_MOST_CHANNELS = 16
_CLOCK_NAME = re.compile(r"(t|time|timestamp|seconds?|index|sample)\s*([(\[_].*)?", re.IGNORECASE)
_FEMTO_CLOCK = (24, 60, 60, 1_000_001)
FEMTO_SAMPLE_RATE, FEMTO_INTERVAL = 25_600.0, 10.0


class Recording(NamedTuple):
    channels: dict[str, Floats]
    is_femto: bool = False
    """It has FEMTO-ST's layout: hour, minute, second, microsecond, horizontal, vertical."""


class FileName(NamedTuple):
    """What a snapshot's path says about it."""

    unit: str
    taken: datetime | None
    number: int | None


def snapshot_paths(data: Any) -> list[Path]:
    """The files named, less the temperature logs that FEMTO-ST keeps beside its snapshots."""
    parts = data if isinstance(data, list | tuple) else [data]
    paths = [path for part in parts for path in _named_by_date(Path(part)) or expand_paths(part)]
    folders = {path.parent for path in paths if path.name.startswith("acc_")}
    return [p for p in paths if not (p.name.startswith("temp_") and p.parent in folders)]


def _named_by_date(folder: Path) -> list[Path]:
    """Files such as IMS's, whose names have no extension to show that they are tables."""
    found = folder.rglob("[12]*[0-9]") if folder.is_dir() else []
    return sorted(path for path in found if _DATE.fullmatch(path.name) and path.is_file())


def parse_name(path: Path, options: TableOptions) -> FileName:
    stem = _EXTENSIONS.sub("", path.name)
    dated = _DATE.search(stem)
    taken = _moment(dated, options.timezone) if dated else None
    counted = None if taken else _NUMBER.search(stem)
    unit = path.resolve().parent.name
    if options.unit_from == "file":
        mark = dated if taken else counted
        unit = (stem[: mark.start()] if mark else stem).rstrip("_-. ") or unit
    return FileName(unit, taken, int(counted[1]) if counted else None)


def _moment(found: re.Match[str], zone: str | None) -> datetime | None:
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
    where = ZoneInfo(zone) if zone and not found[0].endswith("Z") else UTC
    try:
        moment = datetime(year, month, day, hour, minute, second, tzinfo=where)
    except ValueError:
        return None
    return moment.astimezone(UTC) if 1970 <= year < 2200 else None


def read_snapshot(path: Path, options: TableOptions) -> Recording:
    return _snapshot(read_cells(path, options))


def snapshots_in(data: Any) -> list[Recording]:
    """The snapshots in an array, a frame, a dict of channels, or a list of those."""
    if hasattr(data, "columns"):
        _refuse_readings(data.columns)
        columns = {name: data[name].to_numpy() for name in data.columns}
        data = {name: samples for name, samples in columns.items() if samples.dtype.kind in "iuf"}
    if isinstance(data, Mapping):
        _refuse_readings(data)
        return _from_channels({str(name): np.atleast_2d(_numbers(data[name])) for name in data})
    if isinstance(data, list | tuple) and data and not np.isscalar(data[0]):
        return [snapshot for part in data for snapshot in snapshots_in(part)]
    samples = _numbers(data)
    if samples.ndim == 1 or (samples.ndim == 2 and samples.shape[1] <= _MOST_CHANNELS):
        samples = samples[None]
    if samples.ndim == 2:
        samples = samples[:, :, None]
    if samples.ndim != 3 or samples.shape[2] > _MOST_CHANNELS:
        raise InputError(
            f"an array of shape {np.shape(data)} is not snapshots. Give (samples,), (samples, "
            "channels), (snapshots, samples) or (snapshots, samples, channels)."
        )
    return _from_channels({f"column_{n + 1}": samples[:, :, n] for n in range(samples.shape[2])})


def _numbers(data: Any) -> Floats:
    try:
        return np.asarray(data, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"snapshots are paths or arrays of numbers, and this {type(data).__name__} is neither."
        ) from None


def _from_channels(channels: dict[str, Floats]) -> list[Recording]:
    shapes = {samples.shape for samples in channels.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2:
        raise InputError("give each channel the same shape: (samples,) or (snapshots, samples).")
    return [
        _snapshot(pl.DataFrame({name: samples[row] for name, samples in channels.items()}))
        for row in range(shape[0])
    ]


def _refuse_readings(columns: Iterable[Any]) -> None:
    if {"unit", "time"} <= set(columns):
        raise InputError(
            "this is a table of readings, with units and times, which `fit` reads as it is. "
            "A snapshot holds the samples of one unit at one time."
        )


def _snapshot(cells: pl.DataFrame) -> Recording:
    _refuse_readings(cells.columns)
    columns = {
        column.name: column.cast(pl.Float64).to_numpy()
        for column in cells
        if column.dtype.is_numeric() or not column.count()
    }
    if _has_femto_layout(columns):
        dead = np.full(cells.height, np.nan)
        both = {"h": columns.get("column_5", dead), "v": columns.get("column_6", dead)}
        return Recording(both, is_femto=True)
    channels = {name: samples for name, samples in columns.items() if not _is_clock(name, samples)}
    if not any(np.isfinite(samples).sum() >= FEWEST_SAMPLES for samples in channels.values()):
        raise InputError(
            f"no column holds {FEWEST_SAMPLES} samples or more. A snapshot has a row for each "
            "sample and a column for each channel."
        )
    names = [_short_name(name) for name in channels]
    distinct = names if len(set(names)) == len(names) else list(channels)
    return Recording(dict(zip(distinct, channels.values(), strict=True)))


def _has_femto_layout(columns: dict[str, Floats]) -> bool:
    names = [f"column_{number}" for number in range(1, 7)]
    if list(columns)[:4] != names[:4] or not set(names[:4]) < set(columns) <= set(names):
        return False
    clock = [samples[np.isfinite(samples)] for samples in list(columns.values())[:4]]
    return all(
        len(part) >= FEWEST_SAMPLES and np.all((part >= 0) & (part < limit) & (part % 1 == 0))
        for part, limit in zip(clock, _FEMTO_CLOCK, strict=True)
    ) and all(np.count_nonzero(np.diff(part)) <= 1 for part in clock[:3])


def _is_clock(name: str, samples: Floats) -> bool:
    """Vibration goes up and down, so a column that only rises is a clock or a sample index."""
    steps = np.diff(samples[np.isfinite(samples)])
    named = _CLOCK_NAME.fullmatch(name.strip()) is not None
    return bool(np.all(steps >= 0) and (named or np.count_nonzero(steps) > len(steps) / 2))


def _short_name(column: str) -> str:
    name = re.sub(r"\W+", "_", column.lower()).strip("_")
    return name[0] if name.startswith(("horiz", "vert")) else name.removeprefix("column_")
