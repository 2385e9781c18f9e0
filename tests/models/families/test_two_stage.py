import numpy as np
import pytest
from scipy import integrate, stats

from streamprog import AlertRule, Fleet, InputError, Model, Rul
from streamprog.fitting.onset import fit_with_onset, split_stages
from streamprog.models.family import FamilyContext, FitOptions
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import refit_family
from streamprog.models.rul.rul import summarise
from streamprog.readings.history import History
from streamprog.signals.onset.onset import OnsetSpec
from tests.models.suite import over_examples

PROBABILITIES = np.array([0.01, 0.05, 0.5, 0.95])
PARAMETERS = {"time_scale": "linear", "theta": None, "mu": 1.0, "var_lambda": 0.0}
PARAMETERS |= {"sigma2": 0.01, "sigma2_eps": 0.0}
DOCUMENT = {"format": 1, "family": "adaptive-drift", "signals": ["y"], "threshold": 10.0}
ONSET = {"rise": 0.5, "level": 0.0, "age": {"median": 100.0, "spread": 0.4}}
AGE_AT_ONSET = stats.lognorm(0.4, scale=100.0)
DURATION = stats.invgauss(10.0 / 10_000.0, scale=10_000.0)


def model(parameters=None, **onset):
    return Model(DOCUMENT | {"parameters": PARAMETERS | (parameters or {}), "onset": ONSET | onset})


def fleet_after(levels, model=None, times=None, **options):
    fleet = Fleet(model or PLAIN, **options)
    times = np.arange(float(len(levels))) if times is None else times
    fleet.update(["a"] * len(levels), times, {"y": levels})
    return fleet


def healthy_at(age, model=None, **options):
    return fleet_after(np.zeros(5), model, np.linspace(0.0, age, 5), **options)["a"]


PLAIN = model()


@pytest.mark.parametrize("age", [1e-3, 60.0, 200.0, 2000.0])
@pytest.mark.parametrize("degrees", [None, 3.0])
def test_healthy_rul_is_the_wait_for_onset_plus_the_second_stage(age, degrees):
    scores = stats.t(degrees) if degrees else stats.norm()
    later = scores.isf(scores.sf(np.log(age / 100.0) / 0.4) * (1.0 - PROBABILITIES))
    expected = 100.0 * np.exp(0.4 * later) - age + DURATION.ppf(PROBABILITIES)
    unit = healthy_at(age, model(age=ONSET["age"] | {"degrees": degrees}))
    assert unit.status == "healthy"
    assert unit.rul().quantile(PROBABILITIES) == pytest.approx(expected, rel=0.01)


def test_healthy_density_integrates_to_its_cdf():
    rul, horizons = healthy_at(60.0).rul(), np.linspace(0.0, 80.0, 2001)
    assert np.trapezoid(rul.pdf(horizons), horizons) == pytest.approx(rul.cdf(80.0), abs=1e-3)
    assert rul.p_ever_fails == pytest.approx(1.0)


def test_unit_of_unknown_age_waits_as_one_met_at_random_does():
    oldest = AGE_AT_ONSET.ppf(0.95)

    def survivors(watched):
        return integrate.quad(lambda age: AGE_AT_ONSET.sf(age + watched), 0.0, oldest)[0]

    rul = healthy_at(20.0, origin="unknown").rul()
    waits = rul.quantile(PROBABILITIES) - DURATION.ppf(PROBABILITIES)
    left = [survivors(20.0 + wait) / survivors(20.0) for wait in waits]
    assert left == pytest.approx(1.0 - PROBABILITIES, abs=0.003)


def test_sudden_failures_bring_the_early_quantiles_down_to_the_wait_alone():
    rul = healthy_at(1e-3, model(sudden=0.3)).rul()
    assert rul.quantile(0.1) == pytest.approx(AGE_AT_ONSET.ppf(0.1), rel=0.005)
    assert rul.quantile(0.65) == pytest.approx(
        AGE_AT_ONSET.ppf(0.65) + DURATION.median(), rel=0.005
    )


def test_second_stage_that_may_never_fail_leaves_the_healthy_rul_defective():
    doubtful = model({"mu": 0.1, "var_lambda": 0.04})
    second = Rul(doubtful.family.inner, doubtful.family.inner.initial_state("new unit"))
    rul = healthy_at(50.0, doubtful).rul()
    assert rul.p_ever_fails == pytest.approx(second.p_ever_fails)
    assert rul.quantile(0.05) < rul.quantile(0.5) < rul.quantile(0.95) == np.inf


@pytest.mark.parametrize("spread", [0.01, 5.0])
@pytest.mark.parametrize("degrees", [None, 2.0])
def test_healthy_rul_is_a_distribution_at_any_age(spread, degrees):
    extreme = model(age={"median": 100.0, "spread": spread, "degrees": degrees})
    for origin in ("zero", "unknown"):
        for age in (1e-9, 100.0, 1e4, 1e15):
            rul = healthy_at(age, extreme, origin=origin).rul()
            assert np.all(np.diff([0.0, *rul.quantile(PROBABILITIES), np.inf]) > 0)
            assert 0 < rul.capped_mean(500.0) <= 500.0


def test_after_onset_the_rul_is_the_familys_own():
    unit = fleet_after([*[0.0] * 50, 1.0, 2.0, 3.0], model(median=False))["a"]
    assert unit.status == "degrading"
    assert unit.rul().quantile([0.05, 0.5, 0.95]) == pytest.approx([6.574, 6.995, 7.444], abs=1e-3)
    assert unit.posterior()["onset_age"] == 49.5


def test_onset_alert_fires_and_resolves_when_a_hump_heals():
    fleet = Fleet(PLAIN, [AlertRule(name="onset", on="onset")])
    levels = np.r_[np.zeros(50), np.full(10, 2.0), np.zeros(10)]
    events = fleet.update(["a"] * 70, np.arange(70.0), {"y": levels})
    assert [(event.state, event.time) for event in events] == [("firing", 53), ("resolved", 63)]
    assert fleet["a"].rul().quantile(0.5) == healthy_at(69.0).rul().quantile(0.5)
    assert fleet["a"].log_likelihood == 0.0


def test_jump_past_the_threshold_is_a_failure_with_no_onset():
    unit = fleet_after([*[0.0] * 20, 12.0])["a"]
    assert (unit.status, unit.rul().quantile(0.95)) == ("failed", 0.0)


def test_unit_met_while_degrading_is_not_called_healthy():
    unit = fleet_after([6.0, 7.0, 8.0], model(ceiling=5.0), origin="unknown")["a"]
    assert unit.status == "degrading"
    assert unit.rul().quantile(0.5) == pytest.approx(2.0, rel=0.01)


def test_stopped_machine_leaves_the_second_stage_as_it_was():
    running, floored = [*[0.0] * 20, 1.0, 2.0, 3.0, 4.0], model(floor=-5.0)
    stopped = fleet_after([*running, *[-9.0] * 6], floored)["a"]
    assert stopped.posterior() == fleet_after(running, floored)["a"].posterior()


def test_healthy_forecast_rises_only_after_the_matching_onset():
    bands = healthy_at(1e-3).forecast([0.0, 56.0, 105.0])
    assert bands["level_p05"].to_list() == pytest.approx([0.0, 0.0, 0.0])
    assert bands["level_p50"].to_list() == pytest.approx([0.0, 0.0, 5.0], abs=0.05)
    assert bands["level_p95"][1] == pytest.approx(56.0 - AGE_AT_ONSET.ppf(0.05) + 0.34, abs=0.05)


def test_simulated_lives_match_the_life_of_a_new_unit():
    generator, ages = np.random.default_rng(0), np.arange(0.0, 300.0, 10.0)
    lives = [PLAIN.family.simulate(ages, generator).failed_at for _ in range(300)]
    assert stats.kstest(lives, PLAIN.new_unit_life().cdf).pvalue > 0.01


def test_new_lifetime_law_is_adopted_but_new_rules_are_not():
    fleet = fleet_after(np.zeros(10))
    fleet.adopt(model(age={"median": 500.0, "spread": 0.4}))
    assert fleet["a"].rul().quantile(0.5) == pytest.approx(501.0, rel=0.001)
    with pytest.raises(InputError, match="onset"):
        fleet.adopt(model(rise=1.0))


def test_checkpoint_in_the_middle_of_a_confirmation_changes_nothing(tmp_path):
    levels, thinned = np.r_[np.zeros(20), np.arange(0.0, 6.0, 0.4)], model(step=1.0)
    fleet_after(levels[:24], thinned).save(tmp_path / "fleet")
    fleet = Fleet.load(tmp_path / "fleet")
    fleet.update(["a"] * 11, np.arange(24.0, 35.0), {"y": levels[24:]})
    assert fleet.estimates().equals(fleet_after(levels, thinned).estimates())


@pytest.mark.parametrize(
    ("onset", "message"),
    [
        ({"rise": 0}, "rise"),
        ({"rise": [1.0, 2.0]}, "2 numbers for 1 channel"),
        ({"rises": 1.0}, 'Did you mean "rise"'),
        ({"readings": 0}, "readings"),
        ({"age": {"median": 10.0}}, "age.spread"),
        ({"sudden": 1.0}, "sudden"),
        ({"floor": 2.0, "ceiling": 1.0}, "under"),
    ],
)
def test_bad_onset_in_a_model_file_is_refused(onset, message):
    with pytest.raises(InputError, match=message):
        model(**onset)


def after_health(example, history, healthy_for):
    """A flat stretch, read as often as the rest, and then the history with a step up."""
    gap, channels = example.ages[1] - example.ages[0], example.family.channels
    flat = np.repeat(history.values[:1], healthy_for, axis=0)
    flat[:, :channels] -= 0.1 * np.abs(history.values[-1] - history.values[0])[:channels]
    ages = np.r_[gap * np.arange(healthy_for), gap * healthy_for + history.ages - history.ages[0]]
    failed_at = history.failed_at and history.failed_at - history.ages[0] + gap * healthy_for
    return History(history.unit, ages, np.vstack([flat, history.values]), failed_at)


@over_examples(limit=1)
def test_every_family_is_run_from_the_last_healthy_reading(example):
    life = after_health(example, example.simulate(1)[0][0], 400)
    life = History("a", life.ages[:410], life.values[:410])
    rules = {"rise": 1e-9, "readings": 1, "median": False, "age": {"median": 1e4, "spread": 0.5}}
    family = example.model.replace(onset=rules).family
    quiet = History("a", life.ages[:400], life.values[:400])
    states = Packed([quiet, life]).states(family)
    second = History("a", life.ages[399:] - life.ages[399], life.values[399:])
    (alone,) = Packed([second]).states(family.inner)

    assert family.condition(states).healthy.tolist() == [True, False]
    assert family.log_likelihood(states)[1] == family.inner.log_likelihood(alone[None])[0]
    rul = Rul(family, states[1]).quantile(PROBABILITIES)
    assert rul.tolist() == Rul(family.inner, alone).quantile(PROBABILITIES).tolist()
    unchanged = refit_family(family, states[:1])
    assert unchanged.parameters == family.parameters
    assert unchanged.diagnostics["onset"]["age"] == rules["age"]
    fast = summarise(family, states, PROBABILITIES, [1.0]).quantiles
    assert fast[0] == pytest.approx(Rul(family, states[0]).quantile(PROBABILITIES), rel=0.005)
    assert np.isfinite(family.forecast(states[0], np.array([0.0, 1e4]), PROBABILITIES)[:, 0]).all()


@over_examples(limit=1)
def test_every_family_can_be_fitted_after_an_onset(example):
    lengths = np.random.default_rng(0).integers(100, 200, 20)
    lives = [
        after_health(example, *both) for both in zip(example.simulate(20)[0], lengths, strict=True)
    ]
    threshold = example.document.get("threshold")
    context = FamilyContext(() if threshold is None else tuple(np.atleast_1d(threshold)))
    scale = example.document["parameters"].get("time_scale", "linear")
    options = FitOptions(context, scale, options=example.options, quick=True)
    stages = split_stages(lives, example.family.channels, context.thresholds, OnsetSpec())
    fitted, keys, _ = fit_with_onset(type(example.family), stages, options, learnt_threshold=False)
    onset = keys["onset"]

    gap = example.ages[1] - example.ages[0]
    assert onset["age"]["median"] == pytest.approx(gap * np.median(lengths), rel=0.15)
    life = example.model.replace(parameters=fitted.parameters, onset=onset).new_unit_life()
    typical = gap * np.median(lengths) + example.model.new_unit_life().quantile(0.5)
    assert life.quantile(0.5) == pytest.approx(typical, rel=0.15)
