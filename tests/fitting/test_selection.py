import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog import InputError
from streamprog.fitting import holdout
from streamprog.formats.config.spec import make_spec
from streamprog.models.registry import AUTOMATIC, family_named
from tests.support.fleets import until_failure, wiener_fleet

pytestmark = pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")


def accelerating(units=24, seed=0):
    return wiener_fleet(units, 40, curve=lambda t: np.expm1(0.1 * t), noise=0.05, seed=seed)


def held_out_coverage(model, fleet):
    """By plain counting, on units that ran to failure."""
    estimates = streamprog.Fleet(model).apply(fleet, estimates=True).estimates
    left = pl.col("time").max().over("unit") - 0.5 - pl.col("time")
    inside = estimates.select("unit", left=left, hit=left.is_between("rul_p05", "rul_p95"))
    return inside.filter(pl.col("left") > 2).group_by("unit").mean()["hit"].mean()


def test_auto_tries_every_family_that_suits_and_says_why_it_chose():
    model = streamprog.fit(accelerating(), threshold=10)
    selection = model.document.fit["selection"]
    losses = {entry["candidate"]: entry["loss"] for entry in selection["candidates"]}
    kinds = map(family_named, AUTOMATIC)
    suitable = {kind.name for kind in kinds if not (kind.covariates or kind.models_services)}
    assert {name.split()[0] for name in losses} == suitable
    assert model.parameters["time_scale"] == "exp"
    assert losses[f"{model.document.family} (exp)"] < 0.5 * losses["gig-drift"]
    assert f"{model.document.family} (exp)" in selection["reason"]


def test_chosen_spec_repeats_the_model_without_choosing_again():
    model = streamprog.fit(accelerating(), threshold=10)
    again = streamprog.fit(accelerating(), spec=make_spec(model.document.fit["chosen"]))
    assert "selection" not in again.document.fit
    assert again.replace(fit=None).version == model.replace(fit=None).version


def test_auto_finds_a_healthy_stage_unless_told_that_there_is_none():
    onsets = {f"u{n}": age for n, age in enumerate(np.geomspace(20, 140, 16))}
    worn_for = (pl.col("time") - pl.col("unit").replace_strict(onsets)).clip(0)
    flat = wiener_fleet(16, 180, drift=0.0, diffusion=0.0, noise=0.1)
    fleet = until_failure(flat.with_columns(pl.col("wear") + 0.4 * worn_for), 10.0)
    assert streamprog.fit(fleet, threshold=10).document.onset
    assert streamprog.fit(fleet, threshold=10, onset=False).document.onset is None


def test_named_covariate_is_used():
    load = np.random.default_rng(0).normal(0.0, 1.0, 600)
    speeded = (pl.col("wear").diff() * (0.5 * pl.col("load").shift()).exp()).fill_null(0.0)
    fleet = wiener_fleet(diffusion=0.02).with_columns(load=load)
    fleet = fleet.with_columns(wear=speeded.cum_sum().over("unit"))
    model = streamprog.fit(fleet, covariate="load", threshold=10, time_scale="linear")
    assert (model.document.family, model.signals) == ("ou-covariate", ("wear",))
    assert model.parameters["beta"] == pytest.approx(0.5, rel=0.1)


def test_too_few_units_fall_back_with_a_note():
    record = streamprog.fit(accelerating(3), threshold=10).document.fit
    assert "it takes 4 units, and the data have 3" in record["selection"]["reason"]
    assert (record["chosen"]["family"], record["chosen"]["time_scale"]) == ("adaptive-drift", "exp")


def test_with_no_failure_yet_a_lower_threshold_stands_in():
    model = streamprog.fit(accelerating(), threshold=100)
    calibration = model.document.fit["calibration"]
    assert calibration["failures"] >= 12
    assert calibration["stand_in_threshold"][0] == pytest.approx(0.5 * np.expm1(3.45), rel=0.1)
    assert model.document.threshold == 100


def test_family_that_cannot_fit_drops_out_with_its_reason(monkeypatch):
    def refuse(*_):
        raise InputError("not today.")

    monkeypatch.setattr("streamprog.models.families.gig_drift.fit.fit", refuse)
    candidates = streamprog.fit(wiener_fleet(), threshold=10).document.fit["selection"][
        "candidates"
    ]
    assert {"candidate": "gig-drift", "fault": "not today."} in candidates


def test_overconfident_model_is_widened_until_it_covers_new_units():
    def drifting(seed):
        """Each unit's drift wanders, which the family does not expect."""
        wander = np.random.default_rng(seed).normal(0.0, 0.015, (80, 60)).cumsum(axis=1)
        fleet = wiener_fleet(80, 60, diffusion=0.02, seed=seed)
        return until_failure(fleet.with_columns(pl.col("wear") + wander.cumsum(1).ravel()), 12.0)

    model = streamprog.fit(drifting(1), family="gig-drift", threshold=12)
    calibration = model.document.fit["calibration"]
    assert calibration["coverage"] < 0.75
    assert model.document.widening == calibration["widening"] > 1.3
    unseen = drifting(2).filter(pl.col("wear").max().over("unit") >= 12.0)
    assert held_out_coverage(model.replace(widening=1.0), unseen) < 0.75
    assert 0.82 < held_out_coverage(model, unseen) < 0.97


@pytest.mark.parametrize("readings", [60, 160])
def test_true_model_is_not_widened_though_noise_blurs_the_failures(readings):
    fleet = wiener_fleet(200, readings, drift=0.1, diffusion=0.02, noise=0.5, seed=1)
    model = streamprog.fit(fleet, family="adaptive-drift", time_scale="linear", threshold=10)
    assert model.document.widening == 1.0


def test_choice_is_made_on_a_bounded_sample_and_the_fit_on_everything():
    record = streamprog.fit(wiener_fleet(600, 8), family="gig-drift", threshold=3).document.fit
    assert (record["calibration"]["units"], record["data"]["units"]) == (250, 600)


@pytest.mark.parametrize(
    ("rows", "chosen"), [(3, [0, 1, 2]), (4, [0, 1, 2, 3]), (40, [4, 14, 24, 34])]
)
def test_predictions_are_spread_over_each_life(rows, chosen):
    fleet = wiener_fleet(2, rows).sort("time", maintain_order=True)
    assert (
        fleet.filter(holdout.evenly_spaced(fleet, 4)).filter(unit="u1")["time"].to_list() == chosen
    )
