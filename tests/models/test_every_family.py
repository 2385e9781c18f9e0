"""What every registered family promises about one unit's state and its RUL."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamprog.engine.fleet import Fleet
from streamprog.errors import InputError
from streamprog.models.inference.packed import Packed
from streamprog.models.rul.rul import Rul, summarise
from streamprog.readings.history import History
from tests.models import densities
from tests.models.suite import PROBABILITIES, WEARING, examples_of, first, over_examples


@pytest.mark.parametrize("family", WEARING)
def test_every_family_has_an_example(family):
    assert {example.family.name for example in examples_of(family)} == {family}


@over_examples()
def test_cdf_rises_and_quantiles_invert_it(example):
    for state in example.survivors(6)[0]:
        rul = Rul(example.family, state)
        horizons = rul.quantile(0.3) * np.geomspace(1e-3, 1e3, 2001)
        cdf = rul.cdf(horizons)
        assert cdf[0] >= 0 and np.all(np.diff(cdf) >= 0) and cdf[-1] <= rul.p_ever_fails <= 1
        probabilities = np.linspace(0.001, 0.999, 50) * rul.p_ever_fails
        assert rul.cdf(rul.quantile(probabilities)) == pytest.approx(probabilities, abs=1e-8)


@over_examples()
def test_density_and_capped_mean_agree_with_the_cdf(example):
    rul = Rul(example.family, example.survivors(6)[0][0])
    low, high = rul.quantile([0.05, 0.9])
    inside, whole = np.linspace(low, high, 4001), np.linspace(0.0, high, 4001)
    assert np.trapezoid(rul.pdf(inside), inside) == pytest.approx(0.85, abs=1e-4)
    assert rul.capped_mean(high) == pytest.approx(np.trapezoid(1 - rul.cdf(whole), whole), rel=1e-4)


@over_examples()
def test_fast_summary_is_within_half_a_percent_of_the_accurate_one(example):
    states, horizons = example.survivors(50)[0], example.ages[-1] * np.array([0.1, 0.5])
    fast = summarise(example.family, states, PROBABILITIES, horizons)
    fine = summarise(example.family, states, PROBABILITIES, horizons, fine=True)
    assert fast.quantiles == pytest.approx(fine.quantiles, rel=0.005)
    assert fast.capped_mean == pytest.approx(fine.capped_mean, rel=0.005)
    assert fast.p_fail == pytest.approx(fine.p_fail, abs=0.002)
    assert fast.p_ever_fails == pytest.approx(fine.p_ever_fails, abs=0.002)


@over_examples()
def test_ninety_percent_intervals_cover_ninety_percent_of_simulated_units(example):
    states, truth = example.survivors(3000)
    assert len(truth) >= 2000
    low, median, high = summarise(example.family, states, PROBABILITIES, []).quantiles.T
    assert 0.87 <= np.mean((low <= truth) & (truth <= high)) <= 0.93
    assert 0.46 <= np.mean(truth <= median) <= 0.54


@over_examples()
def test_each_reading_adds_its_predictive_density_to_the_log_likelihood(example):
    density = getattr(densities, example.family.name.replace("-", "_"))
    histories = [first(example.fleet[0][0], count) for count in (2, 3, 9, 10)]
    expected = [density(example.document, history) for history in histories]
    found = example.family.log_likelihood(example.states(histories))
    assert np.diff(found, prepend=0) == pytest.approx(
        np.diff(expected, prepend=0), abs=example.density_tolerance
    )


@over_examples()
def test_prediction_errors_are_standard_normal(example):
    family, errors = example.family, []
    for history in example.fleet[0][:100]:
        state = family.initial_state("known age")
        for age, values in zip(history.ages[:20], history.values, strict=False):
            errors.append(family.kernels.update(state, family.constants, age, values.copy()))
    assert abs(np.nanmean(errors)) < 0.1
    assert np.nanstd(errors) == pytest.approx(1.0, abs=0.1)


@over_examples()
def test_forecast_band_opens_from_the_present_level(example):
    state = example.states([first(example.fleet[0][0], len(example.ages) // 2)])[0]
    horizons = example.ages[-1] * np.array([0.0, 0.1, 0.4])
    condition = example.family.condition(state[None])
    bands = example.family.forecast(state, horizons, np.array(PROBABILITIES))
    assert bands.shape == (example.family.channels, 3, 3)
    low, median, high = bands[condition.channel[0]].T
    assert median[0] == pytest.approx(condition.level[0], abs=0.02 * (high - low)[-1])
    assert np.all(np.diff(median) > 0) and np.all(np.diff(high - low) > 0)


@over_examples()
def test_life_of_a_new_unit_is_that_of_simulated_ones(example):
    quartiles = example.model.new_unit_life().quantile([0.25, 0.5, 0.75])
    assert quartiles == pytest.approx(np.quantile(example.fleet[1], [0.25, 0.5, 0.75]), rel=0.1)


@over_examples()
@pytest.mark.parametrize("age_known", [True, False])
def test_absurd_ages_and_readings_never_give_nan(example, age_known):
    ages, values = example.ages[:12], example.fleet[0][0].values[:12]
    odd = [(ages + offset * ages[-1], values) for offset in (1e3, 1e9)]
    odd += [(ages * factor, values) for factor in (1e-9, 1e9)]
    odd += [(ages, values * factor) for factor in (0.0, -1.0, -1e12)]
    histories = [
        History("a", times[:count], readings[:count], age_known=age_known)
        for times, readings in odd
        for count in (1, 2, 12)
    ]
    states = Packed(histories).states(example.family)
    summary = summarise(example.family, states, PROBABILITIES, [ages[-1]])
    assert all(np.all(part >= 0) for part in summary)
    assert np.isfinite(states).all() and np.isfinite(example.family.condition(states).level).all()
    assert not np.isnan(example.family.log_likelihood(states)).any()


@over_examples(limit=1)
def test_posterior_is_plain_data(example):
    posterior = example.family.posterior(example.states(example.fleet[0][:1])[0])
    assert json.loads(json.dumps(posterior, allow_nan=False)) == posterior


@over_examples(limit=1)
def test_misspelt_or_impossible_parameters_are_refused_by_name(example):
    parameters = example.document["parameters"]
    with pytest.raises(InputError, match=r"(?i)extra|unknown key"):
        example.model.replace(parameters=parameters | {"drfit": 1.0})
    for name in parameters:
        with pytest.raises(InputError):
            example.model.replace(parameters=parameters | {name: math.nan})


def interleaved(example):
    """Three units' readings in order of age, as the arguments of `Fleet.update`."""
    histories = [first(history, 12) for history in example.fleet[0][:3]]
    values = np.stack([history.values for history in histories], axis=1).reshape(36, -1)
    return np.tile(["a", "b", "c"], 12), np.repeat(example.ages[:12], 3), values


def states_of(fleet):
    return fleet.model.family_states(fleet.export())


def feed(fleet, readings, rows):
    units, ages, values = (column[rows] for column in readings)
    fleet.update(units.tolist(), ages, dict(zip(fleet.model.inputs, values.T, strict=True)))
    return fleet


@over_examples(limit=1)
@settings(max_examples=8)
@given(cuts=st.sets(st.integers(1, 35), min_size=1))
def test_any_split_into_batches_gives_the_same_state(example, cuts):
    readings, split = interleaved(example), Fleet(example.model)
    for rows in np.split(np.arange(36), sorted(cuts)):
        feed(split, readings, rows)
    whole = feed(Fleet(example.model), readings, slice(None))
    np.testing.assert_array_equal(states_of(split), states_of(whole))


@over_examples()
def test_saving_and_loading_changes_nothing(example, tmp_path):
    readings = interleaved(example)
    feed(Fleet(example.model), readings, slice(20)).save(tmp_path / "fleet")
    resumed = feed(Fleet.load(tmp_path / "fleet"), readings, slice(20, None))
    unbroken = feed(Fleet(example.model), readings, slice(None))
    np.testing.assert_array_equal(states_of(resumed), states_of(unbroken))
    assert resumed.estimates(horizon=5.0).equals(unbroken.estimates(horizon=5.0))
