"""Sets the compiled loop up for a preprocessor and a family, and runs it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.compiled import Step, address_of
from streamprog.engine.loop.loop import run_entries
from streamprog.engine.loop.preprocessor import Preprocessor
from streamprog.engine.loop.row_layout import RowLayout
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, READING
from streamprog.engine.state.store import UnitStore
from streamprog.readings.frame import MAX_MAGNITUDE, SECONDS_IN

_NOTHING = np.empty((0, 0))
_MOST_LIVES_AT_ONCE = 256
_SNAPSHOT_FLOATS = 2**20
_ABOUT_A_UNIT = {
    "fresh_starts": (
        "afresh_slot",
        "had a value or a time that later readings refuted, so its life is learnt afresh.",
    ),
    "absurd_events": (
        "absurd_slot",
        "has an event with an absurd time. It counts only if a later reading or event confirms it.",
    ),
    "sound_again": (
        "sound_slot",
        'counts as failed, and reads sound again. If it has not failed, send the event "cleared". '
        'The gate, or "confirm_failure" in the model, keeps one wild reading from doing this.',
    ),
}


class Sink(NamedTuple):
    """Where channels end up: a family, or the recorder of histories."""

    update: Step
    crossed: Step | None
    service: Step
    constants: Floats
    initial_states: tuple[Floats, Floats]
    """With the age known, and unknown."""
    service_steps: Sequence[float] = ()


class LoopOutput(NamedTuple):
    """What a run of entries did."""

    ended: Floats
    """The rows of finished lives, each followed by its entry's index."""
    snapshots: Floats
    notes: Floats
    """Each entry's outcome, prediction error, and whether it was late."""


class UpdateLoop:
    """The loop's plan and constants. It counts as it runs, so one serves one UnitStore."""

    def __init__(
        self, preprocessor: Preprocessor, sink: Sink, oldest_fitted_age: float = math.inf
    ) -> None:
        self.layout = layout = RowLayout(preprocessor, sink.initial_states)
        stage = preprocessor.stage
        self.peer_rules = stage.document.peer_rules
        self.constants = np.concatenate([layout.blanks.ravel(), stage.constants, sink.constants])
        self.plans = np.zeros(1, at.PLAN)
        self.plan = plan = self.plans[0]
        for name in ("usable", "inputs", "hold_capacity", "carried", *at.OFFSETS):
            plan[name] = getattr(layout, name)
        steps = (stage.normalise, stage.reduce, sink.update, sink.crossed, sink.service)
        for name, step in zip(at.STEPS, steps, strict=True):
            plan[name] = address_of(step) if step else 0
        plan["stage_constants_at"] = layout.blanks.size
        plan["family_constants_at"] = layout.blanks.size + len(stage.constants)
        plan["signals"] = len(preprocessor.signals)
        plan["outputs"] = len(preprocessor.channels) + len(preprocessor.covariates)
        plan["origin"] = at.ORIGINS.index(preprocessor.origin)
        plan["confirm_failure"] = preprocessor.confirm_failure
        plan["seconds_in_unit"] = SECONDS_IN[preprocessor.time_unit]
        plan["oldest_fitted_age"] = oldest_fitted_age
        plan["signs"] = plan["weights"] = 1.0
        plan["signs"][: len(preprocessor.signs)] = preprocessor.signs
        plan["service_steps"][: len(sink.service_steps)] = sink.service_steps
        plan["spans"][: len(preprocessor.spans)] = preprocessor.spans
        if gate := preprocessor.gate:
            plan["gate_limit"] = gate.limit
            plan["weights"][: len(gate.weights)] = gate.weights
            variances = [math.inf if scale is None else scale**2 for scale in gate.scales]
            plan["least_variances"][: len(variances)] = variances

    @property
    def counts(self) -> dict[str, int]:
        return {name: int(self.plan[name]) for name in at.COUNTS}

    @counts.setter
    def counts(self, counts: dict[str, int]) -> None:
        for name in at.COUNTS:
            self.plan[name] = counts[name]

    def chunks(self, count: int) -> Iterator[slice]:
        """Slices short enough for their entries and snapshots to stay in the cache."""
        size = min(max(_SNAPSHOT_FLOATS // self.layout.width, 256), 16384)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def run(self, store: UnitStore, slots: Ints, entries: Floats, *, traced: bool) -> LoopOutput:
        plan, count, width = self.plan, len(slots), self.layout.width
        values = entries[:, ENTRY.reading + READING.values :][:, : self.layout.inputs]
        if values.shape[1] > 1 and not (np.abs(values) <= MAX_MAGNITUDE).all():
            store.allow_undoing()
        snapshots = np.empty((count, width)) if traced else _NOTHING
        notes = np.empty((count, 3)) if traced else _NOTHING
        plan["entry"] = plan["snapshots"] = 0
        units = (store.rows, store.undos, store.changed)
        ended: list[Floats] = []
        while not ended or plan["entry"] < count:
            plan["lives_ended"] = 0
            lives = np.empty((min(count, _MOST_LIVES_AT_ONCE) + 2, width + 1))
            run_entries(*units, slots, entries, self.plans, self.constants, lives, snapshots, notes)
            ended.append(lives[: plan["lives_ended"]])
        return LoopOutput(np.concatenate(ended), snapshots[: plan["snapshots"]], notes)

    def take_warnings(self, store: UnitStore) -> list[str]:
        """The warnings since the last call."""
        plan, warnings = self.plan, []
        if count := plan["doubted_ages"]:
            (unit,) = store.names.at(np.array([plan["noticed_slot"]]))
            warnings.append(
                f"unit {unit!r}{f' (and {count - 1} more)' if count > 1 else ''} has the age "
                f"{plan['noticed_age']:.6g}, far outside the fitted range, which ends at "
                f"{plan['oldest_fitted_age']:.6g}. If its clock is an odometer, send an "
                '"installed" event, or set origin to "first-reading" or "unknown".'
            )
        if count := plan["wrong_clocks"]:
            warnings.append(
                f"{count} readings or events were skipped: a unit's clock is a number or a "
                "timestamp, and they had only the other. Give them all the same kind of time."
            )
        if count := plan["unseen_regimes"]:
            warnings.append(
                f"{count} readings came from an operating regime that the fit never saw, and "
                "were skipped. If it is here to stay, fit again on data that include it."
            )
        for notice, (slot, text) in _ABOUT_A_UNIT.items():
            if count := plan[notice]:
                (unit,) = store.names.at(np.array([plan[slot]]))
                warnings.append(
                    f"unit {unit!r}{f' (and {count - 1} more)' * int(count > 1)} {text}"
                )
                plan[notice] = 0
        plan["doubted_ages"] = plan["wrong_clocks"] = plan["unseen_regimes"] = 0
        return warnings
