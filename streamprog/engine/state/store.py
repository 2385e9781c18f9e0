"""The arrays that hold a fleet, one slot a unit."""

from typing import Any

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.engine.state import layout as at
from streamprog.engine.state.alert_state import blank_alert_states
from streamprog.engine.state.names import Encoded, Names, encoded
from streamprog.engine.state.unit_states import UnitStates, flagged
from streamprog.readings.timestamps import RepeatedHours

_SPARE_SHARE = 32
"""Arrays grow by only one part in this many, since spare room counts against a unit's bytes."""


class UnitStore:
    """Slots beyond `len(store)` are blank, ready for new units."""

    def __init__(self, blank: Floats, rules: tuple[str, ...] = (), labels: tuple[str, ...] = ()):
        self.blank, self.rules, self.label_names = blank, rules, labels
        self.names = Names()
        self.rows = np.empty((0, len(blank)))
        self.changed = np.zeros(0, np.bool_)
        self.alerts = blank_alert_states(0, len(rules))
        self.labels = np.empty((0, len(labels)), object)
        self.undos = np.zeros((1, len(blank)))
        """One row for all, until a reading lacks some inputs and may have to be undone."""
        self.waiting: dict[int, list[list[float]]] = {}
        """The entries in each unit's reorder window."""
        self.repeated_hours: RepeatedHours = {}
        self.peer_groups: Any = None
        """An index of the rows, which is dropped whenever they change from outside the loop."""

    def __len__(self) -> int:
        return self.names.count

    def admit(self, names: Encoded) -> Ints:
        """The units' slots, with new ones for those not seen before."""
        known, slots = len(self), self.names.slots_of(names, add=True)
        if (short := len(self) - len(self.rows)) > 0:
            more = max(short, len(self.rows) // _SPARE_SHARE, 16)
            self.rows = _extended(self.rows, more, self.blank)
            self.changed = _extended(self.changed, more, False)
            self.alerts = _extended(self.alerts, more, blank_alert_states(1, len(self.rules)))
            self.labels = _extended(self.labels, more, None)
            if len(self.undos) > 1:
                self.undos = _extended(self.undos, more, 0.0)
        self.changed[known : len(self)] = True
        return slots

    def allow_undoing(self) -> None:
        if len(self.undos) < len(self.rows):
            self.undos = _extended(self.undos, len(self.rows) - len(self.undos), 0.0)

    def find(self, units: list[str] | None = None) -> Ints:
        """The slots of those units that are known, or of all."""
        if units is None:
            return np.arange(len(self))
        slots = self.names.slots_of(encoded(units), add=False)
        return slots[slots >= 0]

    def having(self, flags: int) -> Ints:
        return np.flatnonzero(flagged(self.rows[: len(self)], flags))

    def export(self, slots: Ints, structure: str) -> UnitStates:
        rows = self.rows[slots]
        extras: list[dict[str, Any]] = [{} for _ in slots]
        for place in np.flatnonzero(flagged(rows, at.HAS_UNDO_ROW)):
            extras[place]["undo"] = self.undos[slots[place]].tolist()
        if self.label_names:
            for extra, values in zip(extras, self.labels[slots].tolist(), strict=True):
                extra["labels"] = dict(zip(self.label_names, values, strict=True))
        if self.waiting:
            for extra, slot in zip(extras, slots.tolist(), strict=True):
                if slot in self.waiting:
                    extra["waiting"] = [list(entry) for entry in self.waiting[slot]]
        units = self.names.at(slots)
        if self.repeated_hours:
            for extra, unit in zip(extras, units, strict=True):
                if unit in self.repeated_hours:
                    extra["repeated_hour"] = self.repeated_hours[unit]
        return UnitStates(structure, units, rows, self.rules, self.alerts[slots], extras)

    def restore(self, states: UnitStates) -> Ints:
        slots = self.admit(encoded(states.units))
        self.changed[slots], self.peer_groups = False, None
        self.rows[slots], self.alerts[slots] = states.rows, states.alerts_for(self.rules)
        for unit, slot, extra in zip(states.units, slots.tolist(), states.extras, strict=True):
            self.waiting.pop(slot, None)
            if "repeated_hour" in extra:
                self.repeated_hours[unit] = extra["repeated_hour"]
            if "waiting" in extra:
                self.waiting[slot] = [list(entry) for entry in extra["waiting"]]
            if "labels" in extra:
                self.labels[slot] = [extra["labels"].get(name) for name in self.label_names]
            if "undo" in extra:
                self.allow_undoing()
                self.undos[slot] = extra["undo"]
        return slots

    def remove(self, slots: Ints) -> None:
        """The units that stay keep their order, and move down to close the gaps."""
        self.peer_groups = None
        kept = np.delete(np.arange(len(self)), slots)
        for unit in self.names.at(slots):
            self.repeated_hours.pop(unit, None)
        units, self.names = self.names.at(kept), Names()
        self.rows, self.changed = self.rows[kept], self.changed[kept]
        self.alerts, self.labels = self.alerts[kept], self.labels[kept]
        self.undos = self.undos[kept] if len(self.undos) > 1 and len(kept) else self.undos[:1]
        gone = set(slots.tolist())
        self.waiting = {
            int(np.searchsorted(kept, slot)): entries
            for slot, entries in self.waiting.items()
            if slot not in gone
        }
        self.names.slots_of(encoded(units), add=True)

    def refit_rows(self, blank: Floats, kept: int) -> None:
        """Take a new blank row. If it is of another width, rows keep only their first floats."""
        if len(blank) != len(self.blank):
            self.rows, self.undos = (
                np.hstack([old[:, :kept], np.tile(blank[kept:], (len(old), 1))])
                for old in (self.rows, self.undos)
            )
        self.blank = self.rows[len(self) :] = blank
        self.peer_groups = None


def _extended(array: Any, more: int, filling: Any) -> Any:
    longer = np.empty((len(array) + more, *array.shape[1:]), array.dtype)
    longer[: len(array)], longer[len(array) :] = array, filling
    return longer
