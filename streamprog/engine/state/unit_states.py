"""Units apart from a Fleet, as checkpoints and state topics carry them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamprog.arrays import Bools, Floats, Ints
from streamprog.engine.state import layout as at
from streamprog.engine.state.alert_state import blank_alert_states
from streamprog.engine.state.layout import HEADER
from streamprog.errors import InputError


@dataclass(frozen=True)
class UnitStates:
    """All that is known of some units."""

    structure: str
    """The `Model.structure` that the rows were built under."""
    units: list[str]
    rows: Floats
    rules: tuple[str, ...]
    alerts: Floats
    """Indexed [unit, rule, field]."""
    extras: list[dict[str, Any]]
    """What only some units have: `labels`, readings `waiting` to be reordered, an `undo` row."""

    def __len__(self) -> int:
        return len(self.units)

    @property
    def failed(self) -> Bools:
        return flagged(self.rows, at.FAILED)

    @property
    def retired(self) -> Bools:
        return flagged(self.rows, at.RETIRED)

    @property
    def ages(self) -> Floats:
        """The age at the last reading that reached the family; -inf if none has."""
        return self.rows[:, HEADER.fed_age]

    def take(self, places: Sequence[int] | Ints | Bools | slice) -> "UnitStates":
        kept = np.arange(len(self))[places]
        units, extras = [self.units[i] for i in kept], [self.extras[i] for i in kept]
        return UnitStates(
            self.structure, units, self.rows[kept], self.rules, self.alerts[kept], extras
        )

    def alerts_for(self, rules: Sequence[str]) -> Floats:
        """The alert states for these rules, by name. A new rule starts blank."""
        alerts = blank_alert_states(len(self), len(rules))
        for place, rule in enumerate(rules):
            if rule in self.rules:
                alerts[:, place] = self.alerts[:, self.rules.index(rule)]
        return alerts

    @staticmethod
    def concatenate(parts: Sequence["UnitStates"]) -> "UnitStates":
        parts = [part for part in parts if len(part)] or parts[:1]
        if len({(part.structure, part.rows.shape[1]) for part in parts}) > 1:
            raise InputError("these states were built under different models, and do not mix.")
        rules = tuple(dict.fromkeys(rule for part in parts for rule in part.rules))
        return UnitStates(
            parts[0].structure,
            [unit for part in parts for unit in part.units],
            np.concatenate([part.rows for part in parts]),
            rules,
            np.concatenate([part.alerts_for(rules) for part in parts]),
            [extra for part in parts for extra in part.extras],
        )


class Life(NamedTuple):
    """A life that has ended."""

    unit: str
    life: int
    cause: str
    """`failed` if it had failed; else `replaced` or `retired`."""
    states: UnitStates
    failed_age: float | None
    finding: str | None = None


def flagged(rows: Floats, flags: int) -> Bools:
    """The rows that have any of these flags."""
    found: Bools = rows[:, HEADER.flags].astype(np.int64) & flags != 0
    return found
