"""The RUL's two routes, its widening and lag, and cases that broke similar products."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from streamprog.errors import InputError
from streamprog.models.families.adaptive_drift import AdaptiveDrift
from streamprog.models.families.gig_drift.family import GigDrift
from streamprog.models.families.normal_gamma import NormalGamma
from streamprog.models.family import FamilyContext
from streamprog.models.inference.packed import Packed
from streamprog.models.rul.rul import Rul, summarise
from streamprog.readings.history import History
from tests.models.suite import PROBABILITIES


def unit(distance, drift, drift_deviation, deviation, spread=0.0):
    """A family and a state: a known level, with a linear clock."""
    parameters = {"mu": drift, "var_lambda": drift_deviation**2, "sigma2": deviation**2}
    family = AdaptiveDrift(parameters | {"sigma2_eps": 0.0}, FamilyContext((distance,), (spread,)))
    return family, family.initial_state("new unit")


def inverse_gaussian(distance, drift, deviation):
    shape = (distance / deviation) ** 2
    return stats.invgauss(distance / drift / shape, scale=shape)


@pytest.mark.parametrize(
    ("case", "quantiles", "ever"),
    [
        ((7.0, 1.0, 0.0, 0.1), [6.574, 6.995, 7.444], 1.0),
        ((5.0, 0.01, 0.02, 0.1), [104.94, 454.58, math.inf], 0.7086),
        ((5.0, -0.001, 0.0, 0.1), [842.2, math.inf, math.inf], 0.3679),
        ((1.0, 0.1, 0.0, 0.3), [1.984, 6.980, 28.318], 1.0),
    ],
)
def test_known_cases_by_both_routes(case, quantiles, ever):
    family, state = unit(*case)
    rul, summary = Rul(family, state), summarise(family, state[None], PROBABILITIES, [])
    assert rul.quantile(PROBABILITIES) == pytest.approx(quantiles, rel=2e-4)
    assert summary.quantiles[0] == pytest.approx(quantiles, rel=1e-3)
    assert [rul.p_ever_fails, summary.p_ever_fails[0]] == pytest.approx([ever] * 2, abs=1e-4)


@pytest.mark.parametrize("deviation", [1e-6, 1e-3, 0.3, 30.0])
def test_very_narrow_and_very_wide_distributions_are_exact(deviation):
    rul, exact = Rul(*unit(2.0, 0.5, 0.0, deviation)), inverse_gaussian(2.0, 0.5, deviation)
    horizons = rul.quantile([0.001, 0.3, 0.999])
    assert exact.cdf(horizons) == pytest.approx([0.001, 0.3, 0.999], abs=1e-7)
    assert rul.pdf(horizons) == pytest.approx(exact.pdf(horizons), rel=1e-4)
    assert rul.capped_mean(math.inf) == pytest.approx(4.0, rel=1e-4)


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def populations(draw):
    """A family's class and parameters, such that a unit rises by about 1 in a time of 1."""
    diffusion, spread = draw(decades(-7, 0.3)), draw(st.just(0.0) | decades(-2, 0.5))
    family = draw(st.sampled_from([AdaptiveDrift, NormalGamma, GigDrift]))
    if family is GigDrift:
        return family, {"alpha": 1.0, "beta": draw(decades(-1, 4)), "kappa": diffusion**0.5}
    time_scale, theta = draw(
        st.just(("linear", None))
        | st.tuples(st.just("exp"), decades(-1, 1))
        | st.tuples(st.just("power"), decades(-0.6, 0.6))
    )
    drift = 1 / math.expm1(theta) if time_scale == "exp" else 1.0
    shared = {"time_scale": time_scale, "theta": theta}
    shared["mu"], variance = drift * draw(st.sampled_from([1.0, 0.1, -0.3])), (drift * spread) ** 2
    if family is AdaptiveDrift:
        noise = draw(st.just(0.0) | decades(-6, -1))
        return family, shared | {"var_lambda": variance, "sigma2": diffusion, "sigma2_eps": noise}
    shape = draw(decades(-0.2, 2.5))
    return family, shared | {"phi": variance / diffusion, "alpha": shape, "beta": shape * diffusion}


@settings(max_examples=500)
@given(
    populations(),
    st.integers(1, 60),
    decades(-4, 0.3),
    st.just(0.0) | decades(-3, -0.3),
    st.sampled_from([0.0, 1.0, 4.0]),
)
def test_fast_quantiles_stay_within_half_a_percent(population, readings, distance, spread, beyond):
    """Including units at or past an uncertain threshold, and units that may never fail."""
    (family_class, parameters), ages = population, np.arange(1, readings + 1) / 70
    values = (
        family_class(parameters, FamilyContext()).simulate(ages, np.random.default_rng(0)).values
    )
    threshold = values[-1, 0] + distance - beyond * spread
    family = family_class(parameters, FamilyContext((threshold,), (spread,)))
    states = Packed([History("a", ages, values)]).states(family)
    probabilities = [0.01, *PROBABILITIES, 0.99]
    fast, accurate = summarise(family, states, probabilities, [0.3]), Rul(family, states[0])
    assert fast.quantiles[0] == pytest.approx(accurate.quantile(probabilities), rel=0.005, abs=0)
    assert fast.capped_mean[0, 0] == pytest.approx(accurate.capped_mean(0.3), rel=0.005, abs=0)
    assert fast.p_fail[0, 0] == pytest.approx(accurate.cdf(0.3), abs=5e-4)


def test_noise_may_fail_a_falling_unit_long_before_its_drift_could():
    """Just under an uncertain threshold, the early chance is lost unless the table looks for it."""
    family, state = unit(0.0, -1.0, 0.05, 0.01, spread=0.001)
    chance = integrate.quad(lambda gap: 2 * stats.norm.pdf(gap) * math.exp(-20 * gap), 0, 3)[0]
    assert summarise(family, state[None], [], []).p_ever_fails[0] == pytest.approx(chance, rel=0.01)


def test_a_lag_conditions_on_survival():
    family, state = unit(2.0, 0.5, 0.0, 0.4)
    exact, rul = inverse_gaussian(2.0, 0.5, 0.4), Rul(family, state, lag=4.5)
    expected = exact.isf(exact.sf(4.5) * (1 - np.array(PROBABILITIES))) - 4.5
    assert rul.quantile(PROBABILITIES) == pytest.approx(expected, rel=1e-5)
    mean = integrate.quad(exact.sf, 4.5, 6.5)[0] / exact.sf(4.5)
    assert rul.capped_mean(2.0) == pytest.approx(mean, rel=1e-5)
    fast = summarise(family, state[None], PROBABILITIES, [], lags=np.array([4.5]))
    assert fast.quantiles[0] == pytest.approx(expected, rel=0.005)


def test_a_unit_long_overdue_has_no_life_left():
    family, state = unit(2.0, 0.5, 0.0, 0.05)
    summary = summarise(family, state[None], PROBABILITIES, [1.0], lags=np.array([50.0]))
    assert summary.quantiles.tolist() == [[0.0] * 3] and summary.p_fail.tolist() == [[1.0]]


def test_widening_stretches_the_log_rul_about_its_median():
    family, state = unit(2.0, 0.5, 0.0, 0.4)
    plain = Rul(family, state).quantile(PROBABILITIES)
    widened = Rul(family, state, widening=1.5).quantile(PROBABILITIES)
    assert widened == pytest.approx(plain[1] * (plain / plain[1]) ** 1.5)


def test_a_failed_unit_has_a_rul_of_zero():
    for rul in (Rul.failed(), Rul(*unit(-1.0, 1.0, 0.0, 0.1))):
        assert (rul.quantile(0.95), rul.cdf(0.0), rul.capped_mean(9.0)) == (0.0, 1.0, 0.0)


def test_methods_keep_the_shape_of_their_argument_and_refuse_nonsense():
    rul = Rul(*unit(2.0, 0.5, 0.0, 0.4))
    assert isinstance(rul.cdf(3), float) and rul.pdf(np.ones((2, 3))).shape == (2, 3)
    assert rul.cdf([-1.0, 0.0, math.inf]).tolist() == [0.0, 0.0, 1.0]
    with pytest.raises(InputError, match="between 0 and 1"):
        rul.quantile(95)
    with pytest.raises(InputError, match="must be a number"):
        rul.cdf(math.nan)


def test_a_units_summary_does_not_depend_on_the_others_in_the_call():
    family, state = unit(2.0, 0.5, 0.1, 0.4)
    states = np.tile(np.append(state, 7.0), (1500, 1))[:, :-1]
    states[:, 0] = np.linspace(-1.0, 2.5, 1500)
    together = summarise(family, states, PROBABILITIES, [3.0])
    for row in (0, 700, 1499):
        alone = summarise(family, states[row : row + 1], PROBABILITIES, [3.0])
        assert all(np.array_equal(a[0], b[row]) for a, b in zip(alone, together, strict=True))
