"""The pydantic schema of a row, whose aliases are a mapping's paths."""

from collections.abc import Callable, Collection, Sequence
from typing import Annotated, Any, NotRequired

from pydantic import AliasChoices, AliasPath, Field, TypeAdapter, ValidationError
from pydantic_core import SchemaValidator, core_schema
from typing_extensions import TypedDict

from streamprog.formats.messages import fields
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.unreadable import Unreadable
from streamprog.readings.frame import FINDING

Row = dict[str, Any]
Parts = dict[str, tuple[Any, ...]]
"""For each key of a row: its type, and then the paths where it may be."""

# Keys of a row that are no columns, whose names cannot hold a NUL.
SIGNAL, VALUE, UNIT_PART = "\0signal", "\0value", "\0part"


def row_parts(
    mapping: MessageMapping,
    columns: Sequence[str],
    labels: Sequence[str],
    descriptors: Sequence[str],
    flags: Collection[str],
) -> Parts:
    unit = {f"{UNIT_PART}{at}": (fields.NAME, path) for at, path in enumerate(mapping.unit_parts)}
    parts: Parts = {
        **(unit or {"unit": (fields.NAME, mapping.unit)}),
        "time": (fields.time_type(mapping), mapping.time),
        "event": (fields.event_type(mapping), mapping.event),
        "event_age": (fields.AGE, mapping.age),
        "clock_restarts": (fields.SWITCH, mapping.clock_restarts),
        FINDING: (fields.REMARK, mapping.finding),
        **{name: (fields.LABEL, mapping.label_path(name)) for name in labels},
    }
    if mapping.timestamp != mapping.time:
        parts["timestamp"] = (fields.timestamp_type(mapping), mapping.timestamp)
    if mapping.signal and mapping.value:
        parts |= {
            SIGNAL: (fields.LABEL, mapping.signal),
            VALUE: (fields.NAMED_VALUE, mapping.value),
        }
    for name in descriptors:
        parts[name] += (mapping.signal_path(name), (name,))
    for name in columns:
        parts[name] = (fields.FLAG if name in flags else fields.SIGNAL, mapping.signal_path(name))
    return parts


def adapter(parts: Parts) -> TypeAdapter[Row]:
    """A flat dictionary whose aliases are the paths, so that pydantic follows them."""
    hints: dict[str, Any] = {}
    for name, (kind, *paths) in parts.items():
        alias = AliasChoices(*(AliasPath(*path) for path in paths))
        hint = Annotated[kind, Field(validation_alias=alias)]  # type: ignore[valid-type]
        is_required = name in ("unit", "time") or name.startswith(UNIT_PART)
        hints[name] = hint if is_required else NotRequired[hint]
    return TypeAdapter(TypedDict("Message", hints))  # type: ignore[operator]


def valid_rows(row: TypeAdapter[Row]) -> Callable[[list[Any]], list[Row | None]]:
    """Validates many messages in one call, and gives None for one that is not a valid row."""
    lenient = core_schema.with_default_schema(row.core_schema, default=None, on_error="default")
    return SchemaValidator(core_schema.list_schema(lenient)).validate_python


def explained(error: ValidationError) -> Unreadable:
    reasons = []
    for fault in error.errors(include_url=False):
        path = fault["loc"][0]
        if fault["type"] == "missing":
            reasons.append(f'"{path}" is missing. Send it, or say where it is in [message].')
        elif fault["type"] == "value_error":
            reason = str(fault["ctx"]["error"])
            reasons.append(f'"{path}" {reason}{"" if reason.endswith("?") else "."}')
    return Unreadable("invalid", " ".join(reasons[:3]))
