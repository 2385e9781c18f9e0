"""A backtest within a fit: candidates are scored on a bounded sample of the training units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats
from streamprog.engine.fleet import Fleet
from streamprog.fitting import holdout
from streamprog.fitting.calibration import Outcomes
from streamprog.fitting.candidates import describe
from streamprog.fitting.failures import count_failures, end_of, with_crossings
from streamprog.fitting.paths import ChannelPath, reading_interval, sampled
from streamprog.fitting.trainer import FIT_FAILURES, Trainer
from streamprog.fitting.training import Training
from streamprog.formats.config.spec import Spec
from streamprog.readings.history import History
from streamprog.readings.peer_groups import peer_groups

_FOLDS = 4
_FEWEST_UNITS, _FEWEST_FAILURES = 4, 3
_MOST_UNITS = 250
_ROWS_FOR_ONE_CANDIDATE, _ROWS_FOR_MANY = 200_000, 40_000
_UNITS_ALWAYS_KEPT, _FAILURES_ALWAYS_KEPT = 12, 12
_PLENTY_OF_FAILURES = 30
_PREDICTIONS_A_LIFE = 12
_NEGLIGIBLE, _SMALL = 0.02, 0.06
"""Shares of the lowest loss."""


class Untestable(Exception):
    """Why these data cannot support a backtest."""


@dataclass(frozen=True)
class Score:
    """How one candidate did out of sample. Its losses are those after its own widening."""

    spec: Spec
    losses: dict[tuple[str, int], float]
    coverage: float = 0.0
    widening: float = 1.0
    widened_coverage: float = 0.0
    parameters: float = 0.0
    fault: str | None = None
    predictions: pl.DataFrame | None = None
    """Before widening, beside the truth and their `fold`."""

    @property
    def loss(self) -> float:
        return float(np.mean(list(self.losses.values()))) if self.losses else np.inf

    @property
    def complexity(self) -> tuple[bool, bool, float]:
        """Orders ties: first by onset, then by a log transform, then by number of parameters."""
        stage = self.spec.stage
        return bool(self.spec.onset), bool(stage and stage.transform == "log"), self.parameters

    def ties_with(self, best: "Score") -> bool:
        """Whether its loss exceeds the best one's by a negligible margin, or by sampling error."""
        gaps = [loss - best.losses[key] for key, loss in self.losses.items() if key in best.losses]
        standard_error = np.std(gaps) / np.sqrt(len(gaps) - 1) if len(gaps) > 1 else 0.0
        margin = np.clip(standard_error, _NEGLIGIBLE * best.loss, _SMALL * best.loss)
        return bool(self.loss <= best.loss + margin)

    def to_dict(self) -> dict[str, Any]:
        if self.fault:
            return {"candidate": describe(self.spec), "fault": self.fault}
        return {
            "candidate": describe(self.spec),
            "loss": self.loss,
            "coverage": self.coverage,
            "widening": self.widening,
        }


class CrossValidation:
    """Folds by unit, and the truth to score against. Raises Untestable if there is too little."""

    def __init__(self, training: Training, progress: Callable[[str], None], *, many: bool) -> None:
        self._progress = progress
        most_rows = _ROWS_FOR_MANY if many else _ROWS_FOR_ONE_CANDIDATE
        groups = peer_groups(training.readings, training.preprocessor.peers)
        units = _sample(training, most_rows, groups)
        if len(units) < _FEWEST_UNITS:
            raise Untestable(f"it takes {_FEWEST_UNITS} units, and the data have {len(units)}")
        readings = _thinned(holdout.split(training.readings, units)[1], training.spec, most_rows)
        self.stand_in = _stand_in_threshold(training)
        """A lower threshold, used when too few units have reached the real one."""
        chosen = set(units)
        histories = [life for life in training.recorded if life.unit in chosen]
        if levels := self.stand_in or training.spec.threshold:
            histories = with_crossings(histories, training.preprocessor.to_channels(levels))
        self.units, self.failures = len(units), count_failures(histories)
        if self.failures < _FEWEST_FAILURES:
            raise Untestable(
                f"it takes {_FEWEST_FAILURES} failures, and the data have {self.failures}"
            )
        self._lives = holdout.life_table(histories)
        ends = [end_of(life) for life in histories]
        self._ceiling = 3.0 * max(ends)
        life = float(np.median(ends))
        self._floor = float(np.clip(reading_interval(histories), 0.02 * life, 0.1 * life))
        failed = {life.unit for life in histories if life.failed_at is not None}
        # Assigning the failed units first spreads them evenly over the folds.
        held_out = holdout.deal(sorted(units, key=lambda unit: unit not in failed), _FOLDS, groups)
        parts = [holdout.split(readings, names) for names in held_out]
        self._folds = [
            (Trainer(train), test, holdout.evenly_spaced(test, _PREDICTIONS_A_LIFE))
            for train, test in parts
        ]
        self._rows = readings.height

    def score(self, spec: Spec) -> Score:
        self._progress(f"backtesting {describe(spec)}")
        tried = spec.replace(threshold=self.stand_in or None)

        def predict(fold: tuple[Trainer, pl.DataFrame, Bools]) -> tuple[pl.DataFrame, int]:
            trainer, test, rows = fold
            model, record = trainer.fit(tried, quick=True)
            return holdout.predict(Fleet(model), test, rows)[0], record["free_parameters"]

        try:
            predictions, sizes = zip(
                *holdout.run_each(predict, self._folds, self._rows), strict=True
            )
        except FIT_FAILURES as error:
            return Score(spec, {}, fault=str(error))
        numbered = (one.with_columns(fold=fold) for fold, one in enumerate(predictions))
        scored = holdout.with_truth(pl.concat(numbered), self._lives)
        score = score_of(spec, scored, self._log_rul, max(sizes))
        return score if self.stand_in else replace(score, predictions=scored)

    def _log_rul(self, ruls: Floats) -> Floats:
        """Logs make an error count in proportion to the life left, down to about one reading."""
        return np.log(np.minimum(ruls, self._ceiling) + self._floor)


def score_of(
    spec: Spec, scored: pl.DataFrame, scale: Callable[[Floats], Floats], parameters: int
) -> Score:
    """From predictions beside the truth, with errors measured on `scale`."""
    if scored["censored"].all():
        return Score(spec, {}, fault="it gave no estimate before any failure.")
    outcomes = Outcomes.of(scored)
    widening = outcomes.widening(scale) if spec.widen else 1.0
    widened = outcomes.widened(widening)
    lives = scored.select("unit", "life").unique().sort("unit", "life").rows()
    losses = dict(zip(lives, widened.crps(scale).tolist(), strict=True))
    return Score(spec, losses, outcomes.coverage(), widening, widened.coverage(), parameters)


def _sample(training: Training, most_rows: int, groups: dict[str, str]) -> list[str]:
    """Random units within the limits, topped up with failures if those are rare."""
    units = holdout.shuffled((life.unit for life in training.recorded), training.spec.seed)
    rows_a_unit = training.readings.height / len(units)
    count = max(min(_MOST_UNITS, int(most_rows / rows_a_unit)), _UNITS_ALWAYS_KEPT)
    failed = {life.unit for life in training.recorded if life.failed_at is not None}
    failures = [unit for unit in units if unit in failed][:_FAILURES_ALWAYS_KEPT]
    if not groups:
        return list(dict.fromkeys([*units[:count], *failures]))
    # Without its peers, a unit would be judged otherwise than in service.
    shuffled = list(dict.fromkeys(groups[unit] for unit in [*failures[:_FOLDS], *units]))
    kept = set(shuffled[: max(count * len(shuffled) // len(units), _FOLDS)])
    return [unit for unit in units if groups[unit] in kept]


def _thinned(readings: pl.DataFrame, spec: Spec, most_rows: int) -> pl.DataFrame:
    """Fewer readings of very long lives, unless some part of the model counts readings."""
    stage = spec.stage
    counts = spec.onset or (stage and (stage.bin or stage.baseline or stage.smoothing > 1))
    if readings.height <= 2 * most_rows or counts:
        return readings
    keep = pl.Series(holdout.evenly_spaced(readings, most_rows // _UNITS_ALWAYS_KEPT))
    if "event" in readings.columns:
        keep |= readings["event"].is_not_null()
    return readings.filter(keep)


def _stand_in_threshold(training: Training) -> tuple[float, ...]:
    """Lower thresholds, all the same share of the way, that half of the lives have reached."""
    lives = training.histories
    enough = min(max(2 * _FEWEST_FAILURES, len(lives) // 3), _PLENTY_OF_FAILURES, len(lives) - 1)
    if not training.spec.threshold or count_failures(training.recorded):
        return ()
    starts, limits = np.array(training.typical_level), np.array(training.threshold.levels)
    if count_failures(lives) >= enough or not (limits > starts).all():
        return ()
    sample = sampled(lives)
    late = np.array([[_late_level(life, k) for k in range(len(limits))] for life in sample])
    shares = np.sort(((late - starts) / (limits - starts)).max(axis=1))
    share = 0.99 * shares[-max(enough, len(sample) // 2)]
    if not 0.0 < share < 1.0:
        return ()
    return tuple(training.preprocessor.to_user(starts + share * (limits - starts)).tolist())


def _late_level(life: History, channel: int) -> float:
    """A level that the life has surely passed. Its highest reading may be only noise."""
    levels = ChannelPath.of(life, channel).levels
    return float(np.median(levels[3 * len(levels) // 4 :])) if levels.size else -np.inf
