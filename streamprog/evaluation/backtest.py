"""Backtests: fit without some units, stream those through the real engine, and score the result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.engine.fleet_options import Costs, FleetOptions
from streamprog.errors import InputError
from streamprog.evaluation.alert_metrics import alert_leads
from streamprog.evaluation.costs import PricedLives, policy_costs
from streamprog.evaluation.folds import Fold, FoldSettings, run_fold, unit_folds
from streamprog.evaluation.metrics import ErrorScale
from streamprog.evaluation.result import BacktestResult
from streamprog.fitting import holdout
from streamprog.fitting.candidates import candidates, with_signals
from streamprog.fitting.failures import count_failures
from streamprog.fitting.fit import fit_model, read_for
from streamprog.fitting.paths import reading_interval
from streamprog.fitting.rare_onsets import could_be_mostly_healthy
from streamprog.fitting.trainer import Trainer
from streamprog.fitting.training import Training
from streamprog.formats.atomic import write_atomically
from streamprog.formats.config.config import load_config
from streamprog.formats.config.spec import AUTO, Spec, make_spec
from streamprog.formats.tables import read_truth
from streamprog.notebook.progress import reporting
from streamprog.validation import validated


class Backtest(BacktestResult):
    """Start with `table()`. `metrics`, `alerts` and `predictions` hold the details.

    >>> import numpy as np, streamprog
    >>> random = np.random.default_rng(0)
    >>> wear = random.normal(random.normal(1, 0.1, (12, 1)), 0.2, (12, 15)).cumsum(axis=1)
    >>> units, times = np.indices(wear.shape).reshape(2, -1)
    >>> data = {"unit": units, "time": times + 1, "wear": wear.ravel()}
    >>> result = streamprog.backtest(data, folds=2, threshold=10, family="gig-drift", widen=False)
    >>> result.table().columns
    ['metric', 'model', 'low', 'high', 'age_alone', 'straight_line']
    """

    def save_report(self, path: str | Path) -> None:
        """Write one HTML page that needs no other file and no network.

        >>> result.save_report("report.html")
        """
        from streamprog.evaluation.report.page import render

        page = render(self)
        with write_atomically(path) as file:
            file.write(page.encode())


def backtest(
    data: Any,
    *,
    spec: Spec | Mapping[str, Any] | str | Path | None = None,
    folds: int | None = None,
    group: str | None = None,
    test: Any = None,
    truth: Any = None,
    config: str | Path | None = None,
    alerts: Sequence[AlertRule | Mapping[str, Any]] = (),
    early: float | None = None,
    costs: Costs | Mapping[str, float] | None = None,
    life_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    **choices: Any,
) -> Backtest:
    """Score the fit that `streamprog.fit(data, spec=spec, **choices)` would make.

    Units are split into `folds`, keeping together those that share a `group` column. With `test`,
    the model is fitted on all of `data` instead, and `truth` may give each test unit's RUL at its
    last reading. The rules in `alerts` and in the consumer `config` are scored too; an alert with
    a lead above `early` counts as too early. With `costs`, each way of replacing units is priced.

    >>> import numpy as np, streamprog
    >>> random = np.random.default_rng(0)
    >>> wear = random.normal(random.normal(1, 0.1, (12, 1)), 0.2, (12, 15)).cumsum(axis=1)
    >>> units, times = np.indices(wear.shape).reshape(2, -1)
    >>> data = {"unit": units, "time": times + 1, "wear": wear.ravel()}
    >>> result = streamprog.backtest(data, folds=2, threshold=10, family="gig-drift", widen=False)
    >>> result.metrics["model"]["log_error"] < 0.2
    True
    """
    _check_arguments(folds, group, test, truth, early)
    rules = [validated(AlertRule, rule, "alert rule") for rule in alerts]
    chosen, clock_unit = make_spec(spec), None
    if config is not None:
        consumer = load_config(config)
        rules, clock_unit = [*consumer.alerts, *rules], consumer.http.clock_unit
        shared = {key: getattr(consumer, key) for key in ("horizon", "origin", "running_when")}
        chosen = chosen.replace(**shared, where=consumer.where or None)
        costs = consumer.costs if costs is None and truth is None else costs
        life_limit = consumer.life_limit if life_limit is None and costs else life_limit
    policy = validated(FleetOptions, {"costs": costs, "life_limit": life_limit})
    if policy.life_limit and not policy.costs:
        raise InputError(
            "a life limit counts only in costs. Add --planned-cost and --failure-cost."
        )
    if policy.costs and truth is not None:
        raise InputError("costs need lives that were followed to their ends. Drop --truth.")
    chosen = make_spec(chosen, **choices)
    table = read_for(chosen, data, labels=[group] if group else [])
    chosen = with_signals(chosen, table.readings)
    everything = Training(table.readings, candidates(chosen)[0])
    with reporting("backtesting", progress) as step:
        settings = FoldSettings(
            chosen, rules, _horizon(table.readings, everything, chosen, step), step
        )
        notes = list(table.notes)
        if test is None:
            _require_failures(count_failures(everything.histories))
            results = _cross_validate(table.readings, settings, folds, group)
            lives = holdout.life_table(everything.histories)
        else:
            tested = read_for(chosen, test)
            notes += tested.notes
            results = [
                run_fold(table.readings, tested.readings, settings, last_rows=truth is not None)
            ]
            lives = _test_lives(everything, results[0], truth)
    scored = _scored(results, lives, everything, settings, notes, early, truth is not None)
    if policy.costs:
        step("pricing")
        held_out = everything.histories if test is None else everything.lives_in(tested.readings)
        priced = PricedLives.of(held_out, policy.life_limit)
        scored = replace(scored, policies=policy_costs(results, priced, scored.leads, policy.costs))
    on_calendar = not table.readings["time"].count()
    unit = everything.preprocessor.time_unit if on_calendar else clock_unit or table.clock_unit
    return replace(scored, clock_unit=unit)


def _horizon(
    readings: pl.DataFrame, everything: Training, spec: Spec, step: Callable[[str], None]
) -> float:
    """That of a fit to all the data. Only a fit can say how long a rare defect takes to grow."""
    may_have_onset = spec.onset or (spec.family == AUTO and spec.onset is None)
    if spec.horizon or not (may_have_onset and could_be_mostly_healthy(everything.histories)):
        return spec.horizon or everything.horizon()
    trainer = Trainer(readings, lambda text: step(f"choosing the horizon: {text}"))
    return fit_model(trainer, spec, quick=True)[0].horizon or everything.horizon()


def _check_arguments(
    folds: int | None, group: str | None, test: Any, truth: Any, early: float | None
) -> None:
    if truth is not None and test is None:
        raise InputError("--truth describes the units of a test set. Name that set with --test.")
    if test is not None and (folds is not None or group):
        raise InputError("--test fixes the split, so --folds and --group do not apply. Drop them.")
    if folds is not None and not (isinstance(folds, int) and folds >= 2):
        raise InputError(f"--folds must be a whole number, 2 or more; got {folds!r}.")
    if early is not None and not early > 0:
        raise InputError(f"--early is a lead time, so it must be above 0; got {early!r}.")


def _require_failures(count: int) -> None:
    if not count:
        raise InputError(
            "no tested life failed, so there is no true RUL to score against. Give a --threshold "
            "that some units reach, `failed` events, --run-to-failure, or --test with --truth."
        )


def _cross_validate(
    readings: pl.DataFrame, settings: FoldSettings, folds: int | None, group: str | None
) -> list[Fold]:
    peers = settings.spec.stage.peers if settings.spec.stage else None
    held_out = unit_folds(readings, folds, group, settings.spec.seed, peers)

    def run(number: int) -> Fold:
        place = f"fold {number + 1} of {len(held_out)}"
        within = replace(settings, progress=lambda step: settings.progress(f"{place}: {step}"))
        try:
            return run_fold(*holdout.split(readings, held_out[number]), within)
        except InputError as error:
            raise InputError(
                f"{place}, fitted without {len(held_out[number])} of the units: {error}"
            ) from None

    return holdout.run_each(run, range(len(held_out)), readings.height)


def _test_lives(everything: Training, fold: Fold, truth: Any) -> pl.DataFrame:
    if truth is None:
        return holdout.life_table(everything.lives_in(fold.readings))
    ruls = read_truth(truth, fold.readings["unit"].unique(maintain_order=True).to_list())
    last = fold.predictions.unique("unit", keep="last", maintain_order=True)
    left = pl.col("unit").replace_strict(ruls, default=None, return_dtype=pl.Float64)
    return last.select("unit", "life", end=pl.col("age") + left, censored=False).drop_nulls()


def _scored(
    folds: list[Fold],
    lives: pl.DataFrame,
    everything: Training,
    settings: FoldSettings,
    notes: list[str],
    early: float | None,
    last_only: bool,
) -> Backtest:
    numbered = [fold.predictions.with_columns(fold=n + 1) for n, fold in enumerate(folds)]
    predictions = holdout.with_truth(pl.concat(numbered), lives)
    _require_failures(predictions.filter(~pl.col("censored")).height)
    events = [event for fold in folds for event in fold.alerts]
    interval, longest = reading_interval(everything.histories), max(lives["end"].to_list())
    return Backtest(
        spec=settings.spec,
        folds=folds,
        rows=predictions,
        last_only=last_only,
        leads=alert_leads(settings.rules, events, lives, early, followed_to_the_end=not last_only),
        error_scale=ErrorScale(settings.horizon, interval, 3 * longest),
        training=everything,
        notes=[*notes, *dict.fromkeys(note for fold in folds for note in fold.notes)],
    )
