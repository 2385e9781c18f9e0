"""Paths into a message: how they are written, and what they lead to."""

import re
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator, SerializeAsAny
from pydantic_core import from_json

KEY, HEADERS, TIMESTAMP = RECORD_PARTS = ("$key", "$headers", "$timestamp")
"""The first steps that lead into the Kafka record, and not into its value."""
INDEX, ELEMENT = "$index", "$element"
"""Under `each`: an element's place in its list or its name in its map, and the element itself."""


class Named(NamedTuple):
    """The step to the element of a list whose `field` is `name`."""

    field: str
    name: str


Step = str | int | Named
Steps = tuple[Step, ...]

_BRACKET = r"\[(?:(\d{1,3})|([^\[\]=]+)=([^\[\]]+))\]"
_PART = re.compile(rf"([^.\[\]]+)((?:{_BRACKET})*)(?:\.(?!\Z)|\Z)")


def parse_path(path: Any) -> Steps:
    """`a.b[0]` or `a[name=x].b`, or a list of the steps where a key holds a dot or a bracket."""
    if isinstance(path, list | tuple) and all(map(_is_step, path)):
        if not path or isinstance(path[0], str):
            return tuple(path)
    elif isinstance(path, str):
        steps, end = list[Step](), 0
        while match := _PART.match(path, end):
            steps.append(match[1])
            for index, field, name in re.findall(_BRACKET, match[2]):
                steps.append(int(index) if index else Named(field.strip(), name.strip(" '\"")))
            end = match.end()
        if end == len(path):
            return tuple(steps)
    raise ValueError(
        'write a path like "sensor.axes[0].rms" or "metrics[name=wear].value", or a list of keys'
    )


def _is_step(step: Any) -> bool:
    return isinstance(step, str | Named) or (type(step) is int and 0 <= step < 1000)


Path = Annotated[Steps, PlainValidator(parse_path), SerializeAsAny()]


def spelt(path: Steps) -> str:
    return "".join(map(_spelt_step, path)).removeprefix(".")


def _spelt_step(step: Step) -> str:
    if isinstance(step, Named):
        return f"[{step.field}={step.name}]"
    return f"[{step}]" if isinstance(step, int) else f".{step}"


def value_at(message: Any, path: Steps) -> Any:
    """None if there is nothing there."""
    for step in path:
        if type(message) is not dict:
            message = opened(message)
        if isinstance(message, dict):
            message = message.get(step)
        elif not isinstance(message, list) or isinstance(step, str):
            return None
        elif isinstance(step, Named):
            message = next((item for item in message if _is_named(item, step)), None)
        else:
            message = message[step] if step < len(message) else None
    return message


def opened(value: Any) -> Any:
    """The object or list that text holds as JSON. Anything else stays as it is."""
    if isinstance(value, str | bytes) and value.lstrip()[:1] in ("{", "[", b"{", b"["):
        return _json_in(value)
    return list(value) if isinstance(value, tuple) else value


@lru_cache(maxsize=8)
def _json_in(text: str | bytes) -> Any:
    try:
        return from_json(text)
    except (ValueError, TypeError):
        return text


def _is_named(item: Any, step: Named) -> bool:
    name = item.get(step.field) if isinstance(item, dict) else None
    return isinstance(name, str | int) and str(name) == step.name
