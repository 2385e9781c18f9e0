"""What a maintainer asks of a backtest. Means over a mostly healthy fleet answer none of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from streamprog.display import number
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.fitting.calibration import PROBABILITIES, QUANTILE_COLUMNS, Outcomes
from streamprog.fitting.failures import count_failures, end_of
from streamprog.fitting.warning import STANDARD_RULE, is_false_alert, is_warning
from streamprog.readings.history import History

_POOR_WARNING, _POOR_RATIO = 0.8, 2.0


def maintainer_figures(
    predictions: pl.DataFrame,
    lives: Sequence[History],
    rules: Sequence[AlertRule],
    events: Sequence[AlertEvent],
    horizon: float,
) -> dict[str, Any]:
    failures, usage = count_failures(lives), sum(end_of(life) - life.ages[0] for life in lives)
    near = predictions.filter(~pl.col("censored") & (pl.col("truth") <= horizon))
    ratio = _expected_for_each_actual(predictions, horizon)
    return {
        "failures": failures,
        "expected_failures": None if ratio is None else ratio * failures,
        "coverage_near_failure": Outcomes.of(near).coverage() if near.height else None,
        "usage": float(usage),
        "warnings": [_warnings(rule, lives, events, horizon, float(usage)) for rule in rules],
    }


def verdict(figures: dict[str, Any]) -> list[str]:
    """The figures in sentences. Those that should stop a deployment begin with "Poor"."""
    failures, expected, lines = figures["failures"], figures["expected_failures"], []
    for found in figures["warnings"]:
        lead = f", with a median lead of {number(found['lead'])}" if found["warned"] else ""
        false = f"{found['false_alerts']:,} false alert(s) in a usage of {number(figures['usage'])}"
        poor = "Poor: " * (found["warned"] < _POOR_WARNING * failures)
        rule = "The standard rule" if found["rule"] == STANDARD_RULE.name else "The rule"
        lines.append(
            f'{poor}{rule} "{found["rule"]}" warned of {found["warned"]:,} of {failures:,} '
            f"failures{lead}, and gave {false}."
        )
    if expected is not None:
        is_far = not failures / _POOR_RATIO <= expected <= failures * _POOR_RATIO
        poor = "Poor: " * (is_far and abs(expected - failures) > 2 * np.sqrt(expected))
        lines.append(
            f"{poor}The model expected {expected:,.1f} failures where there were {failures:,}. "
            f"Near them, its 90 % intervals held {figures['coverage_near_failure']:.0%} of cases."
        )
    return lines


def _warnings(
    rule: AlertRule,
    lives: Sequence[History],
    events: Sequence[AlertEvent],
    horizon: float,
    usage: float,
) -> dict[str, Any]:
    by_life = {(life.unit, life.life): life for life in lives}
    leads: dict[tuple[str, int], float] = {}
    false = 0
    for event in events:
        life = by_life.get((event.unit, event.life))
        if life and event.rule == rule.name and is_warning(event) and event.age is not None:
            lead, failed = end_of(life) - event.age, life.failed_at is not None
            reach = max(rule.rul_below or 0.0, horizon)
            if is_false_alert(lead, reach, found_sound=life.finding == "sound" and not failed):
                false += 1
            elif failed and lead > 0:
                leads[event.unit, event.life] = max(lead, leads.get((event.unit, event.life), 0.0))
    return {
        "rule": rule.name,
        "warned": len(leads),
        "lead": float(np.median([*leads.values()])) if leads else None,
        "false_alerts": false,
        "false_alerts_per_usage": false / usage if usage else None,
    }


def _expected_for_each_actual(predictions: pl.DataFrame, horizon: float) -> float | None:
    """Predicted hazard over the time that each prediction was followed, against the failures in it.

    Unlike a sum of `p_fail`, this is fair to lives that were cut short by a replacement.
    """
    rows = predictions.sort("unit", "life", "age")
    stands_for = pl.col("age").diff(-1).neg().over("unit", "life").fill_null(pl.col("truth"))
    weights = rows.select(stands_for.clip(0.0, horizon)).to_series().to_numpy()
    truth, p_fail = rows["truth"].to_numpy(), rows["p_fail"].to_numpy()
    actual = weights @ (~rows["censored"].to_numpy() & (truth <= horizon))
    chances, quantiles = p_fail.copy(), rows.select(QUANTILE_COLUMNS).to_numpy()
    for row in np.flatnonzero(truth < horizon):
        sooner = quantiles[row] < horizon
        times = np.r_[0.0, quantiles[row, sooner], horizon]
        chances[row] = np.interp(truth[row], times, np.r_[0.0, PROBABILITIES[sooner], p_fail[row]])
    hazards = -np.log1p(-np.minimum(chances, PROBABILITIES[-1]))
    return float(weights @ hazards / actual) if actual else None
