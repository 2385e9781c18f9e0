"""Each unit's prior: the fleet's, shifted by the unit's attributes."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from streamprog.arrays import Floats
from streamprog.engine.loop.row_layout import RowLayout
from streamprog.models.attributes import AttributeEffects
from streamprog.models.family import Condition, Family

Columns = TypeVar("Columns", bound=tuple[Any, ...])

_STEP = 0.02
"""Shifts are rounded to this much of a log, so that units share a few families."""


class UnitPriors:
    """States leave the prior out, so a shift applies when they are read, and never in the loop."""

    def __init__(
        self,
        family: Family,
        layout: RowLayout,
        names: tuple[str, ...],
        effects: AttributeEffects | None,
    ) -> None:
        self._family, self._layout, self._names, self._effects = family, layout, names, effects
        self._shifted = lru_cache(maxsize=1024)(self._shift)

    def of(self, row: Floats) -> Family:
        return next(self.groups(row[None]))[0]

    def condition(self, rows: Floats) -> Condition:
        return self.gather(rows, lambda family, states, _: family.condition(states))

    def gather(self, rows: Floats, read: Callable[[Family, Floats, Any], Columns]) -> Columns:
        """The columns that `read(family, states, places)` gives each group, in the rows' order."""
        groups = list(self.groups(rows))
        parts = [
            read(family, rows[places, self._layout.family], places) for family, places in groups
        ]
        if len(parts) == 1:
            return parts[0]
        order = np.argsort(np.concatenate([places for _, places in groups]))
        return type(parts[0])(*(np.concatenate(c)[order] for c in zip(*parts, strict=True)))

    def groups(self, rows: Floats) -> Iterator[tuple[Family, Any]]:
        """Each family that serves some of the rows, and which."""
        if self._effects is None or not len(rows):
            yield self._family, slice(None)
            return
        rate, known, onset = self._effects.shifts(self._names, rows[:, self._layout.attributes])
        keys = np.round(rate / _STEP) + 1j * (2 * np.round(onset / _STEP) + known)
        distinct, places = np.unique(keys, return_inverse=True)
        order = np.argsort(places, kind="stable")
        for key, own in zip(
            distinct.tolist(), np.split(order, np.cumsum(np.bincount(places))[:-1]), strict=True
        ):
            yield self._shifted(key), own

    def _shift(self, key: complex) -> Family:
        assert self._effects is not None
        onset, known = divmod(int(key.imag), 2)
        spread = self._effects.spread if known else 1.0
        if (key.real, spread, onset) == (0, 1, 0):
            return self._family
        return self._family.shifted(
            float(np.exp(_STEP * key.real)), spread, float(np.exp(_STEP * onset))
        )
