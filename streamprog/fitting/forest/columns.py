"""Which columns a forest reads besides the family's."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import polars as pl

from streamprog.errors import InputError
from streamprog.fitting.candidates import running_column
from streamprog.formats.config.spec import AUTO, Spec
from streamprog.formats.tables import Table
from streamprog.models.forest.document import ForestSpec
from streamprog.readings.frame import RESERVED_COLUMNS
from streamprog.readings.values import FIRST_TEXT_CODE, attribute_code

_MOST_FOUND, _MOST_TEXTS = 8, 32
_ROWS_READ_TWICE = 2_000_000
_SHARED = 2 / 3
"""A constant with more values than this share of the units may be a serial number, or the life."""


def forest_spec(spec: Spec) -> ForestSpec | None:
    """None if no forest is to be tried."""
    if isinstance(spec.forest, ForestSpec):
        return spec.forest
    wanted = spec.forest or (spec.forest is None and spec.family == AUTO)
    return ForestSpec(always=spec.forest is True) if wanted else None


def with_forest_columns(spec: Spec, named: list[str], read: Callable[..., Table]) -> Table:
    """What `read(signals=named)` gives, and any other columns that a forest could use."""
    if not (asked := forest_spec(spec)):
        return read(signals=named)

    def read_with(further: list[str]) -> Table:
        return read(signals=[*named, *further], optional=[*further, *running_column(spec)])

    table = read_with(
        [name for name in asked.columns if not {*name} & {*"*?["} and name not in named]
    )
    can_reread = all(Path(source).is_file() for source in table.sources)
    if not can_reread or (table.readings.height > _ROWS_READ_TWICE and not asked.columns):
        return table
    try:
        everything = read(signals=None).readings
    except InputError:
        # Nobody asked for the other columns, so their faults must not stop the fit.
        return table
    if matching(asked.columns, everything, table.readings.columns):
        table = read_with(matching(asked.columns, everything, named))
    steady = constants(everything, table.readings.columns)
    return replace(
        table, readings=table.readings.join(steady, "unit", "left", maintain_order="left")
    )


def matching(patterns: Sequence[str], readings: pl.DataFrame, taken: Sequence[str]) -> list[str]:
    return [
        name
        for name in _numeric(readings, taken)
        if any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
    ]


def constants(readings: pl.DataFrame, taken: Sequence[str]) -> pl.DataFrame:
    """A row a unit, with the columns of numbers that never change within one."""
    names = _numeric(readings, taken)
    values = readings.group_by("unit").agg(pl.col(names).fill_nan(None).drop_nulls().unique())
    steady = [name for name in names if values[name].list.len().max() == 1]
    return values.select("unit", pl.col(steady).list.first())


def found_attributes(readings: pl.DataFrame, taken: Sequence[str], failed: set[str]) -> list[str]:
    """Constants that sort the units into groups, such as a load or a material's code."""
    values = constants(readings, taken)
    outcomes = values["unit"].is_in(list(failed))

    def describes(name: str) -> bool:
        count, pairs = values[name].drop_nulls().n_unique(), pl.DataFrame([values[name], outcomes])
        is_the_outcome = count == outcomes.n_unique() == pairs.n_unique()
        return 1 < count <= _SHARED * values.height and not is_the_outcome

    return list(filter(describes, values.columns[1:]))[:_MOST_FOUND]


def known_texts(readings: pl.DataFrame, name: str) -> tuple[str, ...]:
    """An attribute's commonest values; none if they are all numbers."""
    pairs = readings.select("unit", value=pl.col(name).cast(pl.String).str.strip_chars())
    counts = Counter(filter(None, pairs.unique().sort("value")["value"]))
    if not any(abs(attribute_code(text)) >= FIRST_TEXT_CODE for text in counts):
        return ()
    return tuple(text for text, _ in counts.most_common(_MOST_TEXTS))


def _numeric(readings: pl.DataFrame, taken: Sequence[str]) -> list[str]:
    return [
        name
        for name, kind in readings.schema.items()
        if kind.is_float() and name not in (*RESERVED_COLUMNS, *taken) and name.isprintable()
    ]
