"""The automatic fit of a fleet in which nearly every unit is healthy."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import streamprog
from benchmarks.axle_boxes import scored
from streamprog.evaluation.inspection import inspect_table
from streamprog.fitting.rare_onsets import is_mostly_healthy
from streamprog.formats.tables import read_table
from streamprog.readings.history import History
from tests.support.in_service import SMALL, boxes, fitted

pytestmark = [
    pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning"),
    pytest.mark.xdist_group("in service"),
]


def test_the_fit_finds_the_signal_the_onset_and_a_risk_for_every_box():
    model = fitted()
    assert model.signals == ("vibration",)
    assert model.document.stage["transform"] == "log"
    assert "temperature (dropped)" in model.summary()
    result = scored(model, 22, replace(SMALL, trains=24))
    assert result["warned"] >= 0.85 * result["failed"] > 4
    assert result["false_alerts"] == 0
    assert 0.5 < result["expected"] / result["true"] < 2.0
    assert result["smallest_p_fail"] > 1e-4


def test_widening_leaves_the_risk_of_a_healthy_unit_alone():
    plain, wide = (
        streamprog.replay(boxes(22), fitted().replace(widening=widening)).estimates
        for widening in (1.0, 3.0)
    )
    healthy = plain["status"] == "healthy"
    assert plain.filter(healthy)["p_fail"].equals(wide.filter(healthy)["p_fail"])
    assert not plain["rul_p05"].equals(wide["rul_p05"])


def test_inspect_ranks_by_the_warning_that_a_signal_gives():
    facts, ranking = inspect_table(read_table(boxes(21)))
    assert facts["mostly_healthy"]
    assert ranking["signal"][0] == "vibration"
    assert (
        ranking.filter(pl.col("signal") == "ambient")["warned"].item() < 0.5 * ranking["warned"][0]
    )


def two_signals(seed, failures, sudden=0):
    """Defects show in `a` or in `b`, by turns. `c` is noise, and `sudden` failures show nowhere."""
    draw, frames = np.random.default_rng(seed), []
    for unit in range(90):
        values, ages = draw.normal(0, 0.1, (150, 3)) + draw.normal(0, 0.3, 3), np.arange(150.0)
        events = [None] * 150
        if unit < failures + sudden:
            length = draw.integers(15, 40)
            growth = np.clip((ages - 149 + length) / length, 0, 1) * draw.normal(2.0, 0.2)
            values[:, unit % 2] += growth * (unit < failures) * (1, -1)[unit % 2]
            events[-1] = "failed"
        columns = dict(zip("abc", values.T, strict=True))
        frames.append(
            pl.DataFrame(
                {"unit": f"u{unit}", "time": ages, "event": pl.Series(events, dtype=str), **columns}
            )
        )
    return pl.concat(frames)


def test_signals_that_show_different_defects_are_both_kept():
    model = streamprog.fit(two_signals(0, 16, sudden=3))
    assert sorted(model.signals) == ["a", "b"]
    assert model.document.fit["diagnostics"]["onset_counts"]["unannounced"] == 3
    run = streamprog.replay(two_signals(1, 16), model, horizon=20.0).estimates
    late = run.filter(pl.col("time") == 145)
    defective = late["unit"].str.slice(1).cast(int) < 16
    assert late.filter(defective)["p_fail"].min() > 0.5
    assert late.filter(~defective)["p_fail"].max() < 0.1
    # Three failures in this much usage gave no warning, and the next may not either.
    assert run["p_fail"].min() >= 20.0 * 3 / (90 * 149)


def test_with_four_failures_the_fit_says_that_it_cannot_tell_its_coverage():
    model = streamprog.fit(
        two_signals(2, 8).filter(pl.col("unit").str.slice(1).cast(int) % 2 == 0), signals="a"
    )
    assert model.document.fit["calibration"]["cannot_tell"]
    assert "with only 4 failures, a backtest cannot tell" in model.summary()


def test_a_named_family_without_an_onset_draws_a_warning():
    with pytest.warns(streamprog.StreamprogWarning, match="most lives in these data stay healthy"):
        streamprog.fit(
            two_signals(0, 16),
            signals="a",
            family="adaptive-drift",
            time_scale="linear",
            widen=False,
        )


def test_a_young_fleet_that_wears_is_not_mostly_healthy():
    draw, lives = np.random.default_rng(0), []
    for unit in range(200):
        ages, life = np.arange(1.0, draw.integers(5, 110)), draw.normal(100, 10)
        ages = ages[ages <= life]
        wear = (ages / life) ** 3 + draw.normal(0, 0.01, len(ages))
        failed_at = life if ages[-1] > life - 1 else None
        lives.append(History(str(unit), ages, wear[:, None], failed_at))
    assert 5 < sum(life.failed_at is not None for life in lives) < 60
    assert not is_mostly_healthy(lives)


def test_a_backtest_shows_a_model_that_misses_failures_as_poor():
    data = two_signals(0, 16)
    good = streamprog.backtest(data, folds=2, horizon=20.0, signals=["a", "b"])
    assert good.maintenance["warnings"][0]["warned"] >= 15
    assert good.maintenance["warnings"][0]["false_alerts"] == 0
    assert 0.5 < good.maintenance["expected_failures"] / 16 < 2
    assert not any(line.startswith("Poor") for line in good.verdict())
    half_blind = streamprog.backtest(data, folds=2, horizon=20.0, signals="a")
    assert half_blind.maintenance["warnings"][0]["warned"] == 8
    assert half_blind.verdict()[0].startswith("Poor")


def test_a_backtest_looks_as_far_ahead_as_the_fit_does_where_defects_are_rare():
    data, choices = two_signals(0, 16), {"signals": "a", "time_scale": "linear"}
    result = streamprog.backtest(data, folds=2, **choices)
    assert result.to_dict()["horizon"] == streamprog.fit(data, **choices).horizon <= 50


def test_a_plan_pulls_no_healthy_box_for_a_risk_that_a_new_one_would_share():
    costs = {"planned": 1.0, "failure": 1000.0}
    fleet = streamprog.replay(boxes(21), fitted(), last=True, life_limit=2e6, costs=costs).fleet
    work = fleet.plan().join(fleet.estimates(), "unit")
    assert set(work.filter(pl.col("status") == "healthy")["reason"]) == {"life limit"}
    assert set(work.filter(pl.col("status") == "degrading")["reason"]) == {"cost"}
