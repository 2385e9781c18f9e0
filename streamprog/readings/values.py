"""What counts as a number, an empty cell, a name or an age, in messages and in columns."""

import hashlib
import math
from collections.abc import Iterable
from typing import Any

from streamprog.errors import InputError
from streamprog.readings.frame import MAX_MAGNITUDE, UNKNOWN_AGE

FIRST_TEXT_CODE = 2.0**50


def is_column(given: Any) -> bool:
    return hasattr(given, "__len__") and not isinstance(given, str | bytes)


def is_empty(cell: Any) -> bool:
    """None, NaN, NaT, or pandas' NA, which is neither equal nor unequal to itself."""
    try:
        return cell is None or bool(cell != cell)
    except TypeError:
        return True


def as_number(value: Any, *, flag: bool = False) -> float | None:
    """A number, or one in quotes; None for anything else. A `flag` may also be true or false."""
    if (isinstance(value, bool) and not flag) or (isinstance(value, str) and "_" in value):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None


def as_signal(value: Any, *, flag: bool = False) -> float | None:
    """None if the value is missing. Raises ValueError if it is something other than a number."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return None
    if (number := as_number(value, flag=flag)) is None:
        raise ValueError("not a number. Send null for a missing value")
    return number


def as_age(value: Any) -> float | None:
    """The age that `installed` or `replaced` carries. Raises ValueError if it is no age."""
    if value is None:
        return None
    if isinstance(value, str) and value == "unknown":
        return UNKNOWN_AGE
    if (number := as_number(value)) is None or not 0 <= number <= MAX_MAGNITUDE:
        raise ValueError('not an age. Give a number from 0 up, or "unknown"')
    return number


def name_of(unit: Any) -> str:
    """Names are text; a whole number stands for its digits."""
    if isinstance(unit, str):
        return unit
    if isinstance(unit, bytes):
        return unit.decode(errors="backslashreplace")
    if isinstance(unit, Iterable):
        raise InputError(f"a unit's name is text or a number, not a {type(unit).__name__}.")
    if is_empty(unit):
        raise InputError("a reading has no unit. Give each the name of its unit.")
    return str(int(unit) if isinstance(unit, float) and unit.is_integer() else unit)


def attribute_code(value: Any) -> float:
    """An attribute's value as one float: a number is itself, text a hash, and a missing one NaN."""
    text = value.strip() if isinstance(value, str) else value
    if is_empty(text) or text == "":
        return math.nan
    number = as_number({"true": True, "false": False}.get(str(text).lower(), text), flag=True)
    if number is not None and not abs(number) >= FIRST_TEXT_CODE:
        return number
    digest = hashlib.sha256(str(text).encode(errors="surrogatepass")).digest()
    return FIRST_TEXT_CODE + int.from_bytes(digest[:6])
