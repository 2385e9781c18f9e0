import io
import json

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamprog
from streamprog import InputError
from tests.support.cli import run_cli
from tests.support.fleets import events_after, until_failure, wiener_fleet

PLAIN = {"family": "adaptive-drift", "time_scale": "linear", "widen": False}


@pytest.mark.parametrize("choices", [{"threshold": 10}, {"run_to_failure": True, **PLAIN}])
def test_altering_the_future_of_held_out_units_changes_no_earlier_prediction(choices):
    fleet, options = wiener_fleet(12, noise=0.1), {"folds": 2, "horizon": 10.0, **choices}
    before = streamprog.backtest(fleet, **options)
    held_out = pl.col("unit").is_in(before.to_dict()["folds"][0]["units"])
    future = held_out & (pl.col("time") > 8)
    altered = fleet.with_columns(pl.col("wear") * (1 + 2 * future)).remove(
        future & (pl.col("time") > 20)
    )
    after = streamprog.backtest(altered, **options)

    def early(result):
        """The model's and the baselines'."""
        return result.rows.filter(held_out, pl.col("time") <= 8).drop("truth", "censored")

    assert early(before).height == 6 * 9
    assert_frame_equal(early(before), early(after), check_exact=True)
    assert before.folds[0].model.version == after.folds[0].model.version
    assert before.folds[1].model.version != after.folds[1].model.version


def test_predictions_are_what_a_fit_on_the_other_units_and_a_replay_give():
    fleet = wiener_fleet()
    result = streamprog.backtest(fleet, threshold=10, horizon=5.0, family="adaptive-drift")
    folds = [fold["units"] for fold in result.to_dict()["folds"]]
    assert sorted(unit for fold in folds for unit in fold) == sorted(set(fleet["unit"]))
    held_out = pl.col("unit").is_in(folds[2])
    model = streamprog.fit(fleet.remove(held_out), threshold=10, family="adaptive-drift")
    replayed = streamprog.replay(fleet.filter(held_out), model=model, horizon=5.0).estimates
    both = result.predictions.join(replayed, on=["unit", "time"])
    assert both.height == result.predictions.filter(fold=3).height
    for name in ("rul_p05", "rul_p50", "rul_capped_mean"):
        assert both[name].to_numpy() == pytest.approx(both[f"{name}_right"].to_numpy(), rel=0.005)


def test_units_that_have_not_failed_are_censored_and_coverage_stays_true():
    fleet = wiener_fleet(200, 20)
    result = streamprog.backtest(fleet, threshold=10, **PLAIN)
    failed = fleet.filter(pl.col("wear") >= 10)["unit"].n_unique()
    assert (result.counts["failed"], result.counts["censored"]) == (failed, 200 - failed)
    assert failed < 100
    assert result.metrics["model"]["coverage"] == pytest.approx(0.9, abs=0.04)
    assert result.metrics["model"]["coverage_of_failed"] < result.metrics["model"]["coverage"]


def test_baselines_agree_with_direct_calculations():
    fleet = until_failure(wiener_fleet(40, 40), 10.0)
    result = streamprog.backtest(fleet, threshold=10, folds=2, **PLAIN)
    seen = fleet.filter(pl.col("time") <= 6, unit="u0")
    slope, intercept = np.polyfit(seen["time"], seen["wear"], 1)
    line = result.scored("straight_line").filter(unit="u0", time=6.0)
    assert line["rul_p50"].item() == pytest.approx((10 - intercept) / slope - 6)
    new = result.scored("age_alone").filter(time=0.0)
    lives = new.filter(fold=2)["truth"].log().mean()
    assert new.filter(fold=1)["rul_p50"].to_numpy() == pytest.approx(np.exp(lives), rel=1e-3)


def test_dates_are_scored_like_the_ages_that_they_stand_for():
    fleet = wiener_fleet()
    dated = fleet.with_columns(time=pl.datetime(2026, 1, 1) + pl.duration(days="time"))
    by_date = streamprog.backtest(dated, threshold=10, time_unit="days", **PLAIN)
    by_age = streamprog.backtest(fleet, threshold=10, **PLAIN)
    assert by_date.metrics["model"]["crps"] == pytest.approx(by_age.metrics["model"]["crps"])
    assert by_date.predictions["time"].dt.year().unique().to_list() == [2026]


def test_groups_are_held_out_whole():
    fleet = wiener_fleet().with_columns(site=pl.col("unit").str.slice(1).cast(pl.Int64) % 3)
    result = streamprog.backtest(fleet, threshold=10, group="site", **PLAIN)
    sites = [{int(unit[1:]) % 3 for unit in fold["units"]} for fold in result.to_dict()["folds"]]
    assert sorted(map(tuple, sites)) == [(0,), (1,), (2,)]


def test_alert_rules_are_scored_by_lead_misses_and_early_alerts(tmp_path):
    wiener_fleet(30, 40).write_csv(tmp_path / "wear.csv")
    config = tmp_path / "consumer.toml"
    config.write_text('[[alerts]]\nname = "median"\nquantile = 0.5\nrul_below = 5.0\n')
    flags = "--threshold 10 --family gig-drift --alert-below 0.001 --alert-below 100 --json"
    result = run_cli("backtest", tmp_path / "wear.csv", "--config", config, *flags.split())
    alerts = {alert["rule"]: alert for alert in json.loads(result.out)["alerts"]}
    assert alerts["median"]["timely"] == 30
    assert alerts["median"]["lead_median"] == pytest.approx(4.5, abs=0.5)
    assert alerts["below 0.001"]["missed"] == alerts["below 100"]["early"] == 30


def test_fixed_split_scores_each_units_last_reading_against_the_truth_file(tmp_path):
    numbered = pl.col("unit").str.slice(1).cast(pl.Int64) + 1
    train, test = wiener_fleet(), wiener_fleet(12, 9, seed=1).with_columns(numbered)
    train.write_csv(tmp_path / "train.csv")
    test.write_csv(tmp_path / "test.csv")
    truth = np.arange(12) + 6.0
    np.savetxt(tmp_path / "truth.txt", truth, fmt="%d")
    files = [
        tmp_path / "train.csv",
        "--test",
        tmp_path / "test.csv",
        "--truth",
        tmp_path / "truth.txt",
    ]
    flags = "--threshold 10 --family gig-drift --horizon 15"
    table = pl.read_csv(io.StringIO(run_cli("backtest", *files, *flags.split()).out))
    model = streamprog.fit(train, threshold=10, family="gig-drift")
    last = streamprog.replay(test, model=model).fleet.estimates(15.0)
    errors = last.sort(pl.col("unit").cast(pl.Int64))["rul_capped_mean"] - np.minimum(truth, 15)
    rmse = table.filter(metric="rmse")["model"].item()
    assert rmse == pytest.approx(np.sqrt((errors**2).mean()), rel=1e-3)


def test_test_set_without_a_truth_file_is_scored_on_its_own_failures():
    result = streamprog.backtest(
        wiener_fleet(), test=wiener_fleet(7, 40, seed=1), threshold=10, **PLAIN
    )
    assert (result.counts["failed"], len(result.folds)) == (7, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 1000}, "no tested life failed"),
        ({"threshold": 10, "folds": 1}, "2 or more"),
        ({"threshold": 10, "truth": "truth.txt"}, "--test"),
        ({"threshold": 10, "test": wiener_fleet(), "folds": 3}, "do not apply"),
        ({"threshold": 10, "group": "shift"}, "one value for each unit"),
        ({"threshold": 10, "where": "unit == u1"}, "two units or more"),
    ],
)
def test_what_cannot_be_backtested_is_refused(options, message):
    fleet = wiener_fleet().with_columns(shift=pl.col("time") % 2)
    with pytest.raises(InputError, match=message):
        streamprog.backtest(fleet, signals="wear", **PLAIN, **options)


@pytest.mark.parametrize("event", ["failed", "serviced"])
def test_an_event_changes_no_prediction_made_before_it(event):
    seen = wiener_fleet(4, 9, seed=1).with_columns(unit="new-" + pl.col("unit"))
    told = pl.concat([seen, events_after(seen, event, 0.5)], how="diagonal")
    options = {"threshold": 10, "forest": False, "service": {"step": -2.0}, **PLAIN}
    truth = pl.DataFrame({"unit": seen["unit"].unique(), "rul": 0.5})
    before, after = (
        streamprog.backtest(wiener_fleet(12), test=test, truth=truth, **options).rows
        for test in (seen, told)
    )
    assert before["time"].max() == 8
    assert_frame_equal(after, before)
