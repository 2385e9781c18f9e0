import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamprog
from streamprog import Fleet, InputError
from streamprog.fitting.refit.full import full_refit, spec_of
from streamprog.fitting.refit.gate import LIKELIHOOD, RUL_SCORE, GateScores, judge
from streamprog.fitting.refit.refit import quick_refit
from streamprog.fitting.refit.refitting import Refitting
from streamprog.fitting.refit.watch_scores import Scores
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.formats.config.spec import make_spec
from tests.support.wearing import DRIFT, coverage, wear_model, wearing_fleet

NEVER = 10**9
TWO_FOLDS = RefitOptions(folds=2)


def lives_after(readings, model):
    refitting = Refitting(Fleet(model), NEVER)
    refitting.apply(readings)
    return refitting.lives()


def corrupted(readings):
    """A tenth of the sensors report in the wrong unit."""
    wrong = pl.when(pl.col("unit").str.ends_with("7")).then(8.0).otherwise(1.0)
    return readings.with_columns(pl.col("wear") * wrong)


@pytest.fixture(scope="module")
def steady():
    return wearing_fleet(40, 160)[0]


def test_coverage_returns_when_replacements_wear_faster():
    readings, truth = wearing_fleet(80, 450, faster=1.4, after=200)
    refitting = Refitting(Fleet(wear_model()), every=6000)
    learning = refitting.apply(readings, estimates=True)
    frozen = Fleet(wear_model()).apply(readings, estimates=True)
    new_lives = truth.filter(pl.col("start") > 300)
    assert any("drifted" in warning for warning in learning.warnings)
    assert refitting.fleet.model.parameters["mu"] == pytest.approx(1.4 * DRIFT, rel=0.04)
    assert 0.85 <= coverage(learning.estimates, new_lives) <= 0.95
    assert coverage(frozen.estimates, new_lives) < 0.7


def test_a_steady_fleet_raises_no_drift_and_scores_as_promised():
    refitting = Refitting(Fleet(wear_model()), every=4000)
    scores = Scores()
    for rows in wearing_fleet(80, 450, seed=1)[0].iter_slices(400):
        ended = refitting.apply(rows).lives
        scores.update(refitting.fleet.estimates(details=True), ended)
    assert refitting.drift.detections == 0
    assert 0.85 <= scores.coverage <= 0.95
    assert refitting.drift.sd == pytest.approx(1.0, abs=0.1)


def test_estimates_after_refits_equal_a_fresh_replay(steady):
    refitting = Refitting(Fleet(wear_model(mu=0.3, sigma2=0.02)), every=1500)
    refitting.apply(steady)
    fresh = Fleet(refitting.fleet.model)
    fresh.apply(steady)
    assert any(decision.passed for decision in refitting.decisions)
    assert_frame_equal(refitting.fleet.estimates(), fresh.estimates(), rel_tol=1e-6)


def test_refits_do_not_depend_on_batch_sizes(steady):
    whole, pieces = (Refitting(Fleet(wear_model(mu=0.3)), every=1501) for _ in range(2))
    expected = whole.apply(steady, estimates=True).estimates.drop("row")
    found = [pieces.apply(part, estimates=True).estimates for part in steady.iter_slices(377)]
    assert_frame_equal(pl.concat(found).drop("row"), expected, check_exact=True)


def test_replay_refits_when_asked(steady):
    with pytest.warns(streamprog.StreamprogWarning, match="quick refit"):
        run = streamprog.replay(steady, wear_model(mu=0.3), refit_every=2000, last=True)
    assert run.fleet.model.parameters["mu"] == pytest.approx(DRIFT, rel=0.05)


def test_neither_failures_nor_survivors_bias_the_prior():
    readings, truth = wearing_fleet(400, 110)
    first_lives = readings.join(truth.filter(life=1), "unit", maintain_order="left")
    # All start together and half have failed: the fast half.
    cohort = first_lives.with_columns(pl.col("time", "fails_at") - pl.col("start"))
    cohort = cohort.filter(pl.col("time") <= pl.col("fails_at").clip(upper_bound=50))
    retirements = cohort.filter(event="failed").with_columns(event=pl.lit("retired"))
    history = pl.concat([cohort, retirements]).sort("time", maintain_order=True)
    refitting = Refitting(Fleet(wear_model(mu=0.3)), every=history.height)
    refitting.apply(history)
    assert 150 < len(refitting.fleet) < 250
    assert refitting.refit().figures["lives_used"] == 400
    assert refitting.fleet.model.parameters["mu"] == pytest.approx(DRIFT, rel=0.015)


def test_a_candidate_fitted_on_corrupted_data_is_refused(steady):
    lives = lives_after(corrupted(steady), wear_model())
    decision = quick_refit(wear_model(), lives, RefitOptions())
    assert not decision.passed
    assert all(unit.endswith("7") for unit in decision.figures["units_gaining_most"])
    excluding = RefitOptions(exclude=("u7", "u17", "u27", "u37"))
    assert quick_refit(wear_model(mu=0.3), lives, excluding).passed


def test_a_candidate_that_did_not_converge_is_refused():
    better = [GateScores(["a", "b"], np.zeros(2), np.ones(2))]
    undefined = [GateScores(["a"], np.zeros(1), np.full(1, np.nan))]
    unconverged = wear_model().replace(fit={"converged": False})
    assert judge("quick", wear_model(), LIKELIHOOD, better).passed
    assert not judge("quick", unconverged, LIKELIHOOD, better).passed
    assert not judge("quick", wear_model(), LIKELIHOOD, undefined).passed


@pytest.mark.parametrize("rows", [0, 40])
def test_too_few_lives_give_no_candidate(steady, rows):
    decision = quick_refit(wear_model(), lives_after(steady[:rows], wear_model()), RefitOptions())
    assert decision.candidate is None
    assert "min_lives" in decision.reason


def test_parameters_that_the_spec_fixed_stay_fixed(steady):
    model = wear_model(mu=0.21, sigma2=0.03).replace(fit={"spec": {"fixed": {"mu": 0.21}}})
    candidate = quick_refit(model, lives_after(steady, model), RefitOptions()).candidate
    assert candidate.parameters["mu"] == 0.21
    assert candidate.parameters["sigma2"] < 0.01


def test_a_full_refit_finds_the_noise_that_a_quick_one_cannot():
    readings, model = wearing_fleet(24, 130, noise_sd=0.1)[0], wear_model()
    spec = spec_of(model).replace(time_scale="linear", widen=False)
    decision = full_refit(model, readings, spec, TWO_FOLDS)
    assert (decision.passed, decision.figures["measure"]) == (True, LIKELIHOOD)
    assert decision.candidate.parameters["sigma2_eps"] == pytest.approx(0.01, rel=0.2)
    assert decision.candidate.structure != model.structure
    assert not full_refit(decision.candidate, corrupted(readings), spec, TWO_FOLDS).passed


def test_a_new_threshold_is_judged_by_failures(steady):
    spec = make_spec({"family": "adaptive-drift", "signals": "wear", "time_scale": "linear"})
    too_high = wear_model().replace(threshold=13.0)
    decision = full_refit(too_high, steady, spec.replace(widen=False), TWO_FOLDS)
    assert (decision.passed, decision.figures["measure"]) == (True, RUL_SCORE)
    wrong = spec.replace(threshold=13.0, widen=False)
    assert not full_refit(wear_model(), steady, wrong, TWO_FOLDS).passed


def test_a_full_refit_can_rest_its_prior_on_recent_lives():
    readings, truth = wearing_fleet(30, 260, faster=1.4, after=130)
    spec = spec_of(wear_model()).replace(time_scale="linear", widen=False)
    decision = full_refit(
        wear_model(), readings, spec, TWO_FOLDS, truth.filter(pl.col("start") > 130)
    )
    assert decision.passed
    assert decision.candidate.parameters["mu"] == pytest.approx(1.4 * DRIFT, rel=0.05)


@pytest.mark.parametrize("every", [0, -1, 2.5])
def test_a_senseless_interval_is_refused(every):
    with pytest.raises(InputError, match="whole number"):
        Refitting(Fleet(wear_model()), every)


@pytest.mark.parametrize("value", [-3.4e38, -100.0])
def test_a_corrupt_life_is_left_out_of_a_refit_and_named(value):
    readings = wearing_fleet(30, 100, faster=1.5, after=-1)[0]
    third = (pl.col("unit") == "u7") & (pl.col("wear").is_not_null().cum_sum().over("unit") == 3)
    refitting = Refitting(Fleet(wear_model()), every=10**7)
    refitting.apply(readings.with_columns(wear=pl.when(third).then(value).otherwise("wear")))
    decision = refitting.refit()
    assert decision.passed and "u7/1" in decision.reason
    assert decision.figures["lives_left_out"] == ["u7/1"]
    assert refitting.fleet.model.parameters["mu"] == pytest.approx(0.3, abs=0.015)
