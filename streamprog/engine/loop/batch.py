"""Readings from a caller or a frame, checked as a whole before any of them is applied."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.engine.loop.preprocessor import AGE_ALONE, Preprocessor
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, READING
from streamprog.engine.state.names import Encoded, encoded
from streamprog.errors import InputError
from streamprog.readings.frame import (
    EVENTS,
    FINDING,
    FINDINGS,
    MAX_MAGNITUDE,
    OPENING_EVENTS,
    UNKNOWN_AGE,
)
from streamprog.readings.timestamps import is_dated, seconds
from streamprog.readings.values import (
    as_age,
    as_signal,
    attribute_code,
    is_column,
    is_empty,
    name_of,
)
from streamprog.validation import nearest

_TIME, _TIMESTAMP = ENTRY.reading + READING.time, ENTRY.reading + READING.timestamp
_FIRST_VALUE = ENTRY.reading + READING.values
SHARED = "\x1fshared "
"""Before a signal's name: the column of what a reading's peers shared in it."""
_Convert = Callable[[Any], float | None]
_SIGNAL = partial(as_signal, flag=True)


class Batch(NamedTuple):
    names: Encoded
    columns: dict[int, Floats]
    """By their place in an entry; an absent one is all NaN."""
    width: int
    labels: dict[str, pl.Series]
    findings: dict[int, str]
    """By row, for replacements. Any but FINDINGS counts as none, and draws a warning."""
    is_compared: bool
    """What the peers shared came with the rows, so these do not wait for them."""

    @property
    def size(self) -> int:
        return len(self.names.bounds) - 1

    def entries(self, part: slice) -> Floats:
        entries = np.full((part.stop - part.start, self.width), math.nan)
        entries[:, ENTRY.event], entries[:, ENTRY.reading + READING.running] = 0.0, 1.0
        for place, column in self.columns.items():
            entries[:, place] = column[part]
        return entries


def batch_of_frame(
    readings: pl.DataFrame, preprocessor: Preprocessor, labels: tuple[str, ...] = ()
) -> Batch:
    """From the frame that `streamprog.readings.frame` describes. An absent signal is missing."""
    if "unit" not in readings.columns:
        raise InputError('the readings have no "unit" column.')
    given = {series.name: series for series in readings}
    return _batch(
        given["unit"], given.get("time"), given.get("timestamp"), given, preprocessor, labels
    )


def batch_of_columns(
    units: Any,
    times: Any,
    values: Any,
    timestamps: Any,
    preprocessor: Preprocessor,
    labels: tuple[str, ...],
) -> Batch:
    """From `Fleet.update`'s arguments: columns, or single values."""
    if not isinstance(values, Mapping):
        names = values.keys() if hasattr(values, "keys") else getattr(values, "columns", None)
        if names is None:
            raise InputError(
                f'values must map names to columns: {{"{preprocessor.signals[0]}": [...]}}.'
            )
        values = {name: values[name] for name in names}
    has_signals = AGE_ALONE not in preprocessor.signals
    if has_signals and not any(name in values for name in (*preprocessor.columns, "event")):
        hint = nearest(preprocessor.signals[0], map(str, values))
        raise InputError(
            f"the values have none of {', '.join(preprocessor.columns)}. {hint}".strip()
        )
    if not is_column(units):
        units = [units] * (len(times) if is_column(times) else 1)
    elif len(units) != 1:
        times, timestamps = (_for_each(given, len(units)) for given in (times, timestamps))
    return _batch(units, times, timestamps, values, preprocessor, labels)


def batch_of_event(
    unit: Any,
    time: Any,
    kind: str,
    age: Any,
    restarts: bool,
    timestamp: Any,
    finding: str | None,
    preprocessor: Preprocessor,
) -> Batch:
    code = _event_code(kind)
    if (age is not None or restarts) and code > at.REPLACED:
        raise InputError('only "installed" and "replaced" carry an age or restart the clock.')
    if finding is not None and (finding not in FINDINGS or code != at.REPLACED):
        raise InputError(
            f'a finding goes with "replaced", and is "defect" or "sound"; got {finding!r}.'
        )
    (age,) = _each([age], as_age, "age")
    details = {"event": kind, "event_age": age, "clock_restarts": bool(restarts), FINDING: finding}
    return _batch([unit], time, timestamp, details, preprocessor, ())


def _batch(
    units: Any,
    times: Any,
    timestamps: Any,
    values: Mapping[str, Any],
    preprocessor: Preprocessor,
    labels: tuple[str, ...],
) -> Batch:
    names = _names(units)
    size = len(names.bounds) - 1
    columns = _clock(times, timestamps, size)
    numbers = {n: _numbers(values[n], n, size) for n in preprocessor.columns if n in values}
    for place, name in enumerate(preprocessor.inputs, start=_FIRST_VALUE):
        if name in numbers:
            columns[place] = numbers[name]
    if (rule := preprocessor.running_when) and rule.column in numbers:
        # With no word on whether it runs, a unit is taken to: no reading is thrown away unasked.
        running = rule.holds(numbers[rule.column]) | ~np.isfinite(numbers[rule.column])
        columns[ENTRY.reading + READING.running] = running
    if "event" in values:
        columns |= _events(values, size)
    if AGE_ALONE in preprocessor.signals:
        # An event that restarts the clock bears a time on the old one, which is no age now.
        restarts = columns.get(ENTRY.clock_restarts, np.zeros(size)) > 0.0
        columns[_FIRST_VALUE] = np.where(restarts, math.nan, 0.0)
    texts = {name: _texts(values[name], name, size) for name in labels if name in values}
    first = _FIRST_VALUE + len(preprocessor.inputs)
    shared = [SHARED + name for name in preprocessor.signals if preprocessor.peers]
    for place, name in enumerate([*preprocessor.descriptors, *shared], start=first):
        if name in values:
            columns[place] = (_numbers if name in shared else _codes)(values[name], name, size)
    findings = _findings(values, columns, size) if FINDING in values else {}
    is_compared = bool(shared) and shared[0] in values
    return Batch(names, columns, first + preprocessor.carried, texts, findings, is_compared)


def _codes(given: Any, name: str, size: int) -> Floats:
    texts = _texts(given, name, size)
    codes = {text: attribute_code(text) for text in texts.drop_nulls().unique()}
    if not codes:
        return np.full(size, math.nan)
    return texts.replace_strict(codes, default=math.nan, return_dtype=pl.Float64).to_numpy()


def _findings(values: Mapping[str, Any], columns: dict[int, Floats], size: int) -> dict[int, str]:
    rows = np.flatnonzero(columns.get(ENTRY.event, np.empty(0)) == at.REPLACED)
    said = _texts(values[FINDING], FINDING, size).gather(rows).str.strip_chars().str.to_lowercase()
    return {row: text for row, text in zip(rows.tolist(), said, strict=True) if text}


def _events(values: Mapping[str, Any], size: int) -> dict[int, Floats]:
    kinds = _texts(values["event"], "event", size)
    if kinds.null_count() == size:
        return {}
    for kind in kinds.drop_nulls().unique():
        if kind:
            _event_code(kind)
    codes = kinds.replace_strict(at.EVENT_CODES, default=0, return_dtype=pl.Float64)
    columns = {ENTRY.event: codes.to_numpy()}
    if "clock_restarts" in values:
        columns[ENTRY.clock_restarts] = _numbers(values["clock_restarts"], "clock_restarts", size)
    if "event_age" in values:
        ages = columns[ENTRY.event_age] = _numbers(values["event_age"], "event_age", size, as_age)
        opens = kinds.is_in(OPENING_EVENTS).fill_null(False).to_numpy()
        _each(ages[opens & (ages != UNKNOWN_AGE) & ~np.isnan(ages)].tolist(), as_age, "event_age")
    return columns


def _names(units: Any) -> Encoded:
    if isinstance(units, pl.Series) and not units.null_count() and not units.dtype.is_float():
        return encoded(units.cast(pl.String))
    if isinstance(units, np.ndarray) and units.dtype.kind in "iu":
        return encoded(pl.Series(units).cast(pl.String))
    if not isinstance(units, list | tuple):
        units = units.tolist() if hasattr(units, "tolist") else list(units)
    try:
        return encoded(units)
    except TypeError:
        return encoded([name_of(unit) for unit in units])


def _clock(times: Any, timestamps: Any, size: int) -> dict[int, Floats]:
    if is_dated(times):
        times, timestamps = None, times
    columns, known = {}, np.full(size, math.nan)
    for place, name, given in ((_TIMESTAMP, "timestamps", timestamps), (_TIME, "times", times)):
        if given is not None:
            column = _numbers(seconds(given) if is_dated(given) else given, name, size)
            columns[place], known = column, np.where(np.isnan(column), known, column)
    if not (sound := np.abs(known) <= MAX_MAGNITUDE).all():
        place = int(np.argmin(sound))
        raise InputError(
            f"position {place}: the time is {known[place]}, but every reading and event needs a "
            "finite one. Nothing was applied."
        )
    if _TIMESTAMP in columns:
        stamps = columns[_TIMESTAMP]
        columns[_TIMESTAMP] = np.where(np.abs(stamps) <= MAX_MAGNITUDE, stamps, math.nan)
    return columns


def _numbers(given: Any, name: str, size: int, convert: _Convert = _SIGNAL) -> Floats:
    dtype = getattr(given, "dtype", None)
    if isinstance(dtype, pl.Duration) or getattr(dtype, "kind", None) == "m":
        # Each library would turn them into its own unit, from days to nanoseconds.
        raise InputError(f'"{name}" holds durations. Divide them by the unit that the model uses.')
    try:
        if isinstance(given, pl.Series):
            given = given.cast(pl.Float64).to_numpy()
        elif hasattr(given, "to_numpy"):
            given = given.to_numpy(dtype=np.float64, na_value=math.nan)
        column = np.atleast_1d(np.asarray(given, np.float64))
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        cells = given if is_column(given) else [given]
        column = _each(
            (None if not is_column(cell) and is_empty(cell) else cell for cell in cells),
            convert,
            name,
        )
    _check_length(column.shape, name, size)
    return column


def _each(cells: Iterable[Any], convert: _Convert, name: str) -> Floats:
    numbers = []
    for cell in cells:
        try:
            numbers.append(convert(cell))
        except ValueError as error:
            fault = f"{cell!r:.60} is {error}"
            raise InputError(f'"{name}" must hold numbers: {fault}. Nothing was applied.') from None
    return np.array(numbers, np.float64)


def _texts(given: Any, name: str, size: int) -> pl.Series:
    if not isinstance(given, pl.Series):
        items = given if is_column(given) else [given] * size
        given = pl.Series([None if is_empty(item) else str(item) for item in items])
    _check_length(given.shape, name, size)
    return pl.Series(given).cast(pl.String)


def _for_each(given: Any, size: int) -> Any:
    return given if given is None or is_column(given) else [given] * size


def _check_length(shape: tuple[int, ...], name: str, size: int) -> None:
    if shape != (size,):
        raise InputError(
            f'"{name}" has {" by ".join(map(str, shape))} values for {size} units. '
            "Give columns of equal length. Nothing was applied."
        )


def _event_code(kind: str) -> int:
    if kind not in EVENTS:
        raise InputError(f"{kind!r} is no event. {nearest(str(kind), EVENTS)}")
    return at.EVENT_CODES[kind]
