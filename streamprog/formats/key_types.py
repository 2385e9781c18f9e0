"""The kinds of value that specs, configs and the reader's options have in common."""

from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator

from streamprog.readings.comparison import Comparison


def _as_list(value: Any) -> Any:
    """One value stands for a list of one, and an array for a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else [value]


def _plain_comparison(text: str) -> str:
    Comparison.parse(text)
    return text


def _known_zone(zone: str) -> str:
    try:
        ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'"{zone}" is not a time zone. Name one like Europe/Berlin') from None
    return zone


OneOrMore = BeforeValidator(_as_list)
ComparisonText = Annotated[str, AfterValidator(_plain_comparison)]
Zone = Annotated[str, AfterValidator(_known_zone)]
