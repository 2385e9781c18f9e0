"""When to raise an alert."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from streamprog.errors import InputError
from streamprog.validation import Schema, validated

_CONDITIONS = ("rul_below", "days_below", "p_fail_above", "on")
_DEFAULT_HYSTERESIS = 0.1


class AlertRule(Schema):
    """A rule has one condition: `rul_below`, `days_below`, `p_fail_above` or `on`.

    >>> import streamprog
    >>> streamprog.AlertRule(name="soon", rul_below=500.0, for_readings=3).quantile
    0.05
    """

    name: str = Field(min_length=1, max_length=128)
    severity: str = Field(default="warning", min_length=1, max_length=64)
    quantile: float = Field(default=0.05, gt=0, lt=1)
    """Which quantile of the RUL `rul_below` and `days_below` look at."""
    rul_below: PositiveFloat | None = None
    days_below: PositiveFloat | None = None
    """The same in days, at the unit's recent rate of usage."""
    p_fail_above: float | None = Field(default=None, gt=0, lt=1)
    horizon: PositiveFloat | None = None
    """For `p_fail_above`; the fleet's by default."""
    on: Literal["onset", "failure", "held"] | None = None
    for_readings: int = Field(default=1, ge=1, le=2**53)
    """The condition must hold this many checks in a row. A failed unit does not wait."""
    hysteresis: NonNegativeFloat | None = None
    """How far back past the limit the value must go to resolve; a tenth of it by default."""
    check_every: PositiveFloat | None = None
    """Check once in each such stretch of the unit's age, rather than at every reading."""

    @model_validator(mode="after")
    def _has_one_condition(self) -> Self:
        if sum(getattr(self, key) is not None for key in _CONDITIONS) != 1:
            raise ValueError(f'the rule "{self.name}" needs one of {", ".join(_CONDITIONS)}')
        if self.p_fail_above and (self.hysteresis or 0.0) >= self.p_fail_above:
            raise ValueError(f'"{self.name}" could never resolve: lower its hysteresis')
        return self

    @property
    def limit(self) -> float | None:
        return self.rul_below or self.days_below or self.p_fail_above

    @property
    def margin(self) -> float:
        default = _DEFAULT_HYSTERESIS * (self.limit or 0.0)
        return default if self.hysteresis is None else self.hysteresis


def checked_rules(rules: Iterable[AlertRule | Mapping[str, Any]]) -> tuple[AlertRule, ...]:
    """Rules given as objects or as dicts, with names that differ."""
    checked = tuple(validated(AlertRule, r, f"alerts[{n}]") for n, r in enumerate(rules))
    names = [rule.name for rule in checked]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f'two alert rules are named "{name}". Rename one.')
    return checked
