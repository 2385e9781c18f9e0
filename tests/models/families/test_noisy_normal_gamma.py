"""What noisy-normal-gamma adds to the shared suite: its grid, its sampler and its smoother."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.signal import lfilter

import streamprog
from benchmarks import xiao
from streamprog import Fleet, InputError, StreamprogWarning
from streamprog.models.families.noisy_normal_gamma import grid, steps
from streamprog.models.families.noisy_normal_gamma.convergence import effective_draws, r_hat
from streamprog.models.families.noisy_normal_gamma.family import NoisyNormalGamma
from streamprog.models.families.noisy_normal_gamma.grid import STATE
from streamprog.models.families.noisy_normal_gamma.sampler import Chains
from streamprog.models.family import FAILED_BELOW, FamilyContext, FitOptions
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import fit_family, refit_family
from streamprog.models.rul.rul import summarise
from streamprog.models.wiener.filter import FILTER, filter_step
from streamprog.readings.history import History
from tests.models.examples.noisy_normal_gamma import EXAMPLES
from tests.models.suite import PROBABILITIES, examples_of, first

XIAO, SMALL = EXAMPLES
SCATTER = {
    "mu": (0.0088, 0.15),
    "kappa": (0.234, 0.12),
    "v_eta": (0.246, 0.21),
    "u_eta": (0.131, 0.14),
    "v_gamma": (0.140, 0.12),
    "u_gamma": (0.090, 0.13),
}
"""The deviation of each log estimate over 40 of Xiao's fleets (seeds 1 to 40), and the relative
sampling error in comparing one fit's standard error with it."""


def test_each_node_is_the_shared_filter_however_long_the_history():
    generator = np.random.default_rng(0)
    gaps = generator.lognormal(0.0, 2.0, 3000)
    ages = gaps.cumsum()
    readings = generator.normal(3.0 * ages, 4.0)
    (state,) = XIAO.states([History("a", ages, readings[:, None])])
    for node in (0, 33, grid.NODES - 1):
        block, centre = np.zeros(FILTER.end), state[STATE.centre]
        for gap, reading in zip(np.diff(ages, prepend=0.0), readings, strict=True):
            filter_step(block, reading, gap, gap, centre * grid.MULTIPLES[node])
        *own, pending = state[node : STATE.count : grid.NODES]
        own[FILTER.log_determinant] += np.log(pending) + len(ages) * np.log(centre)
        assert own == pytest.approx(block, rel=1e-9)


def test_quick_test_of_failure_agrees_with_the_full_posterior():
    cut = [first(history, count) for history in XIAO.fleet[0][:40] for count in (1, 3, 20, 50)]
    verdicts = []
    for history, state in zip(cut, XIAO.states(cut), strict=True):
        for excess in (-5.0, 1.0, 10.0, 20.0, 40.0, 400.0):
            context = FamilyContext(thresholds=(history.values[-1, 0] - excess,))
            constants = NoisyNormalGamma(xiao.TRUTH, context).constants
            verdicts.append(steps.crossed(state, constants, 0.0, np.empty(0)))
            assert verdicts[-1] == (steps.p_below_threshold(state, constants) < FAILED_BELOW)
    assert 0.1 < np.mean(verdicts) < 0.9


def test_fast_summary_holds_near_the_threshold_and_for_units_that_may_never_fail():
    generator = np.random.default_rng(2)
    for _ in range(60):
        shapes, (kappa, u_gamma) = generator.uniform(0.6, 9.0, 2), generator.lognormal(0.0, 2.0, 2)
        values = generator.normal(0.3, 0.5), kappa, shapes[0], 1.0, shapes[1], u_gamma
        parameters = dict(zip(xiao.TRUTH, values, strict=True))
        ages = np.arange(1.0, generator.choice([2, 4, 12, 80]))
        readings = NoisyNormalGamma(parameters, FamilyContext()).simulate(ages, generator).values
        threshold = readings[-1, 0] + generator.choice([-0.3, 0.1, 2.0, 30.0])
        family = NoisyNormalGamma(parameters, FamilyContext(thresholds=(threshold,)))
        states = Packed([History("a", ages, readings)]).states(family)
        fast, fine = (summarise(family, states, PROBABILITIES, [], fine=f) for f in (False, True))
        assert fast.quantiles == pytest.approx(fine.quantiles, rel=0.005)


def test_unit_at_the_end_of_its_grid_is_warned_of():
    wrong = XIAO.model.replace(parameters=xiao.TRUTH | {"u_gamma": 1e5, "v_gamma": 0.5})
    fleet, ages = Fleet(wrong), np.arange(1.0, 101.0)
    fleet.update(["a"] * 100, ages, {"y": np.random.default_rng(0).normal(3.0 * ages, 4.0)})
    with pytest.warns(StreamprogWarning, match="end of the range"):
        assert fleet["a"].posterior()["grid_edge_weight"] > 0.01
    assert "end of the range" in " ".join(
        refit_family(wrong.family, fleet.model.family_states(fleet.export())).warnings
    )


def test_adopted_prior_gives_what_a_replay_would():
    other = XIAO.model.replace(parameters=xiao.TRUTH | {"mu": 2.5, "u_eta": 2.0, "v_gamma": 4.0})
    adopted, replayed, history = Fleet(XIAO.model), Fleet(other), first(XIAO.fleet[0][0], 20)
    for fleet in (adopted, replayed):
        fleet.update(["a"] * 20, history.ages, {"y": history.values[:, 0]})
    adopted.adopt(other)
    assert adopted["a"].log_likelihood == pytest.approx(replayed["a"].log_likelihood, abs=1e-6)
    assert adopted["a"].rul().quantile(0.05) == pytest.approx(replayed["a"].rul().quantile(0.05))


def test_sampler_draws_from_a_skewed_density():
    def log_density(point):
        return 2.0 * point[0] - np.exp(point[0]) - 50.0 * (point[1] - point[0]) ** 2

    draws = Chains(log_density, np.full(2, 0.7), np.ones(2), 4, seed=0).run(3000)
    expected = np.log(stats.gamma(2.0).ppf(PROBABILITIES))
    assert np.quantile(draws[..., 0], PROBABILITIES) == pytest.approx(expected, abs=0.08)
    assert np.std(draws[..., 1] - draws[..., 0]) == pytest.approx(0.1, rel=0.05)


def test_convergence_figures_match_their_theory():
    noise = np.random.default_rng(0).standard_normal((4, 5000))
    sticky = lfilter([1.0], [1.0, -0.8], noise)
    assert effective_draws(sticky) == pytest.approx(noise.size * 0.2 / 1.8, rel=0.15)
    assert r_hat(sticky) < 1.01
    assert r_hat(noise + np.array([[0], [0], [0], [1]])) > 1.05
    assert r_hat(noise * np.array([[1], [1], [1], [3]])) > 1.05


def test_xiaos_simulation_is_recovered_and_the_full_model_chosen():
    fitted = fit_family(NoisyNormalGamma, xiao.simulated_fleet(), FitOptions(xiao.FROM_ZERO))
    report = fitted.diagnostics
    assert fitted.converged and max(report["r_hat"].values()) < 1.05
    # All six together hold with 95 % probability.
    errors = stats.norm.isf(0.05 / 2 / len(xiao.TRUTH))
    for name, truth in xiao.TRUTH.items():
        low, high = report["credible_intervals"][name]
        found, error = fitted.parameters[name], fitted.standard_errors[name]
        assert found == pytest.approx(truth, abs=errors * error), name
        assert high - low == pytest.approx(3.92 * error, rel=0.15), name
        scatter, uncertainty = SCATTER[name]
        assert error / found == pytest.approx(scatter, rel=errors * uncertainty), name
    for criterion in ("aic", "bic"):
        assert min(report["models"], key=lambda row: row[criterion])["free_parameters"] == 6


def test_reduced_model_is_chosen_when_units_share_their_noise_and_diffusion():
    histories = examples_of("adaptive-drift")[0].fleet[0][:30]
    report = fit_family(NoisyNormalGamma, histories, FitOptions(options={"draws": 200})).diagnostics
    assert min(report["models"], key=lambda row: row["bic"])["free_parameters"] == 4


def test_lasers_give_the_corrected_medians(data):
    fitted = xiao.fit_lasers(data, draws=3000)
    assert fitted.parameters == pytest.approx(xiao.CORRECTED, rel=0.15)
    assert fitted.diagnostics["models"][0]["log_likelihood"] == pytest.approx(72.9, abs=0.1)


@pytest.mark.parametrize(("hours", "metres"), [(1e-6, 1e9), (1e9, 1e-9)])
def test_fit_does_not_depend_on_the_units_of_measurement(hours, metres):
    histories = SMALL.fleet[0][:20]
    scaled = [replace(h, ages=h.ages * hours, values=h.values * metres) for h in histories]
    factors = {"mu": metres / hours, "kappa": hours, "u_eta": hours / metres**2}
    factors |= {"u_gamma": metres**-2, "v_eta": 1.0, "v_gamma": 1.0}
    plain, found = SMALL.fit(histories).parameters, SMALL.fit(scaled).parameters
    assert {name: found[name] / factors[name] for name in plain} == pytest.approx(plain, rel=0.02)


def test_sampled_fit_keeps_what_is_fixed_and_repeats_with_its_seed():
    choices = {"fixed": {"v_eta": 3, "mu": 2e-6}, "options": {"draws": 100}, "quick": False}
    once, again = (SMALL.fit(SMALL.fleet[0][:4], **choices) for _ in range(2))
    assert once == again
    assert (once.parameters["v_eta"], once.parameters["mu"]) == (3.0, 2e-6)
    assert set(once.standard_errors) == {"kappa", "u_eta", "v_gamma", "u_gamma"}
    with pytest.raises(InputError, match="priors"):
        SMALL.fit(SMALL.fleet[0][:4], options={"priors": "flat"})


def test_smoothed_path_is_the_dense_gaussian_conditional():
    sure = XIAO.model.replace(parameters=xiao.TRUTH | {"v_eta": 1e8, "v_gamma": 1e8})
    history = first(XIAO.fleet[0][0], 12)
    ages, readings = history.ages, history.values[:, 0]
    prior = np.minimum.outer(ages, ages) + np.outer(ages, ages) / 20.0
    gain = prior @ np.linalg.inv(prior + np.eye(12) / 0.05)
    mean, deviation = sure.family.smooth(history)
    assert mean == pytest.approx(3.0 * ages + gain @ (readings - 3.0 * ages), rel=1e-6)
    assert deviation**2 == pytest.approx(np.diag(prior - gain @ prior), rel=1e-6)


def test_smooth_ends_on_the_filtered_level_in_the_users_units():
    model, history = SMALL.model.replace(direction="down", threshold=-8e-3), SMALL.fleet[0][0]
    table = {"unit": ["a"] * 20, "hours": history.ages[:20], "y": -history.values[:20, 0]}
    path = streamprog.smooth(table, model, time_column="hours")
    posterior = SMALL.family.posterior(SMALL.states([first(history, 20)])[0])
    assert path["reading"].to_numpy() == pytest.approx(table["y"])
    assert path["level"][-1] == pytest.approx(-posterior["level_mean"])
    width = path.select(pl.col("level_p95") - pl.col("level_p05")).item(-1, 0)
    assert width == pytest.approx(2 * 1.644854 * posterior["level_var"] ** 0.5, rel=1e-5)
    with pytest.raises(InputError, match="noisy-normal-gamma"):
        streamprog.smooth(table, examples_of("adaptive-drift")[0].model)
