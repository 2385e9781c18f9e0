"""The backtest within a fit of a mostly healthy fleet, which scores defects alone.

Decisions are made after an onset. Healthy lives would swamp those few, and reward any model that
says "not soon". The preprocessing and the detector rest on all the lives, and are not refitted.
"""

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.fitting import holdout
from streamprog.fitting.calibration import PROBABILITIES, QUANTILE_COLUMNS
from streamprog.fitting.candidates import describe
from streamprog.fitting.cross_validation import Score, Untestable, score_of
from streamprog.fitting.failures import count_failures, end_of
from streamprog.fitting.paths import reading_interval
from streamprog.fitting.trainer import FIT_FAILURES, Trainer
from streamprog.formats.config.spec import Spec
from streamprog.models.family import Family
from streamprog.models.rul.rul import Allowances, summarise
from streamprog.readings.history import History

_FOLDS, _FEWEST_FAILURES, _MOST_DEFECTS = 6, 3, 200
_PREDICTIONS_A_LIFE = 12


class DefectValidation:
    """As `CrossValidation`, over the second stages that `spec` finds."""

    stand_in = ()

    def __init__(self, trainer: Trainer, spec: Spec) -> None:
        stages = trainer.stages(spec)
        assert stages is not None
        self._trainer, self._confirming = trainer, stages.rules.readings
        self._defects = sorted(stages.second, key=lambda life: life.failed_at is None)[
            :_MOST_DEFECTS
        ]
        units = list(dict.fromkeys(life.unit for life in self._defects))
        self.units, self.failures = len(units), count_failures(self._defects)
        if self.failures < _FEWEST_FAILURES:
            raise Untestable(
                f"it takes {_FEWEST_FAILURES} failures after an onset, and the data have "
                f"{self.failures}"
            )
        self._folds = holdout.round_robin(units, _FOLDS)
        self._ceiling = 3.0 * max(map(end_of, self._defects))
        self._floor = reading_interval(self._defects)

    def score(self, spec: Spec) -> Score:
        self._trainer.progress(f"backtesting {describe(spec)}")
        predictions = []
        try:
            for units in self._folds:
                model, record = self._trainer.fit(spec, quick=True, without=units)
                assert model.family.inner is not None
                allowances = Allowances(doubt=model.document.parameter_doubt or 0.0)
                predictions += [
                    self._predictions(model.family.inner, allowances, life)
                    for life in self._defects
                    if life.unit in units
                ]
        except FIT_FAILURES as error:
            return Score(spec, {}, fault=str(error))
        scored = holdout.with_truth(pl.concat(predictions), holdout.life_table(self._defects))
        return score_of(spec, scored, self._log_rul, record["free_parameters"])

    def _predictions(self, family: Family, allowances: Allowances, life: History) -> pl.DataFrame:
        state, states = family.initial_state("known age" if life.age_known else "unknown age"), []
        for age, values in zip(life.ages.tolist(), life.values, strict=True):
            family.kernels.update(state, family.constants, age, values.copy())
            states.append(state.copy())
        first = min(self._confirming, len(states) - 1)
        places = np.unique(
            np.linspace(first, len(states) - 1, _PREDICTIONS_A_LIFE).round().astype(int)
        )
        found = summarise(family, np.array(states)[places], PROBABILITIES, [], widening=allowances)
        return pl.DataFrame(found.quantiles, QUANTILE_COLUMNS, orient="row").with_columns(
            unit=pl.lit(life.unit), life=pl.lit(life.life), age=life.ages[places]
        )

    def _log_rul(self, ruls: Floats) -> Floats:
        return np.log(np.minimum(ruls, self._ceiling) + self._floor)
