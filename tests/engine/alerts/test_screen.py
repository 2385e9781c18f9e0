"""Screened checks against checks that all take a RUL table."""

import warnings
from importlib import import_module
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest

from streamprog import Fleet
from streamprog.engine.alerts.alerting import Alerting
from streamprog.engine.alerts.screen import Screen
from streamprog.models.families.bounded import bounds_of
from tests.models.suite import WEARING
from tests.support import in_service

EXAMPLES = {
    f"{family}/{example.name}": example
    for family in WEARING
    for example in import_module(f"tests.models.examples.{family.replace('-', '_')}").EXAMPLES
}
ALLOWANCES = [
    {},
    {"widening": 1.5},
    {"widening": 1.1, "parameter_doubt": 0.15, "background_hazard": 0.01},
    {"origin": "unknown"},
]


def rules_for(life):
    return [
        {"name": "plan", "rul_below": 0.25 * life, "for_readings": 2},
        {"name": "late", "quantile": 0.8, "rul_below": 0.3 * life, "hysteresis": 0.0},
        {"name": "days", "quantile": 0.3, "days_below": 0.4 * life, "hysteresis": 0.2 * life},
        {"name": "risk", "p_fail_above": 0.1, "horizon": 0.1 * life},
    ]


def readings_of(example, units):
    """Two days pass for each unit of age, and one value in twenty is missing."""
    histories, generator = example.simulate(units, seed=3)[0], np.random.default_rng(0)
    values = np.concatenate([history.values for history in histories])
    values[generator.random(values.shape) < 0.05] = np.nan
    return pl.DataFrame(values, list(example.model.inputs), orient="row").with_columns(
        unit=np.repeat([history.unit for history in histories], len(example.ages)),
        time=np.tile(example.ages, units),
        timestamp=np.tile(example.ages, units) * 2 * 86400.0,
    )


def share_settled(model, rules, readings, **options):
    """Checks that each verdict, event and alert state is the same without the screen."""
    judge, settle, runs, counts = Alerting._judge, Screen.settle, [], np.zeros(2)

    def counted(self, now, due, pending, verdicts):
        before = pending.sum()
        settle(self, now, due, pending, verdicts)
        counts[:] += before - pending.sum(), before

    def noted(self, now, due):
        verdicts.append(np.where(due & 1, judge(self, now, due), np.nan))
        return verdicts[-1]

    for screen in (counted, lambda *_: None):
        fleet, verdicts = Fleet(model, rules, **options), []
        with patch.object(Screen, "settle", screen), patch.object(Alerting, "_judge", noted):
            events = fleet.apply(readings).alerts
        runs.append((np.concatenate(verdicts), events, fleet.export().alerts))
    np.testing.assert_equal(*runs)
    assert events
    return counts[0] / counts[1]


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_screen_changes_no_verdict(name):
    example = EXAMPLES[name]
    life, has_bounds = example.ages[-1], bounds_of(example.family) is not None
    readings, shares = readings_of(example, 8 if has_bounds else 2), []
    for keys in ALLOWANCES if has_bounds else [{}]:
        if "background_hazard" in keys:
            keys = keys | {"background_hazard": keys["background_hazard"] / life}
        model = example.model.replace(typical_life=life, **keys)
        # One rule at a time, since a rule near its limit sends them all to the table.
        shares += [share_settled(model, [rule], readings) for rule in rules_for(life)]
    assert (shares[0] > 0.3) if has_bounds else not any(shares)


def test_healthy_units_of_a_fleet_in_service_need_no_table():
    rules = [
        {"name": "defect", "p_fail_above": 0.3, "horizon": 30000.0, "for_readings": 3},
        {"name": "replace", "rul_below": 2000.0},
    ]
    with warnings.catch_warnings(action="ignore"):
        model, readings = in_service.fitted(), in_service.boxes(22)
    readings = readings.with_columns(pl.col("event", "finding").replace("", None)).drop("timestamp")
    assert share_settled(model, rules, readings, labels=["train"]) > 0.9
    wary = [{"name": "old", "p_fail_above": 0.02, "horizon": 30000.0}]
    share_settled(model, wary, readings, labels=["train"])


def test_a_model_with_a_key_that_the_screen_does_not_know_takes_the_table():
    example = next(e for name, e in EXAMPLES.items() if name.startswith("adaptive-drift"))
    rules, readings = rules_for(example.ages[-1])[:1], readings_of(example, 4)
    with patch("streamprog.engine.alerts.screen._UNDERSTOOD", frozenset()):
        assert share_settled(example.model, rules, readings) == 0.0
