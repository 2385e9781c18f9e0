"""Where the parts of a unit's row lie under one model, and the rows of new units."""

import math

import numpy as np

from streamprog.arrays import Bools, Floats, Ints
from streamprog.engine.loop.preprocessor import Preprocessor
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, HEADER, READING
from streamprog.signals.gate import Gate
from streamprog.signals.running import new_features
from streamprog.signals.stage.layout import STATE_AT
from streamprog.signals.tracker import new_track


class RowLayout:
    """`initial_states` are the family's, with the age known and unknown."""

    def __init__(self, preprocessor: Preprocessor, initial_states: tuple[Floats, Floats]) -> None:
        self.usable = len(preprocessor.signals) + len(preprocessor.covariates)
        self.inputs, self.carried = len(preprocessor.inputs), preprocessor.carried
        self.hold_capacity = preprocessor.gate.confirm - 1 if preprocessor.gate else 0
        known, unknown = (self._parts(preprocessor, initial_states, case) for case in (0, 1))
        ends = np.cumsum([len(part) for part in known]).tolist()
        self.far_at, self.kept_at, self.shared_at, self.peer_at, self.tracks_at = ends[1:6]
        self.features_at, self.stage_at, self.family_at, self.gate_at = ends[6:10]
        self.held_at, self.width = ends[10:]
        within_stage = preprocessor.stage.constants[[STATE_AT.baseline, STATE_AT.smoothing]]
        self.baseline_at, self.smoothing_at = (self.stage_at + int(n) for n in within_stage)
        self.attributes = slice(self.kept_at, self.kept_at + len(preprocessor.attributes))
        self.peer_group_at = self.shared_at - 1
        """Only for a model with peers."""
        self.family = slice(self.family_at, self.gate_at)
        self.blanks = np.array([np.concatenate(known), np.concatenate(unknown)])

    def held(self, rows: Floats) -> Ints:
        """How many surprising readings each unit holds."""
        return self.held_by_gate(rows) + ~np.isnan(rows[:, self.far_at + READING.running])

    def held_by_gate(self, rows: Floats) -> Ints:
        count: Ints = (~np.isnan(rows[:, self.held_at :: 1 + self.inputs])).sum(axis=1)
        return count

    def held_for_peers(self, rows: Floats) -> Bools:
        statuses = rows[:, self.peer_at : min(self.peer_at + 1, self.tracks_at)]
        return np.asarray((statuses == at.HELD_FOR_PEERS).any(axis=1))

    def _parts(
        self, preprocessor: Preprocessor, states: tuple[Floats, Floats], unknown: int
    ) -> list[Floats]:
        signals, gate = len(preprocessor.signals), preprocessor.gate or Gate()
        slopes, weights = gate.slopes or [0.0] * signals, gate.weights or [1.0] * signals
        spans = [(gate.gap or 0.0) / weight for weight in weights]
        entry = ENTRY.reading + READING.values + self.inputs + self.carried
        comparison = [0.0, math.inf, 0.0, 0.0] + [math.nan] * (signals + entry)
        return [
            _blank_header(),
            np.full(self.inputs, math.nan),
            np.full(READING.values + self.inputs, math.nan),
            np.full(len(preprocessor.descriptors), math.nan),
            np.zeros(signals if preprocessor.peers else 0),
            np.array(comparison if preprocessor.peers else []),
            np.ravel([new_track(*pair) for pair in zip(slopes, spans, strict=True)]),
            new_features(self.inputs, not unknown) if preprocessor.spans else np.empty(0),
            preprocessor.stage.initial_state(not unknown),
            states[unknown],
            np.array([gate.gap or 0.0] + [0.0] * signals if preprocessor.gate else []),
            np.full(self.hold_capacity * (1 + self.inputs), math.nan),
        ]


def _blank_header() -> Floats:
    header = np.zeros(HEADER.end)
    header[HEADER.life] = 1
    for name in ("clock", "fed_age", "life_start", "recalibrated_at", "verdict_at"):
        header[getattr(HEADER, name)] = -math.inf
    for name in ("origin", "restarted_at", "failed_age", "seen_at", "event_seen_at"):
        header[getattr(HEADER, name)] = math.nan
    return header
