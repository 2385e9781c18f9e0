"""The keyword arguments of a Fleet."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Self

from pydantic import NonNegativeFloat, PositiveFloat, field_validator, model_validator

from streamprog.engine.unit_estimates import DETAIL_COLUMNS, ESTIMATE_COLUMNS
from streamprog.errors import InputError
from streamprog.readings.frame import RESERVED_COLUMNS
from streamprog.validation import Schema


class Costs(Schema):
    """Of a replacement, in any one currency."""

    planned: PositiveFloat
    failure: PositiveFloat
    """All that a failure costs, the replacement included."""

    @model_validator(mode="after")
    def _failure_costs_more(self) -> Self:
        if self.failure < self.planned:
            raise ValueError("a failure includes a replacement, so it costs at least as much")
        return self


class FleetOptions(Schema):
    horizon: PositiveFloat | None = None
    origin: str | None = None
    running_when: str | None = None
    reorder_window: NonNegativeFloat | None = None
    """On the units' own clock, in the unit of the RUL."""
    labels: tuple[str, ...] = ()
    """Text columns that units carry into their estimates and alerts."""
    name: str | None = None
    life_limit: PositiveFloat | None = None
    """The age at which a unit is removed, whatever its condition."""
    costs: Costs | None = None

    @field_validator("labels")
    @classmethod
    def _free_names(cls, labels: tuple[str, ...]) -> tuple[str, ...]:
        taken = (*RESERVED_COLUMNS, *ESTIMATE_COLUMNS, *DETAIL_COLUMNS, "row")
        for label in labels:
            if label in taken or labels.count(label) > 1:
                raise ValueError(f'another column is named "{label}": rename the label')
        check_column_names(labels)
        return labels


def check_column_names(names: Iterable[str]) -> None:
    """polars takes "*" and "^...$" for patterns, wherever they are used as a column's name."""
    for name in names:
        if name in ("", "*") or (name.startswith("^") and name.endswith("$")):
            raise InputError(f'"{name}" cannot be the name of a column. Rename it.')


def checked_horizon(given: float | None, default: float | None) -> float:
    """With no horizon anywhere, the estimates look ahead without limit."""
    if given is None:
        return default or math.inf
    if not (isinstance(given, Real) and float(given) > 0):
        raise InputError(f"a horizon is a number above 0; got {given!r}.")
    return float(given)
