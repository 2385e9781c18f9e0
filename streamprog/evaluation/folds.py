"""One fold of a backtest: a whole fit on some units, and predictions for the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.evaluation.baselines import baselines
from streamprog.fitting import holdout
from streamprog.fitting.candidates import candidates
from streamprog.fitting.fit import fit_model
from streamprog.fitting.trainer import Trainer
from streamprog.fitting.warning import STANDARD_RULE
from streamprog.formats.config.spec import Spec
from streamprog.readings.peer_groups import peer_groups

_DEFAULT_FOLDS = 5
_PREDICTIONS_A_LIFE, _FEWEST_A_LIFE, _MOST_PREDICTIONS = 400, 10, 40_000


@dataclass(frozen=True)
class FoldSettings:
    """What every fold has in common."""

    spec: Spec
    rules: Sequence[AlertRule]
    horizon: float
    progress: Callable[[str], None]


@dataclass(frozen=True)
class Fold:
    model: Model
    readings: pl.DataFrame
    """Those of the held-out units."""
    predictions: pl.DataFrame
    """The model's, with the baselines' beside them."""
    errors: Floats
    """The standardised prediction error of every held-out reading that had one."""
    alerts: list[AlertEvent]
    notes: list[str]
    rules: Sequence[AlertRule] = ()


def unit_folds(
    readings: pl.DataFrame,
    folds: int | None,
    group: str | None,
    seed: int,
    peers: str | None = None,
) -> list[list[str]]:
    """The units that each fold holds out. They depend only on the names and the seed."""
    keys = readings.group_by("unit").agg(key=pl.col(group or "unit").drop_nulls().unique())
    for unit, values in keys.filter(pl.col("key").list.len() != 1).sort("unit").head(1).rows():
        raise InputError(
            f'unit "{unit}" has {len(values)} values in the column "{group}". '
            "--group needs a column with one value for each unit."
        )
    keys = keys.with_columns(pl.col("key").list.first()).sort("unit")
    names = holdout.shuffled(keys["key"], seed)
    if len(names) < 2:
        raise InputError(
            f"a backtest needs two {'groups' if group else 'units'} or more: some to fit, and "
            "some to predict. Add more, or name a test set with --test."
        )
    if peers and not group:
        return holdout.deal(names, folds or _DEFAULT_FOLDS, peer_groups(readings, peers))
    parts = holdout.round_robin(names, folds or (len(names) if group else _DEFAULT_FOLDS))
    return [keys.filter(pl.col("key").is_in(part))["unit"].to_list() for part in parts]


def run_fold(
    train: pl.DataFrame, test: pl.DataFrame, settings: FoldSettings, *, last_rows: bool = False
) -> Fold:
    """With `last_rows`, each unit's last reading is sure to be among the predictions."""
    trainer = Trainer(train, settings.progress)
    model, warnings = fit_model(trainer, settings.spec, quick=True)
    settings.progress("predicting")
    share = _MOST_PREDICTIONS // max(test["unit"].n_unique(), train["unit"].n_unique())
    rows = holdout.evenly_spaced(test, int(np.clip(share, _FEWEST_A_LIFE, _PREDICTIONS_A_LIFE)))
    if last_rows:
        scored = pl.Series(holdout.can_be_scored(test, model))
        last = pl.struct("unit", scored=scored).is_last_distinct()
        rows = rows | test.select(last).to_series().to_numpy()
    fleet = Fleet(model, settings.rules or [STANDARD_RULE], horizon=settings.horizon)
    predictions, applied = holdout.predict(fleet, test, rows)
    training = trainer.training(candidates(settings.spec)[0])
    predictions = predictions.hstack(baselines(predictions, training, test, settings.horizon))
    assert applied.errors is not None
    errors = applied.errors[np.isfinite(applied.errors)]
    return Fold(model, test, predictions, errors, applied.alerts, warnings, fleet.rules)
