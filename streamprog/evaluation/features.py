"""From raw vibration snapshots to a table of readings."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

from streamprog.errors import InputError, StreamprogWarning
from streamprog.formats.snapshots import (
    FEMTO_INTERVAL,
    FEMTO_SAMPLE_RATE,
    Recording,
    parse_name,
    read_snapshot,
    snapshot_paths,
    snapshots_in,
)
from streamprog.formats.tables import TableOptions
from streamprog.signals.vibration import Analysis, channel_features
from streamprog.validation import nearest, validated

READER_OPTIONS = (
    "unit_from", "header", "skip_rows", "sheet", "separator", "decimal", "encoding", "missing",
    "timezone",
)  # fmt: skip
_MOST_WARNINGS = 5

_Row = dict[str, Any]


class _Request(Analysis):
    unit: Annotated[str, Field(min_length=1)] | None
    interval: Annotated[float, Field(gt=0)] | None
    channels: dict[str, str | int] | None


def features(
    data: Any,
    *,
    unit: str | None = None,
    interval: float | None = None,
    times: Sequence[Any] | None = None,
    channels: Mapping[str, str | int] | None = None,
    sample_rate: float | None = None,
    band: tuple[float, float] | None = None,
    envelope_band: tuple[float, float] | None = None,
    remove_mean: bool = False,
    progress: Callable[[str], None] = lambda _: None,
    **table: Any,
) -> pl.DataFrame:
    """A row a snapshot: unit, time, and each channel's rms, peak, kurt, crest and envelope.

    `data` is a file, a folder or a list of them, or samples: an array, a frame, a dict of channels
    or a list of those. A file's folder names its unit, and the date or the number in its name,
    times `interval`, gives its time; `unit` and `times` say otherwise. `channels` maps the names
    to use onto the channels found, by name or by position from 1. Bands are in hertz.

    >>> import numpy as np, streamprog
    >>> snapshots = np.random.default_rng(0).normal(size=(3, 2560, 1))
    >>> streamprog.features(snapshots, unit="b-17", interval=10)["rms"].round(1).to_list()
    [1.0, 1.0, 1.0]
    """
    given = {"unit": unit, "interval": interval, "channels": channels, "sample_rate": sample_rate}
    bands = {"band": band, "envelope_band": envelope_band}
    request = validated(_Request, {**given, **bands, "remove_mean": remove_mean})
    for name in table.keys() - READER_OPTIONS:
        raise InputError(f'"{name}" does not apply to snapshots. {nearest(name, READER_OPTIONS)}')
    options, faults = validated(TableOptions, table), list[str]()
    if _names_files(data):
        rows = list(_file_rows(snapshot_paths(data), request, options, faults, progress))
    else:
        rows = list(_array_rows(snapshots_in(data), request, faults))
    if not any(rows):
        raise InputError(faults[0] if faults else "there are no snapshots in this data.")
    for fault in faults[:_MOST_WARNINGS]:
        warnings.warn(fault, StreamprogWarning, stacklevel=2)
    if (more := len(faults) - _MOST_WARNINGS) > 0:
        warnings.warn(f"{more} more faults like these.", StreamprogWarning, stacklevel=2)
    return _table(rows, times)


def _names_files(data: Any) -> bool:
    parts = data if isinstance(data, list | tuple) else [data]
    return bool(parts) and all(isinstance(part, str | os.PathLike) for part in parts)


def _file_rows(
    paths: list[Path],
    request: _Request,
    options: TableOptions,
    faults: list[str],
    progress: Callable[[str], None],
) -> Iterator[_Row]:
    """An unreadable file gives an empty row, so that the others keep their times."""
    names = [parse_name(path, options) for path in paths]
    dated = all(name.taken for name in names)
    numbered = all(name.number is not None for name in names)
    places: dict[str, int] = {}
    for done, (path, name) in enumerate(zip(paths, names, strict=True)):
        progress(f"{done:,} of {len(paths):,} snapshots")
        unit = request.unit or name.unit
        places[unit] = places.get(unit, 0) + 1
        try:
            snapshot = read_snapshot(path, options)
        except InputError as error:
            faults.append(f"{error}" if str(path) in str(error) else f"{path}: {error}")
            yield {}
            continue
        number = name.number if numbered and name.number is not None else places[unit]
        time = name.taken if dated else _time(number, snapshot, request)
        yield {"unit": unit, "time": time} | _measure(snapshot, request, str(path), faults)


def _array_rows(snapshots: list[Recording], request: _Request, faults: list[str]) -> Iterator[_Row]:
    for number, snapshot in enumerate(snapshots, 1):
        row = {"unit": request.unit or "unit", "time": _time(number, snapshot, request)}
        yield row | _measure(snapshot, request, f"snapshot {number}", faults)


def _time(number: int, snapshot: Recording, request: _Request) -> float:
    # The clock inside FEMTO-ST's files has no date, and jumps in some tests.
    if snapshot.is_femto:
        return (number - 1) * (request.interval or FEMTO_INTERVAL)
    return number * (request.interval or 1.0)


def _measure(snapshot: Recording, request: _Request, place: str, faults: list[str]) -> _Row:
    if snapshot.is_femto and request.sample_rate is None:
        request = request.model_copy(update={"sample_rate": FEMTO_SAMPLE_RATE})
    found = list(snapshot.channels)
    wanted = request.channels or {name if len(found) > 1 else "": name for name in found}
    row = {}
    for name, column in wanted.items():
        samples = snapshot.channels[_find(column, found, place)]
        if gaps := np.count_nonzero(~np.isfinite(samples)):
            faults.append(f'{place}: left out {gaps} missing sample(s) of channel "{column}".')
        for feature, value in channel_features(samples, request).items():
            row[f"{feature}_{name}" if name else feature] = value
    return row


def _find(column: str | int, found: list[str], place: str) -> str:
    text = str(column)
    if text in found:
        return text
    if text.isdecimal() and 1 <= int(text) <= len(found):
        return found[int(text) - 1]
    raise InputError(f'{place}: there is no channel "{text}". {nearest(text, found)}')


def _table(rows: list[_Row], times: Sequence[Any] | None) -> pl.DataFrame:
    table = pl.DataFrame([row for row in rows if row], infer_schema_length=None)
    if times is not None:
        table = table.with_columns(time=_times(times, len(rows)).filter(list(map(bool, rows))))
    repeated = table.filter(pl.struct("unit", "time").is_duplicated())
    if repeated.height:
        raise InputError(
            f'two snapshots of unit "{repeated["unit"][0]}" have the time {repeated["time"][0]}. '
            "Give each unit a folder with a name of its own, or pass --unit-from file."
        )
    return table.fill_nan(None).sort("unit", "time")


def _times(times: Sequence[Any], count: int) -> pl.Series:
    if len(times) != count:
        raise InputError(f"{len(times)} times for {count} snapshots. Give one for each.")
    column = pl.Series(times, strict=False)
    if not (column.dtype.is_numeric() or column.dtype.is_temporal()) or (
        column.has_nulls() or not column.to_physical().is_finite().all()
    ):
        raise InputError("times must all be finite numbers, or all be datetimes.")
    return column
