"""The pydantic type of each part of a message.

Each is a union of the usual spelling, which pydantic checks without leaving compiled code, and a
function for every other spelling, which converts it or says what is wrong.
"""

import json
from collections.abc import Callable
from datetime import date, datetime
from functools import partial
from numbers import Integral
from typing import Annotated, Any
from uuid import UUID

from pydantic import AfterValidator, Field, StrictBool, StrictFloat

from streamprog.display import LAST_SECOND
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.readings.frame import EVENTS, MAX_MAGNITUDE, MAX_NAME_BYTES
from streamprog.readings.timestamps import EPOCH_COUNTS_PER_SECOND, from_local_time
from streamprog.readings.values import as_age, as_number, as_signal
from streamprog.validation import nearest

_ShortText = Annotated[str, Field(strict=True, min_length=1, max_length=MAX_NAME_BYTES // 4)]
_Time = Annotated[StrictFloat, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, allow_inf_nan=False)]

BY_DATE = object()
"""Stands for the time of a message that bears only a date."""


class Timestamp(float):
    """Seconds since 1970, and not a count on the unit's own clock."""

    repeats_after = 0
    """For a local time that comes twice, the seconds to its second instant."""


def _either(usual: Any, convert: Callable[[Any], Any]) -> Any:
    other = Annotated[Any, AfterValidator(convert)]
    return Annotated[usual | other, Field(union_mode="left_to_right")] if usual else other


def _wrong(value: Any, complaint: str) -> ValueError:
    try:
        text = json.dumps(value, ensure_ascii=False, default=str)
    except (TypeError, ValueError, RecursionError):
        text = f"a {type(value).__name__}"
    text = text[:61].encode(errors="replace").decode()
    return ValueError(f"is {text[:60]}{'...' * (len(text) > 60)}, {complaint}")


def _quoting(convert: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, bytes):
        raise ValueError("holds bytes, not a number. Give a decimal its logical type in the schema")
    try:
        return convert(value)
    except ValueError as error:
        raise _wrong(value, str(error)) from None


def as_name(value: Any) -> str:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    text = str(value) if is_whole or isinstance(value, UUID) else value
    if not isinstance(text, str) or not text:
        raise _wrong(value, "not a name. Send text or a whole number")
    if len(text.encode()) > MAX_NAME_BYTES:
        raise _wrong(value, f"longer than {MAX_NAME_BYTES} bytes. Shorten it")
    return text


def _label(value: Any) -> str | None:
    if value is None or value == "":
        return None
    return as_name(json.dumps(value) if isinstance(value, bool | float) else value)


def _signal(value: Any) -> float | None:
    try:
        return as_signal(value)
    except ValueError as error:
        if isinstance(value, str) and value.endswith("="):
            remedy = "For Debezium's decimals in base64, set decimal.handling.mode=double there"
            raise ValueError(f"not a number. {remedy}") from None
        raise error


def _switch(value: Any) -> None:
    if value is not None:
        raise _wrong(value, "not true or false")


def _event(mapping: MessageMapping, value: Any) -> str | None:
    if value is None or value == "":
        return None
    name = mapping.events.get(str(value), str(value))
    if name and name not in EVENTS:
        hint = nearest(name[:60], [*EVENTS, *mapping.events]).rstrip(".")
        raise _wrong(value, f"not an event. {hint}")
    return name or None


def _timestamp(mapping: MessageMapping, value: Any) -> Timestamp | None:
    if value is None or value == "":
        return None
    if isinstance(value, date) or (count := as_number(value)) is None:
        seconds: Timestamp = _quoting(partial(_from_iso, mapping), value)
    else:
        seconds = Timestamp(count / EPOCH_COUNTS_PER_SECOND[mapping.epoch_unit])
    if not 0 <= seconds <= LAST_SECOND:
        raise _wrong(value, "outside the years 1970 to 9999. Check epoch_unit in [message]")
    return seconds


def _from_iso(mapping: MessageMapping, value: Any) -> Timestamp:
    try:
        text = value.isoformat() if type(value) is date else value
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise ValueError('not a number or a timestamp like "2025-03-01T08:30:00Z"') from None
    if moment.tzinfo:
        return Timestamp(moment.timestamp())
    if mapping.timezone is None:
        raise ValueError('which has no zone. End it with "Z", or set timezone in [message]')
    first, repeats_after = from_local_time(moment, mapping.timezone)
    seconds = Timestamp(first)
    seconds.repeats_after = repeats_after
    return seconds


def _time(mapping: MessageMapping, value: Any) -> float | None:
    if value is BY_DATE:
        return None
    number = as_number(value)
    if number is not None and mapping.clock != "calendar":
        if not abs(number) <= MAX_MAGNITUDE:
            raise _wrong(value, "not a usable time. Send a finite number")
        return number
    seconds = None if mapping.clock == "usage" else _timestamp(mapping, value)
    if seconds is None:
        raise _wrong(value, "not a time on this fleet's clock")
    return seconds


NAME = _either(_ShortText, as_name)
LABEL = _either(_ShortText, _label)
REMARK = _either(_ShortText, lambda value: None)
"""Whatever it holds, the message stands."""
SIGNAL = _either(StrictFloat, partial(_quoting, _signal))
FLAG = _either(StrictFloat, partial(_quoting, partial(as_signal, flag=True)))
NAMED_VALUE = _either(StrictFloat | StrictBool, partial(_quoting, as_signal))
"""Whether it may be true or false depends on the signal's name, which is in another field."""
AGE = _either(None, partial(_quoting, as_age))
SWITCH = _either(StrictBool, _switch)


def event_type(mapping: MessageMapping) -> Any:
    return _either(None, partial(_event, mapping))


def timestamp_type(mapping: MessageMapping) -> Any:
    return _either(None, partial(_timestamp, mapping))


def time_type(mapping: MessageMapping) -> Any:
    return _either(None if mapping.clock == "calendar" else _Time, partial(_time, mapping))
