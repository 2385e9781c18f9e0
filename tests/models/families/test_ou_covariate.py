"""What ou-covariate adds to the shared suite: gaps, readings in between, and the what-if."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from streamprog import Fleet, InputError
from streamprog.models.families.ou_covariate.family import OuCovariate
from streamprog.models.family import FamilyContext, FitOptions
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import fit_family, refit_family
from streamprog.models.rul.rul import Rul, summarise
from streamprog.readings.history import History
from tests.models.examples.ou_covariate import EXAMPLES
from tests.models.suite import PROBABILITIES, first

EXACT, NOISY, BETWEEN = EXAMPLES
NAN = math.nan


def changed(example, **parameters):
    return example.model.replace(parameters=example.document["parameters"] | parameters)


def fed(model, ages, values):
    fleet, (levels, loads) = Fleet(model), np.array(values).T
    fleet.update(["a"] * len(ages), ages, {"y": levels, "load": loads})
    return fleet


def with_loads(histories, change):
    return [
        replace(each, values=np.column_stack([each.values[:, 0], change(each.values[:, 1])]))
        for each in histories
    ]


@pytest.mark.parametrize(("timing", "held"), [("start", [1, 2, 0]), ("end", [2, 0, 3])])
def test_covariate_readings_between_level_readings_add_up_to_the_exposure(timing, held):
    model = changed(EXACT, covariate_timing=timing)
    unit = fed(model, [0.0, 1.0, 1.5, 3.5], [[0, 1], [NAN, 2], [NAN, 0], [4, 3]])["a"]
    exposure = np.exp(0.5 * np.array(held)) @ [1.0, 0.5, 2.0]
    precision = 1 / 0.01 + exposure**2 / (0.05 * 3.5)
    mean = (0.6 / 0.01 + 4.0 * exposure / (0.05 * 3.5)) / precision
    assert unit.posterior()["drift_mean"] == pytest.approx(mean, rel=1e-12)
    assert unit.posterior()["drift_var"] == pytest.approx(1 / precision, rel=1e-12)


def test_noisy_readings_in_between_match_importance_sampling():
    ages = np.arange(7) * 0.5
    rows = np.array([[0, NAN, NAN, 2.4, NAN, NAN, 3.9], [1.5, 1.9, 1.1, NAN, 0.4, 0.9, NAN]]).T
    read, prior = ~np.isnan(rows[:, 1]), 0.625 * np.exp(-0.4 * np.abs(ages[:, None] - ages))
    of_readings = prior[read][:, read] + 0.1 * np.eye(read.sum())
    gain, generator = prior[:, read] @ np.linalg.inv(of_readings), np.random.default_rng(0)
    centre = 1.0 + gain @ (rows[read, 1] - 1.0)
    paths = generator.multivariate_normal(centre, prior - gain @ prior[read], 400_000)
    drifts = generator.normal(0.6, 0.1, len(paths))
    exposures = 0.5 * np.exp(0.5 * paths[:, :6]).reshape(-1, 2, 3).sum(axis=2)
    weights = stats.norm.pdf([2.4, 1.5], drifts[:, None] * exposures, 0.075**0.5).prod(axis=1)

    unit = fed(NOISY.model, ages, rows)["a"]
    for name, draws in (("drift", drifts), ("covariate", paths[:, -1])):
        mean = np.average(draws, weights=weights)
        variance = np.average((draws - mean) ** 2, weights=weights)
        assert unit.posterior()[f"{name}_mean"] == pytest.approx(mean, rel=0.01)
        assert unit.posterior()[f"{name}_var"] == pytest.approx(variance, rel=0.04)
    alone = stats.multivariate_normal.logpdf(rows[read, 1] - 1.0, cov=of_readings)
    assert unit.log_likelihood == pytest.approx(alone + np.log(weights.mean()), abs=0.02)


def test_heavy_load_since_the_last_level_reading_shortens_the_rul_but_fails_no_unit():
    def after(load, until):
        ages = np.linspace(0.0, until, 9)
        return fed(EXACT.model, ages, [[0, load], *[[NAN, load]] * 7, [NAN, 1.0]])["a"]

    assert after(2.5, 4.0).rul().quantile(0.5) < after(0.0, 4.0).rul().quantile(0.5) - 4.0
    assert after(2.5, 40.0).status == "degrading"


def test_what_if_is_the_rul_under_another_mean():
    ages, values = EXACT.ages[:10], EXACT.fleet[0][0].values[:10]
    unit, lighter = fed(EXACT.model, ages, values)["a"], changed(EXACT, mu_H=0.0)
    expected = fed(lighter, ages, values)["a"].rul().quantile(PROBABILITIES)
    assert unit.rul(covariate_mean=0.0).quantile(PROBABILITIES) == pytest.approx(expected)
    assert expected[1] > 1.3 * unit.rul().quantile(0.5)
    for absurd in (NAN, 1e6):
        with pytest.raises(InputError, match="mu_H"):
            unit.rul(covariate_mean=absurd)


@pytest.mark.parametrize(("gaps", "tolerance"), [([], 1e-9), ([3, 4, 11, 17], 0.005)])
def test_adopted_prior_gives_what_a_replay_would(gaps, tolerance):
    ages, values = EXACT.ages[:25], EXACT.fleet[0][0].values[:25].copy()
    values[gaps, 1] = NAN
    other = changed(EXACT, mu0=0.7, var0=0.02, sigma2=0.06, eta=0.5, mu_H=1.1)
    adopted = fed(EXACT.model, ages, values)
    adopted.adopt(other)
    expected = fed(other, ages, values)["a"].rul().quantile(PROBABILITIES)
    assert adopted["a"].rul().quantile(PROBABILITIES) == pytest.approx(expected, rel=tolerance)


def test_noisy_covariate_ties_states_to_every_parameter():
    fleet = fed(NOISY.model, NOISY.ages[:9], NOISY.fleet[0][0].values[:9])
    with pytest.raises(InputError, match="mu0"):
        fleet.adopt(changed(NOISY, mu0=0.7))
    refitted = refit_family(NOISY.family, fleet.model.family_states(fleet.export()))
    assert refitted.parameters == NOISY.family.parameters and "full refit" in refitted.warnings[0]


def test_sensors_fault_code_counts_as_a_gap():
    gap, code = (EXACT.fleet[0][0].values[:9].copy() for _ in range(2))
    gap[4, 1], code[4, 1] = NAN, 9999.0
    units = [fed(EXACT.model, EXACT.ages[:9], values)["a"] for values in (gap, code)]
    assert units[0].posterior() == units[1].posterior()
    fitted = EXACT.fit([History("a", EXACT.ages[:9], code), *EXACT.fleet[0][1:30]])
    assert fitted.parameters["beta"] == pytest.approx(0.5, rel=0.1)
    assert "missing: 1" in fitted.warnings[0]


def test_fast_summary_holds_near_the_threshold_and_for_units_that_may_never_fail():
    generator = np.random.default_rng(3)
    for _ in range(40):
        eta, sigma2, var0 = generator.lognormal(-2.0, 2.0, 3)
        parameters = {"alpha": generator.choice([0.6, 1.0, 2.0]), "beta": generator.uniform(-1, 1)}
        parameters |= {"eta": eta, "mu_H": 0.0, "sigma_H2": 2 * eta, "sigma2": sigma2, "var0": var0}
        parameters |= {"mu0": generator.normal(0.5, 0.5), "R": generator.choice([0.0, 0.3])}
        ages = np.arange(0.0, generator.choice([1, 3, 30]))
        values = OuCovariate(parameters, FamilyContext()).simulate(ages, generator).values
        threshold = values[-1, 0] + generator.choice([0.05, 2.0, 30.0])
        family = OuCovariate(
            parameters, FamilyContext((threshold,), (generator.choice([0.0, 0.5]),))
        )
        states = Packed([History("a", ages, values)]).states(family)
        fast, fine = (summarise(family, states, PROBABILITIES, [], fine=f) for f in (False, True))
        assert fast.quantiles == pytest.approx(fine.quantiles, rel=0.005)


def test_forecast_band_holds_ninety_percent_of_simulated_levels():
    histories = NOISY.simulate(300, seed=4)[0]
    states, ahead = NOISY.states([first(each, 10) for each in histories]), NOISY.ages[[30]]
    bands = [NOISY.family.forecast(state, ahead, np.array([0.05, 0.95])) for state in states]
    (low, high), later = np.reshape(bands, (-1, 2)).T, [each.values[39, 0] for each in histories]
    assert np.mean((low < later) & (later < high)) == pytest.approx(0.9, abs=0.04)


def test_constant_covariate_gives_a_usable_model_and_a_warning():
    histories = with_loads(EXACT.fleet[0][:20], lambda loads: np.full_like(loads, 293.15))
    fitted = EXACT.fit(histories, quick=False)
    assert fitted.parameters["beta"] == 0.0 and "never changes" in " ".join(fitted.warnings)
    model = EXACT.model.replace(parameters=fitted.parameters)
    assert model.new_unit_life().quantile(0.5) == pytest.approx(15.0, rel=0.2)


def test_covariate_that_differs_only_between_units_is_taken_to_stay():
    generator, ages, histories = np.random.default_rng(0), np.arange(20.0), []
    for load in np.repeat([0.0, 1.0, 2.0], 8):
        levels = generator.normal(0.2 * np.exp(0.5 * load), 0.05, 20).cumsum()
        histories.append(History("a", ages, np.column_stack([levels, np.full(20, load)])))
    family = OuCovariate(
        fit_family(OuCovariate, histories, FitOptions()).parameters, FamilyContext((30.0,))
    )
    left = (30.0 - histories[-1].values[-1, 0]) / (0.2 * math.e)
    low, high = Rul(family, Packed(histories).states(family)[-1]).quantile([0.01, 0.99])
    assert 0.85 * left < low < left < high < 1.15 * left


def test_covariate_with_no_readings_is_refused():
    with pytest.raises(InputError, match="covariate has no readings"):
        EXACT.fit(with_loads(EXACT.fleet[0][:5], lambda loads: loads * NAN))


@pytest.mark.parametrize(("hours", "metres", "offset"), [(1e-6, 1e9, 1e5), (1e9, 1e-9, -10.0)])
def test_fit_does_not_depend_on_the_units_of_measurement(hours, metres, offset):
    def lives(hours, metres, offset):
        start = (0.0, metres)
        histories = [
            replace(each, ages=each.ages * hours, values=each.values * [metres, 1] + [0, offset])
            for each in BETWEEN.fleet[0][:15]
        ]
        fitted = BETWEEN.fit(histories, context=FamilyContext(start=start))
        family = OuCovariate(fitted.parameters, FamilyContext((13.0 * metres,), start=start))
        return Rul(family, family.initial_state("new unit")).quantile(PROBABILITIES) / hours

    assert lives(hours, metres, offset) == pytest.approx(lives(1.0, 1.0, 0.0), rel=0.01)


def test_standard_errors_match_the_scatter_between_fleets():
    histories = EXACT.simulate(600, seed=5)[0]
    fits = [EXACT.fit(histories[start::30], quick=False) for start in range(30)]
    for name in ("beta", "eta", "mu0", "sigma2"):
        reported = np.median([fit.standard_errors[name] for fit in fits])
        assert reported == pytest.approx(np.std([fit.parameters[name] for fit in fits]), rel=0.35)


@pytest.mark.parametrize(("alpha", "most"), [(1.0, 0.9), (1.3, 0.954)])
def test_unit_of_unknown_age_is_covered_by_its_interval(alpha, most):
    """On a power clock the level is evidence of the age. The model ignores that, and errs wide."""
    example = replace(BETWEEN, document=changed(BETWEEN, alpha=alpha).to_dict())
    histories, lives = example.simulate(2000, seed=6)
    starts, cut, truths = np.random.default_rng(0).integers(0, 45, 2000), [], []
    for history, start, life in zip(histories, starts, lives, strict=True):
        ages, values = history.ages[start : start + 12], history.values[start : start + 12]
        if life > ages[-1] and not np.isnan(values[:, 0]).all():
            cut.append(History("a", ages - ages[0], values, age_known=False))
            truths.append(life - ages[-1])
    low, high = summarise(example.family, example.states(cut), [0.05, 0.95], []).quantiles.T
    covered = np.sum((low <= truths) & (truths <= high))
    assert (
        stats.binom.ppf(0.005, len(cut), 0.9) <= covered <= stats.binom.isf(0.005, len(cut), most)
    )
