"""What carries over when a model is swapped, or units are rebuilt from their history."""

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.engine.fleet_options import FleetOptions
from streamprog.engine.model import CLOCK_DEPENDENCIES, Model
from streamprog.engine.state import layout as at
from streamprog.engine.state.alert_state import ALERT, blank_alert_states
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.store import UnitStore
from streamprog.engine.state.unit_states import UnitStates, flagged
from streamprog.errors import InputError

_VERDICT = [HEADER.verdict_at, HEADER.failed_age]


def why_not_adoptable(
    old: Model, new: Model, options: FleetOptions | None = None, rows: Floats | None = None
) -> str | None:
    """For these units' `rows`, or for any. The gate may differ, since its past verdicts stand."""
    before, after = old.dependencies(), new.dependencies()
    changed = [key for key in before | after if key != "gate" and before.get(key) != after.get(key)]
    changed = [key for key in changed if _matters(key, options, rows)]
    if not changed:
        return None
    key = "family" if "family" in changed else changed[0]
    change = f" from {before.get(key)} to {after.get(key)}"
    return f'the states depend on "{key}", which changes{change if len(change) < 100 else ""}'


def _matters(key: str, options: FleetOptions | None, rows: Floats | None) -> bool:
    """The clock's conventions shape only some units, and none where the fleet overrides them."""
    if key in ("origin", "running_when") and getattr(options, key, None):
        return False
    if rows is None or key not in CLOCK_DEPENDENCIES:
        return True
    shaped = flagged(rows, at.AGE_UNKNOWN if key == "typical_life" else at.STARTED)
    if key == "origin":
        shaped &= np.isinf(rows[:, HEADER.life_start])
    return bool((shaped & ~flagged(rows, at.RETIRED)).any())


def check_gate_can_change(old: Model, new: Model, rows: Floats) -> None:
    if old.layout.width != new.layout.width and old.layout.held_by_gate(rows).any():
        raise InputError(
            "the new model's gate holds another number of readings, and some are held now. "
            "Adopt it once they are settled, or replay the history under it."
        )


def carry_failures(
    store: UnitStore, slots: Ints, before: UnitStates, keep_failures: bool
) -> Floats:
    """Copy earlier failures onto rebuilt units if `keep_failures`; return their old alerts."""
    rows, alerts = store.rows[slots], blank_alert_states(len(slots), len(store.rules))
    former = {unit: place for place, unit in enumerate(before.units)}
    sources = np.array([former.get(unit, -1) for unit in store.names.at(slots)], np.int64)
    places, sources = np.flatnonzero(sources >= 0), sources[sources >= 0]
    alerts[places] = before.alerts_for(store.rules)[sources]
    flags = rows[:, HEADER.flags].astype(np.int64)
    if keep_failures and len(places):
        old = before.rows[sources]
        same_life = old[:, HEADER.life_start] == rows[places, HEADER.life_start]
        stays = same_life & flagged(old, at.FAILED) & ~flagged(rows[places], at.FAILED)
        kept = places[stays]
        # Completing a partial reading would undo the failure.
        flags[kept] = (flags[kept] | at.FAILED) & ~at.PARTIAL
        rows[np.ix_(kept, _VERDICT)] = old[stays][:, _VERDICT]
        was_firing = ~np.isnan(alerts[kept][..., [ALERT.since]])
        store.alerts[slots[kept]] = np.where(was_firing, alerts[kept], store.alerts[slots[kept]])
    rows[:, HEADER.flags] = flags
    store.rows[slots], store.changed[slots] = rows, True
    return alerts
