"""How a unit's attributes shift its prior. `fitting.attributes` learns the effects."""

import numpy as np
from pydantic import Field

from streamprog.arrays import Bools, Floats
from streamprog.readings.values import FIRST_TEXT_CODE, attribute_code
from streamprog.validation import Schema

_LARGEST_SHIFT = 5.0


class Effect(Schema):
    """Of one attribute, on a log. An unseen text and a missing value have none."""

    intercept: float = 0.0
    """For any number, to which `slope` times the number is added."""
    slope: float = 0.0
    range: tuple[float, float] | None = None
    """Numbers beyond those of the fit count as the nearest of them."""
    values: dict[str, float] = Field(default_factory=dict)
    """Added for these very values."""
    rare: tuple[str, ...] = ()
    """The values that too few lives had for the prior to be narrower than the fleet's."""

    def of(self, codes: Floats) -> tuple[Floats, Bools]:
        """The shift for each `attribute_code`, and whether it is well known."""
        shifts, known = np.zeros(len(codes)), np.zeros(len(codes), np.bool_)
        if self.range:
            known = np.abs(codes) < FIRST_TEXT_CODE
            shifts[known] = self.intercept + self.slope * np.clip(codes[known], *self.range)
        for value, shift in self.values.items():
            has_it = codes == attribute_code(value)
            shifts[has_it] += shift
            known[has_it] |= value not in self.rare
        return shifts, known


class AttributeEffects(Schema):
    """The `attribute_effects` of a model file, by attribute."""

    rate: dict[str, Effect] = Field(default_factory=dict)
    """On the log of the rate of wear."""
    spread: float = Field(1.0, ge=0.01, le=1.0)
    """How much rates still differ among units alike in those, as a share of the fleet's spread."""
    onset: dict[str, Effect] = Field(default_factory=dict)
    """On the log of the age at onset."""

    def shifts(self, names: tuple[str, ...], codes: Floats) -> tuple[Floats, Bools, Floats]:
        """For rows of `attribute_code`: the rate's shift, whether it is well known, the onset's."""
        rate, onset = np.zeros((2, len(codes)))
        known = np.full(len(codes), bool(self.rate))
        for name, column in zip(names, codes.T, strict=True):
            if name in self.rate:
                shift, is_known = self.rate[name].of(column)
                rate, known = rate + shift, known & is_known
            if name in self.onset:
                onset = onset + self.onset[name].of(column)[0]
        return (
            rate.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT),
            known,
            onset.clip(-_LARGEST_SHIFT, _LARGEST_SHIFT),
        )
