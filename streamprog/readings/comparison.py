"""A column compared with a constant, as in `running_when` and `where`. Never evaluated as code."""

import math
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from streamprog.errors import InputError

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_SHAPE = re.compile(r"([^<>=!]+)(<=|>=|==|!=|<|>|=)([^<>=]+)")


@dataclass(frozen=True)
class Comparison:
    """`speed > 5`, or `kind == "axle bearing"`. Quotes keep a value text: `train == "007"`."""

    column: str
    operator: str
    value: float | str

    @classmethod
    def parse(cls, text: str) -> "Comparison":
        match = _SHAPE.fullmatch(text.strip())
        column, sign, constant = (part.strip() for part in match.groups()) if match else ("",) * 3
        if not column or not constant:
            raise InputError(
                f"{text!r} is not one plain comparison. Write a column, one of "
                f"{' '.join(_OPERATORS)}, and a value, as in: speed > 5"
            )
        comparison = cls(_unquoted(column), "==" if sign == "=" else sign, _constant(constant))
        if isinstance(comparison.value, str) and comparison.operator not in ("==", "!="):
            raise InputError(f"in {text!r}, {sign} needs a number after it, as in: speed > 5")
        return comparison

    def __str__(self) -> str:
        return f"{self.column} {self.operator} {self.value!r}"

    def expression(self) -> pl.Expr:
        """True, false, or null where the column is empty."""
        column = pl.col(self.column)
        if isinstance(self.value, str):
            column = column.cast(pl.String)
        else:
            column = column.cast(pl.Float64, strict=False).fill_nan(None)
        result: pl.Expr = _OPERATORS[self.operator](column, pl.lit(self.value))
        return result

    def holds(self, value: Any) -> Any:
        """The comparison on one value, or on each of a NumPy array."""
        return _OPERATORS[self.operator](value, self.value)


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _constant(text: str) -> float | str:
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    try:
        number = float(text)
    except ValueError:
        return _unquoted(text)
    return number if math.isfinite(number) else text
