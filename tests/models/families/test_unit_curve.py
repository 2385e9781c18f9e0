"""The unit-curve family against dense linear algebra and simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from streamprog.errors import InputError
from streamprog.models.families.unit_curve.family import UnitCurve
from streamprog.models.family import FamilyContext, FitOptions
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import fit_family, refit_family
from streamprog.models.rul.rul import Rul, summarise
from streamprog.readings.history import History
from tests.models.examples.unit_curve import EXAMPLES, TWO_MODES
from tests.models.suite import PROBABILITIES, first

FLEET = EXAMPLES[0]


def correlated(shape, wander):
    """The two-mode population with every term correlated with every other."""
    generator, modes = np.random.default_rng(3), []
    for mode in TWO_MODES["modes"]:
        spreads = np.sqrt(np.diag(mode["covariance"]))
        correlation = np.corrcoef(generator.normal(size=(5, 12)))
        modes.append(mode | {"covariance": (correlation * np.outer(spreads, spreads)).tolist()})
    changes = {"shape": shape, "wander": wander, "nodes": 12, "modes": modes}
    return TWO_MODES | changes | {"unknown_age": TWO_MODES}


def dense(parameters, history, horizons):
    """The log likelihood and the RUL's cdf, from the joint normal of all readings."""
    ages, noise = np.append(history.ages, history.ages[-1] + horizons), np.diag(parameters["noise"])
    seen, log_rates = history.values.size, np.linspace(*np.log(parameters["rates"]), 12)
    weights, crossed = [], []
    for mode in parameters["modes"]:
        mean, covariance = np.array(mode["mean"]), np.array(mode["covariance"])
        prior = norm.logpdf(log_rates, mean[0], np.sqrt(covariance[0, 0]))
        slope = covariance[1:, 0] / covariance[0, 0]
        for log_rate, log_prior in zip(log_rates, prior - logsumexp(prior), strict=True):
            curve = np.expm1(np.minimum((np.exp(log_rate) * ages) ** parameters["shape"], 16))
            design = np.kron(np.column_stack([np.ones_like(ages), curve]), np.eye(2))
            levels = design @ (mean[1:] + slope * (log_rate - mean[0]))
            joint = design @ (covariance[1:, 1:] - np.outer(slope, covariance[0, 1:])) @ design.T
            joint += parameters["wander"] * np.kron(np.minimum.outer(ages, ages), noise)
            readings = joint[:seen, :seen] + np.kron(np.eye(seen // 2), noise)
            evidence = multivariate_normal.logpdf(history.values.ravel(), levels[:seen], readings)
            weights.append(np.log(mode["share"]) + log_prior + evidence)
            index = np.kron(np.eye(len(horizons)), mode["index"])
            gain = np.linalg.solve(readings, joint[:seen, seen:]).T
            ahead = index @ (levels[seen:] + gain @ (history.values.ravel() - levels[:seen]))
            spread = np.diag(index @ (joint[seen:, seen:] - gain @ joint[:seen, seen:]) @ index.T)
            scale = np.sqrt(spread + mode["threshold_sd"] ** 2)
            crossed.append(norm.cdf(ahead, mode["threshold"], scale))
    cdf = np.exp(weights - logsumexp(weights)) @ crossed
    return logsumexp(weights), (cdf - cdf[0]) / (1 - cdf[0])


def fitted_family(histories, thresholds=(), quick=True, **options):
    context = FamilyContext(thresholds)
    fitted = fit_family(UnitCurve, histories, FitOptions(context, options=options, quick=quick))
    return UnitCurve(fitted.parameters, context), fitted


def run_to_failure(units, seed):
    histories, lives = replace(FLEET, ages=np.arange(1.0, 200.0)).simulate(units, seed)
    return [
        replace(first(history, int(life)), failed_at=history.failed_at)
        for history, life in zip(histories, lives, strict=True)
    ]


def coverage_and_error(family, age_known=True, skipped=0):
    """On 300 new units, stopped at random."""
    histories, lives = FLEET.simulate(300, seed=7)
    generator, cut, truth = np.random.default_rng(7), [], []
    for history, life in zip(histories, lives, strict=True):
        stop = generator.integers(skipped + 1, max(min(life, 60), skipped + 2))
        ages = history.ages[skipped:stop] - (0 if age_known else history.ages[skipped])
        if life > stop:
            cut.append(History("a", ages, history.values[skipped:stop], age_known=age_known))
            truth.append(life - stop)
    quantiles = summarise(family, Packed(cut).states(family), PROBABILITIES, []).quantiles
    low, median, high = quantiles.T
    return np.mean((low <= truth) & (truth <= high)), np.mean(np.abs(median - truth))


@pytest.mark.parametrize(("shape", "wander"), [(1.0, 0.0), (1.4, 0.0), (0.8, 0.03)])
@pytest.mark.parametrize("readings", [1, 2, 30])
def test_posterior_and_rul_equal_those_from_the_joint_normal(shape, wander, readings):
    parameters = correlated(shape, wander)
    family = UnitCurve(parameters, FamilyContext())
    ages = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.5, readings))
    history = History("a", ages, family.simulate(ages, np.random.default_rng(1)).values)
    states = Packed([history]).states(family)
    rul = Rul(family, states[0])
    horizons = np.array([0.0, *rul.quantile([0.1, 0.5, 0.9])])
    log_likelihood, cdf = dense(parameters, history, horizons)
    assert family.log_likelihood(states)[0] == pytest.approx(log_likelihood, abs=1e-7)
    assert rul.cdf(horizons) == pytest.approx(cdf, abs=1e-4)


def test_state_is_small_and_free_of_the_prior():
    other = TWO_MODES | {"noise": [9.0, 0.1], "modes": TWO_MODES["modes"][:1]}
    packed = Packed(FLEET.fleet[0][:3])
    np.testing.assert_array_equal(
        packed.states(UnitCurve(other, FamilyContext())), packed.states(FLEET.family)
    )
    generator = np.random.default_rng(0)
    wide = [
        replace(
            life, values=life.values @ np.eye(2, 8) + generator.normal(size=(len(life.ages), 8))
        )
        for life in run_to_failure(12, 0)
    ]
    assert fitted_family(wide)[0].initial_state("known age").nbytes < 5500


def test_unit_fails_only_well_past_its_threshold():
    family, histories = FLEET.family, FLEET.fleet[0]
    history = min(histories, key=lambda life: life.failed_at or np.inf)
    states = FLEET.states([first(history, int(history.failed_at)), history])
    crossed = [family.kernels.crossed(s, family.constants, 0.0, np.zeros(2)) for s in states]
    assert crossed == [0.0, 1.0] and Rul(family, states[1]).quantile(0.95) == 0


def test_cross_validation_finds_the_modes_and_matches_the_true_model():
    family, fitted = fitted_family(run_to_failure(60, 1), quick=False)
    assert fitted.diagnostics["channels"] == 2 and fitted.diagnostics["modes"] >= 2
    coverage, error = coverage_and_error(family)
    assert 0.84 <= coverage <= 0.96 and error < 1.08 * coverage_and_error(FLEET.family)[1]


def test_six_failures_give_honest_intervals():
    coverages = [coverage_and_error(fitted_family(run_to_failure(6, s))[0])[0] for s in range(5)]
    assert np.mean(coverages) > 0.8


def test_units_still_in_service_keep_the_early_failures_from_biasing_the_fit():
    lives = run_to_failure(200, 2)
    at_48 = [life if life.failed_at <= 48 else first(life, 48) for life in lives]
    failed = [life for life in at_48 if life.failed_at]

    def median_life(family):
        return Rul(family, family.initial_state("new unit")).quantile(0.5)

    truth = median_life(FLEET.family)
    assert median_life(fitted_family(failed, modes=2)[0]) < 0.8 * truth
    assert median_life(fitted_family(at_48, modes=2)[0]) == pytest.approx(truth, rel=0.06)


def test_worn_unit_of_unknown_age_is_not_taken_for_a_new_one():
    coverage, error = coverage_and_error(FLEET.family, age_known=False, skipped=25)
    assert 0.85 <= coverage <= 0.97
    assert error < 1.5 * coverage_and_error(FLEET.family, skipped=25)[1]


@pytest.mark.parametrize(("clock", "gauge"), [(1e6, 1e-5), (1e-4, 1e7)])
def test_units_of_time_and_of_the_signal_do_not_matter(clock, gauge):
    lives = run_to_failure(20, 3)
    scaled = [History("a", h.ages * clock, h.values * gauge, h.failed_at * clock) for h in lives]
    ruls = []
    for histories in (lives, scaled):
        family = fitted_family(histories)[0]
        state = Packed([first(histories[0], 25)]).states(family)[0]
        ruls.append(Rul(family, state).quantile(PROBABILITIES))
    assert ruls[1] / clock == pytest.approx(ruls[0], rel=1e-3)


def test_given_threshold_needs_no_failures_and_one_signal():
    running = [first(life, 40) for life in EXAMPLES[1].fleet[0][:60]]
    family = fitted_family(running, (10.0,))[0]
    life = Rul(family, family.initial_state("new unit")).quantile(0.5)
    assert life == pytest.approx(EXAMPLES[1].model.new_unit_life().quantile(0.5), rel=0.1)
    with pytest.raises(InputError, match="3 failed units"):
        fitted_family(running)
    with pytest.raises(InputError, match="single signal"):
        fitted_family(FLEET.fleet[0], (1.0, 1.0))


def test_lives_of_unknown_age_are_left_out_of_a_fit_with_a_warning():
    lives = run_to_failure(20, 4)
    fitted = fitted_family([*lives, replace(lives[0], age_known=False)])[1]
    assert fitted.parameters == fitted_family(lives)[1].parameters
    assert "unknown age" in fitted.warnings[0]


def test_a_few_young_units_do_not_carry_a_refit_off():
    states = FLEET.states([first(life, 6) for life in FLEET.fleet[0][:3]])
    refitted = UnitCurve(refit_family(FLEET.family, states).parameters, FamilyContext())
    before, after = (
        Rul(f, f.initial_state("new unit")).quantile(0.5) for f in (FLEET.family, refitted)
    )
    assert after == pytest.approx(before, rel=0.05) and len(refitted.parameters["modes"]) == 2
