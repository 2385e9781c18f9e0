import json

import numpy as np
import polars as pl
import pytest
from scipy import integrate, stats

import streamprog
from streamprog.engine.fleet_options import Costs
from streamprog.errors import InputError
from streamprog.evaluation.costs import PricedLives
from tests.support.cli import run_cli
from tests.support.fleets import events_after, wiener_fleet

COSTS = {"planned": 1.0, "failure": 20.0}


def test_late_entry_and_censoring_leave_the_cost_of_an_interval_unbiased():
    life, random = stats.weibull_min(2.5), np.random.default_rng(0)
    ends, start = life.rvs(200_000, random), random.uniform(-0.4, 1.2, 200_000)
    seen = (ends > start) & (start > -0.3)
    ends, start = ends[seen], start[seen]
    lives = PricedLives(
        pl.DataFrame(), start, np.minimum(ends, start + 0.3), ends < start + 0.3, 1.5
    )
    wanted = (1 + 19 * life.cdf(0.6)) / integrate.quad(life.sf, 0, 0.6)[0]
    assert lives.outcome(0.6, Costs(**COSTS))["cost_rate"] == pytest.approx(wanted, rel=0.02)


def test_each_policy_costs_what_its_lives_add_up_to():
    rule = {"name": "soon", "quantile": 0.05, "rul_below": 4.0}
    options = {"threshold": 10, "family": "normal-gamma", "folds": 2, "alerts": [rule]}
    result = streamprog.backtest(wiener_fleet(30, 50), costs=COSTS, **options)
    rows = {row["policy"]: row for row in result.costs.to_dicts()}
    assert not result.leads["censored"].any()
    ends, fired = (result.leads[name].fill_null(np.inf).to_numpy() for name in ("end", "age"))

    def cost_rate(stops):
        return np.where(stops < ends, 1, 20).sum() / np.minimum(stops, ends).sum()

    assert rows["run to failure"]["cost_rate"] == pytest.approx(cost_rate(np.inf))
    assert rows["alert soon"]["cost_rate"] == pytest.approx(cost_rate(fired))
    best = min(cost_rate(age) for age in np.linspace(0.1, ends.max(), 20_000))
    assert rows["best fixed interval"]["cost_rate"] == pytest.approx(best, rel=1e-3)
    assert rows["plan"]["cost_rate"] < best
    assert rows["plan"]["saving"] == pytest.approx(1 - rows["plan"]["cost_rate"] / best, abs=1e-3)

    rule["rul_below"] = rows["best alert limit"]["limit"]
    again = streamprog.backtest(wiener_fleet(30, 50), costs=COSTS, **options).costs
    assert again["cost_rate"][2] == pytest.approx(rows["best alert limit"]["cost_rate"], rel=0.01)


def test_no_policy_is_credited_with_a_failure_that_only_its_event_told_of():
    sudden = wiener_fleet(6, 3, seed=1).with_columns(unit="sudden-" + pl.col("unit"))
    sudden = pl.concat([sudden, events_after(sudden, "failed", 0.5)], how="diagonal")
    options = {"threshold": 10, "family": "normal-gamma", "widen": False, "forest": False}
    costs = streamprog.backtest(wiener_fleet(12), test=sudden, costs=COSTS, **options).costs
    assert costs.filter(policy="plan").select("failures", "cost_rate").row(0) == (6, 20 / 2.5)


def test_the_command_prints_the_costs_and_keeps_to_the_life_limit(tmp_path):
    wiener_fleet(10).write_csv(tmp_path / "wear.csv")
    given = [tmp_path / "wear.csv", "--threshold", 10, "--family", "normal-gamma", "--folds", 2]
    priced = [*given, "--planned-cost", 1, "--failure-cost", 20]
    result = run_cli("backtest", *priced, "--life-limit", 2, "--json")
    assert json.loads(result.out)["costs"][0]["cost_rate"] == pytest.approx(1 / 2)
    result = run_cli("backtest", *priced, "--report", tmp_path / "report.html")
    assert "plan: cost_rate" in result.out
    assert "rul_below =" in result.err
    assert "best fixed interval" in (tmp_path / "report.html").read_text().lower()
    assert "--failure-cost" in run_cli("backtest", *given, "--planned-cost", 1).err


def test_lives_that_stop_short_of_their_end_cannot_be_priced():
    with pytest.raises(InputError, match="followed to"):
        streamprog.backtest("a.csv", test="b.csv", truth="c.txt", costs=COSTS)
