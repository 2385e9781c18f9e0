"""The pydantic type of each part of a message.

Each is a union of the usual spelling, which pydantic checks without leaving compiled code, and a
function for every other spelling, which converts it or says what is wrong.
"""

import json
import math
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, StrictBool, StrictFloat

from streamprog.display import LAST_SECOND
from streamprog.formats.messages.mapping import EPOCH_COUNTS_PER_SECOND, MessageMapping
from streamprog.readings.frame import EVENTS, MAX_MAGNITUDE, MAX_NAME_BYTES, UNKNOWN_AGE
from streamprog.validation import nearest

_ShortText = Annotated[str, Field(strict=True, min_length=1, max_length=MAX_NAME_BYTES // 4)]
_Time = Annotated[StrictFloat, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, allow_inf_nan=False)]


class Calendar(float):
    """A time that is seconds since 1970, and not a count on the unit's own clock."""


def _either(usual: Any, convert: Callable[[Any], Any]) -> Any:
    other = Annotated[Any, AfterValidator(convert)]
    return Annotated[usual | other, Field(union_mode="left_to_right")] if usual else other


def _wrong(value: Any, complaint: str) -> ValueError:
    text = json.dumps(value, ensure_ascii=False)
    return ValueError(f"is {text[:60]}{'...' * (len(text) > 60)}, {complaint}")


def as_number(value: Any) -> float | None:
    """A JSON number, or one in quotes; None for anything else."""
    if isinstance(value, bool) or (isinstance(value, str) and "_" in value):
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):
        return None


def _name(value: Any) -> str:
    text = str(value) if type(value) is int else value
    if not isinstance(text, str) or not text:
        raise _wrong(value, "not a name. Send text or a whole number")
    if len(text.encode()) > MAX_NAME_BYTES:
        raise _wrong(value, f"longer than {MAX_NAME_BYTES} bytes. Shorten it")
    return text


def _label(value: Any) -> str | None:
    if value is None or value == "":
        return None
    return _name(json.dumps(value) if isinstance(value, bool | float) else value)


def _signal(value: Any) -> float | None:
    if value is None or (isinstance(value, str) and not value.strip()):
        return None
    if (number := as_number(value)) is None:
        raise _wrong(value, "not a number. Send null for a missing value")
    return number


def _flag(value: Any) -> float | None:
    return float(value) if isinstance(value, bool) else _signal(value)


def _age(value: Any) -> float | None:
    if value is None or value == "unknown":
        return value and UNKNOWN_AGE
    number = as_number(value)
    if number is None or not 0 <= number <= MAX_MAGNITUDE:
        raise _wrong(value, 'not an age. Send a number from 0 up, or "unknown"')
    return number


def _switch(value: Any) -> None:
    if value is not None:
        raise _wrong(value, "not true or false")


def _event(mapping: MessageMapping, value: Any) -> str | None:
    if value is None or value == "":
        return None
    name = mapping.events.get(str(value), str(value))
    if name not in EVENTS:
        hint = nearest(name[:60], [*EVENTS, *mapping.events]).rstrip(".")
        raise _wrong(value, f"not an event. {hint}")
    return name


def _timestamp(mapping: MessageMapping, value: Any) -> float | None:
    if value is None or value == "":
        return None
    if (count := as_number(value)) is None:
        seconds = _moment(mapping, value).timestamp()
    else:
        seconds = count / EPOCH_COUNTS_PER_SECOND[mapping.epoch_unit]
    if not 0 <= seconds <= LAST_SECOND:
        raise _wrong(value, "outside the years 1970 to 9999. Check epoch_unit in [message]")
    return seconds


def _moment(mapping: MessageMapping, value: Any) -> datetime:
    try:
        moment = datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise _wrong(value, 'not a number or a timestamp like "2025-03-01T08:30:00Z"') from None
    if moment.tzinfo:
        return moment
    if mapping.timezone is None:
        raise _wrong(value, 'which has no zone. End it with "Z", or set timezone in [message]')
    return moment.replace(tzinfo=ZoneInfo(mapping.timezone))


def _time(mapping: MessageMapping, value: Any) -> float:
    number = as_number(value)
    if number is not None and mapping.clock != "calendar":
        if not abs(number) <= MAX_MAGNITUDE:
            raise _wrong(value, "not a usable time. Send a finite number")
        return number
    seconds = None if mapping.clock == "usage" else _timestamp(mapping, value)
    if seconds is None:
        raise _wrong(value, "not a time on this fleet's clock")
    return Calendar(seconds)


NAME = _either(_ShortText, _name)
LABEL = _either(_ShortText, _label)
SIGNAL = _either(StrictFloat, _signal)
FLAG = _either(StrictFloat, _flag)
AGE = _either(None, _age)
SWITCH = _either(StrictBool, _switch)


def event_type(mapping: MessageMapping) -> Any:
    return _either(None, partial(_event, mapping))


def timestamp_type(mapping: MessageMapping) -> Any:
    return _either(None, partial(_timestamp, mapping))


def time_type(mapping: MessageMapping) -> Any:
    return _either(None if mapping.clock == "calendar" else _Time, partial(_time, mapping))
