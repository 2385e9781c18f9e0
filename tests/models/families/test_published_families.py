"""Fits, thresholds and ages of adaptive-drift, normal-gamma and gig-drift."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.papers import LASER_TARGET, laser_error, smoothed_engines, truncated_lasers
from streamprog.errors import InputError
from streamprog.models.families.adaptive_drift import AdaptiveDrift
from streamprog.models.families.gig_drift.family import GigDrift
from streamprog.models.families.normal_gamma import NormalGamma
from streamprog.models.family import FamilyContext, FitOptions
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import fit_family, refit_family
from streamprog.models.rul.rul import Rul, summarise
from streamprog.readings.history import History
from tests.models.suite import PROBABILITIES, examples_of, first, over_examples

PUBLISHED = ["adaptive-drift", "normal-gamma", "gig-drift"]
LINEAR, EXP, _ = examples_of("adaptive-drift")
TWO_CHANNELS = examples_of("gig-drift")[-1]


def test_lasers_are_predicted_better_than_in_the_paper(data):
    lasers = truncated_lasers(data)
    assert fit_family(GigDrift, lasers, FitOptions()).log_likelihood == pytest.approx(
        65.629, abs=1e-3
    )
    assert laser_error(lasers) <= LASER_TARGET


def test_normal_gamma_climbs_the_whole_ridge_on_smoothed_engines(data):
    fitted = fit_family(
        NormalGamma, smoothed_engines(data), FitOptions(FamilyContext(start=(0.0, 0.0)), "exp")
    )
    assert fitted.log_likelihood == pytest.approx(723.5, abs=0.05)


def test_process_and_sensor_noise_are_told_apart_unaided():
    generator, ages = np.random.default_rng(0), np.arange(100.0)
    levels = 0.1 * ages + np.cumsum(generator.normal(0, 0.1, (50, 100)), axis=1)
    histories = [History("a", ages, row[:, None]) for row in generator.normal(levels, 0.2)]
    parameters = fit_family(AdaptiveDrift, histories, FitOptions()).parameters
    deviations = np.sqrt([parameters["sigma2"], parameters["sigma2_eps"]])
    assert deviations == pytest.approx([0.1, 0.2], rel=0.15)
    for family in (NormalGamma, GigDrift):
        assert "Try adaptive-drift" in fit_family(family, histories, FitOptions()).warnings[0]


@over_examples(families=PUBLISHED)
@pytest.mark.parametrize("units", [3, 20])
def test_predictions_do_not_depend_on_the_units_of_measurement(example, units):
    def quantiles(time, signal):
        histories = [
            History("a", history.ages * time, history.values * signal)
            for history in example.fleet[0][:units]
        ]
        context = FamilyContext(tuple(np.multiply(example.family.context.thresholds, signal)))
        family = type(example.family)(example.fit(histories, context=context).parameters, context)
        states = Packed([first(histories[0], 10)]).states(family)
        return summarise(family, states, PROBABILITIES, []).quantiles / time

    expected = quantiles(1.0, 1.0)
    for time, signal in ((1e9, 1e-9), (1e-9, 1e9), (1e9, 1e9), (1e-9, 1e-9)):
        assert quantiles(time, signal) == pytest.approx(expected, rel=0.005)


@over_examples(families=PUBLISHED, limit=1)
def test_standard_errors_match_the_scatter_of_repeated_fits(example):
    histories = example.simulate(1200, seed=1)[0]
    fits = [example.fit(histories[at::30], quick=False) for at in range(30)]
    for name in set(example.recovered) & {"mu", "theta", "sigma2", "sigma2_eps", "kappa", "phi"}:
        scatter = np.std([fit.parameters[name] for fit in fits], ddof=1)
        errors = [fit.standard_errors[name] for fit in fits]
        assert np.median(errors) == pytest.approx(scatter, rel=0.35), name


@over_examples(families=PUBLISHED, having="recovered")
def test_fixed_parameters_are_held_and_not_counted(example):
    histories = example.fleet[0][:30]
    free = example.fit(histories)
    for name in example.recovered:
        value = example.document["parameters"][name]
        held = example.fit(histories, fixed={name: value}, quick=False)
        assert held.parameters[name] == value and name not in held.standard_errors
        assert held.free_parameters == free.free_parameters - np.size(value)
        assert -0.01 < free.log_likelihood - held.log_likelihood < 6.0
    with pytest.raises(InputError, match=name):
        example.fit(histories, fixed={name: "wide"})


@over_examples(families=PUBLISHED, having="refitted")
def test_a_refit_on_two_units_stays_near_the_current_model(example):
    stale = example.model.replace(parameters=example.document["parameters"] | example.refitted)
    name, value = next(iter(example.refitted.items()))
    states = Packed(example.fleet[0]).states(stale.family)
    few, many = (refit_family(stale.family, some).parameters[name] for some in (states[:2], states))
    assert np.all(np.abs(np.subtract(few, value)) < 0.75 * np.abs(np.subtract(many, value)))
    nothing = refit_family(stale.family, stale.family.initial_state("known age")[None])
    assert nothing.parameters == stale.family.parameters and nothing.warnings


@over_examples(families=PUBLISHED, limit=1)
def test_a_model_fitted_to_one_unit_still_learns_the_drift_of_another(example):
    history = example.fleet[0][0]
    family = example.model.replace(parameters=example.fit([history]).parameters).family
    states = Packed([history, replace(history, values=1.5 * history.values)]).states(family)
    slow, fast = family.condition(states).drift
    assert fast > 1.25 * slow


@over_examples(families=PUBLISHED, limit=1)
def test_failure_counts_the_spread_of_the_threshold(example):
    history = first(example.fleet[0][0], 10)
    for beyond, failed in ((5.0, False), (6.5, True)):
        threshold = history.values[-1, 0] - 10.0 * beyond
        family = example.model.replace(threshold=threshold, threshold_sd=10.0).family
        (state,) = Packed([history]).states(family)
        assert family.kernels.crossed(state, family.constants, 0.0, np.zeros(1)) == failed
        assert (Rul(family, state).quantile(0.5) == 0.0) == failed


@over_examples(families=PUBLISHED)
def test_intervals_stay_honest_for_units_of_unknown_age(example):
    generator, (histories, lives) = np.random.default_rng(2), example.simulate(1500, seed=2)
    family = example.model.replace(typical_life=float(np.median(lives))).family
    starts = generator.integers(0, len(example.ages) - 8, len(lives))
    left = lives - example.ages[starts + 7]
    joined = [
        History("a", each.ages[at : at + 8] - each.ages[at], each.values[at : at + 8], None, False)
        for each, at in zip(histories, starts, strict=True)
    ]
    low, _, high = summarise(family, Packed(joined).states(family), PROBABILITIES, []).quantiles.T
    covered = np.mean(((low <= left) & (left <= high))[left > 0])
    assert 0.85 <= covered <= 0.95


def test_units_of_unknown_age_do_not_bias_a_fit_or_a_refit():
    starts = np.random.default_rng(3).integers(0, 30, EXP.units)
    joined = [
        History("a", each.ages[at:] - each.ages[at], each.values[at:], age_known=False)
        for each, at in zip(EXP.fleet[0], starts, strict=True)
    ]
    histories, context = joined[:100] + EXP.fleet[0][100:], FamilyContext(typical_life=90.0)
    fitted = EXP.fit(histories, context=context).parameters
    family = AdaptiveDrift(EXP.document["parameters"] | {"mu": 0.7}, context)
    refitted = refit_family(family, Packed(histories).states(family)).parameters
    assert [fitted["mu"], refitted["mu"]] == pytest.approx([0.5, 0.5], rel=0.1)


@over_examples(families=PUBLISHED, limit=1)
def test_forecast_band_holds_nine_in_ten_later_readings(example):
    noise = math.sqrt(example.document["parameters"].get("sigma2_eps", 0.0))
    ahead, inside = np.array([example.ages[-1] - example.ages[9]]), 0
    for history in example.fleet[0]:
        (state,) = example.states([first(history, 10)])
        low, high = example.family.forecast(state, ahead, np.array([0.05, 0.95]))[0, 0]
        inside += low - 0.2 * noise <= history.values[-1, 0] <= high + 0.2 * noise
    assert stats.binomtest(int(inside), example.units, 0.9).pvalue > 0.01


def test_a_reading_at_the_very_start_sets_the_level():
    family = LINEAR.model.replace(start={"time": 1.0, "level": 5.0}).family
    history = first(LINEAR.fleet[0][0], 10)
    assert np.array_equal(Packed([history]).states(family), LINEAR.states([history]))


def with_gaps(history, generator):
    gaps = generator.random(history.values.shape) < 0.4
    return replace(history, values=np.where(gaps, np.nan, history.values))


def test_a_channel_may_be_missing_from_readings():
    generator, (histories, lives) = np.random.default_rng(4), TWO_CHANNELS.simulate(2200, seed=4)
    histories = [with_gaps(first(history, 14), generator) for history in histories]
    fitted = TWO_CHANNELS.fit(histories[:300]).parameters
    assert [*fitted["alpha"], fitted["kappa"]] == pytest.approx([1.0, 0.5, 0.3], rel=0.06)

    read_last = [history.ages[~np.isnan(history.values).all(axis=1)][-1] for history in histories]
    left, states = lives - read_last, TWO_CHANNELS.states(histories)
    low, _, high = summarise(TWO_CHANNELS.family, states, PROBABILITIES, []).quantiles.T
    assert 0.87 <= np.mean(((low <= left) & (left <= high))[left > 0]) <= 0.93


@pytest.mark.parametrize(
    ("last", "channel"), [((8.5, 3.0), 0), ((5.0, 5.3), 1), ((8.9, 5.6), 1), ((math.nan, 2.0), 1)]
)
def test_the_channel_likeliest_to_fail_is_reported(last, channel):
    history = History("a", np.array([0.0, 4.0]), np.array([np.multiply(last, 0.4), last]))
    condition = TWO_CHANNELS.family.condition(TWO_CHANNELS.states([history]))
    assert (condition.channel[0], condition.level[0]) == (channel, last[channel])


def test_channels_in_different_units_get_their_own_kappa():
    histories = [replace(each, values=each.values * [1, 1e4]) for each in TWO_CHANNELS.fleet[0]]
    assert TWO_CHANNELS.fit(histories).parameters["kappa"] == pytest.approx([0.3, 30.0], rel=0.05)


def test_gig_drift_is_usable_from_four_units_that_wear_alike():
    context, ages = FamilyContext((10.0,)), np.arange(10.0)
    alike = GigDrift({"alpha": 1.0, "beta": 1e9, "kappa": 0.2}, context)
    generator = np.random.default_rng(0)
    histories = [History("a", ages, alike.simulate(ages, generator).values) for _ in range(4)]
    fitted = fit_family(GigDrift, histories, FitOptions())
    assert 20 < fitted.parameters["beta"] < 400 and "too few or too alike" in fitted.warnings[0]
    assert (fitted.parameters["phi"], fitted.parameters["tau"]) == (0.0, 0.0)


@pytest.mark.parametrize(
    ("example", "change", "message"),
    [
        (LINEAR, {"sigma2": 0.0}, '"sigma2".*greater than 0'),
        (LINEAR, {"var_lambda": -1.0}, '"var_lambda"'),
        (LINEAR, {"time_scale": "exp"}, 'needs a positive "theta"'),
        (LINEAR, {"theta": 2.0}, 'has no "theta"'),
        (LINEAR, {"sigma2": 1e-320}, "too far apart"),
        (TWO_CHANNELS, {"alpha": [1.0, 2.0, 3.0]}, '"alpha" has 3 values'),
        (TWO_CHANNELS, {"beta": [1.0, -2.0]}, '"beta'),
    ],
)
def test_bad_parameters_are_named(example, change, message):
    with pytest.raises(InputError, match=message):
        example.model.replace(parameters=example.document["parameters"] | change)
