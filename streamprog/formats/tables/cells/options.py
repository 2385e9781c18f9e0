"""What a user can say about a table that the file does not settle by itself."""

import codecs
import re
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from streamprog.formats.key_types import Zone
from streamprog.formats.tables.cells.measures import is_known
from streamprog.validation import Schema

_FACTOR = re.compile(r"-?(\d{1,20}/[1-9]\d{0,19}|(\d{1,20}|\d{0,20}\.\d{1,20})([eE][+-]?\d\d?)?)")


def _as_texts(value: Any) -> Any:
    values = (value,) if isinstance(value, str | Path | int | float) else value
    return tuple(map(str, values)) if isinstance(values, list | tuple) else values


Texts = Annotated[tuple[str, ...], BeforeValidator(_as_texts)]


class TableOptions(Schema):
    """Each has a flag of the same name, and docs/tables.md describes them."""

    unit_column: str | None = None
    time_column: str | None = None
    timestamp_column: str | None = None
    event_column: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    """From a column's header, or its position counted from 1, to the name to use."""
    where: Texts = ()
    unit_from: Literal["file", "folder"] | None = None
    wide: bool | None = None
    long: bool | None = None
    header: bool | None = None
    skip_rows: int | None = Field(default=None, ge=0)
    sheet: str | int | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: Texts = ()
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    date_format: str | None = None
    timezone: Zone | None = None
    covariates: Any = None
    """A table, or several, of further columns on a time grid of their own."""
    events: Any = None
    """A table, or several, of maintenance events."""
    event_names: dict[str, str] = Field(default_factory=dict)
    on_restart: Literal["refuse", "new-life", "sort"] = "refuse"
    rollover: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    """The count at which the usage clock starts again from 0."""
    measures: dict[str, str] = Field(default_factory=dict)
    """From a column to the unit of measure to convert it to."""
    scales: dict[str, Annotated[str, BeforeValidator(str)]] = Field(default_factory=dict)
    """From a column to a factor, such as 0.001 or 1/60."""
    unit_digits: int | None = Field(default=None, gt=0, le=64)

    @field_validator("measures")
    @classmethod
    def _known_measures(cls, measures: dict[str, str]) -> dict[str, str]:
        for text in measures.values():
            if not is_known(text):
                raise ValueError(f'"{text}" is not a known measure, as mm or V is. Use --scale')
        return measures

    @field_validator("scales")
    @classmethod
    def _factors(cls, scales: dict[str, str]) -> dict[str, str]:
        for text in scales.values():
            if not _FACTOR.fullmatch(text) or not Fraction(text):
                raise ValueError(f'"{text}" is not a factor. Write one like 0.001 or 1/60')
        return scales

    @field_validator("separator")
    @classmethod
    def _one_character(cls, separator: str | None) -> str | None:
        names = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
        if separator is None:
            return None
        separator = names.get(separator.lower(), separator)
        if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
            raise ValueError('give one character, or "tab" or "space"')
        return separator

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f'"{encoding}" is not an encoding. Try utf-8, cp1252 or gbk') from None
        return encoding and codecs.lookup(encoding).name


DEFAULT_OPTIONS = TableOptions()
