"""A unit of UNIT_A_MODEL has an inverse Gaussian RUL, and so has a run of such lives."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import integrate, optimize, stats

import streamprog
from streamprog.engine.fleet_options import Costs
from streamprog.engine.planning.curves import PROBABILITIES, RulCurves
from streamprog.engine.planning.replacement import best_cost_rates, best_times
from streamprog.errors import InputError, StreamprogWarning
from tests.support.serving import event, wear
from tests.support.workers import UNIT_A_MODEL

DAY, VARIANCE = 86400.0, 0.3
MODEL = UNIT_A_MODEL | {
    "parameters": UNIT_A_MODEL["parameters"] | {"sigma2": VARIANCE},
    "start": {"time": 0.0, "level": 0.0},
}
COSTS = {"planned": 100.0, "failure": 2000.0}
THOUSAND_NEW = pl.DataFrame({"unit": [f"u{n}" for n in range(1000)], "time": 0.0, "y": 0.0})


def passage(distance):
    return stats.invgauss(VARIANCE / distance, scale=distance**2 / VARIANCE)


def fleet_of(*frames, model=MODEL, **options):
    fleet = streamprog.Fleet(streamprog.Model(model), **options)
    fleet.apply(pl.concat(frames, how="diagonal_relaxed"))
    return fleet


def least_cost_time(rul, age, ratio):
    def cost_rate(time):
        return (1 + (ratio - 1) * rul.cdf(time)) / (age + integrate.quad(rul.sf, 0, time)[0])

    return optimize.minimize_scalar(cost_rate, bounds=(0, rul.ppf(0.999))).x


def best_time(life, ratio, age=0.0):
    new = RulCurves.of(life.ppf(PROBABILITIES)[None], np.ones(1))
    left = RulCurves.of(life.isf(life.sf(age) * (1 - PROBABILITIES))[None] - age, np.ones(1))
    costs = Costs(planned=1.0, failure=ratio)
    return best_times(left, np.array([age]), costs, new.typical(), best_cost_rates(new, costs))[0]


@pytest.mark.parametrize("shape", [1.5, 2.5, 8.0, 60.0])
@pytest.mark.parametrize("ratio", [5.0, 20.0, 1000.0])
def test_a_weibull_life_is_replaced_at_the_classical_age(shape, ratio):
    life = stats.weibull_min(shape, scale=1e6)

    def condition(age):  # Barlow and Proschan's
        hazard = life.pdf(age) / life.sf(age)
        return hazard * integrate.quad(life.sf, 0, age)[0] - life.cdf(age) - 1 / (ratio - 1)

    wanted = optimize.brentq(condition, 1.0, life.ppf(0.999))
    assert best_time(life, ratio) == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize("age", [0.0, 3.0])
@pytest.mark.parametrize("life", [stats.expon(), stats.weibull_min(0.7)])
def test_a_unit_that_does_not_age_runs_to_failure(life, age):
    assert best_time(life, 20.0, age) == math.inf


def test_a_worn_out_unit_goes_now_unless_failure_costs_no_more():
    assert best_time(stats.weibull_min(3), 20.0, age=1.0) == 0.0
    assert best_time(stats.weibull_min(3), 1.0, age=1.0) == math.inf


def test_the_plan_agrees_with_the_inverse_gaussian():
    plan = fleet_of(wear("new", 0), wear("old", 8), wear("mid", 4), costs=COSTS).plan()
    assert plan.columns == ["unit", "replace_in", "replace_by", "reason", "p_fail_before"]
    assert plan["unit"].to_list() == ["old", "mid", "new"]
    for age, (_, time, date, reason, risk) in zip((8, 4, 0), plan.rows(), strict=True):
        assert time == pytest.approx(least_cost_time(passage(10 - age), age, 20), rel=0.01)
        assert (date, reason) == (None, "cost")
        assert risk == pytest.approx(passage(10 - age).cdf(time), rel=0.02)


def test_the_earlier_of_the_limit_and_the_risk_sets_the_date():
    frames = [wear("worn", 6), wear("dead", 11), wear("young", 1), event("fitted", 0, "installed")]
    frames.append(wear("slow", 9).with_columns(pl.col("y") / 9))
    dated = (frame.with_columns(timestamp=pl.col("time") * DAY) for frame in frames)
    fleet = fleet_of(*dated, life_limit=7.2)
    plan = {row["unit"]: row for row in fleet.plan().to_dicts()}
    assert [(unit, row["reason"]) for unit, row in plan.items()] == [
        ("dead", "failed"),
        ("slow", "life limit"),
        ("worn", "life limit"),
        ("young", "life limit"),
        ("fitted", "life limit"),
    ]
    assert [row["replace_in"] for row in plan.values()] == pytest.approx([0, 0, 1.2, 6.2, 7.2])
    assert plan["worn"]["replace_by"].timestamp() == pytest.approx(7.2 * DAY, abs=1)
    assert plan["young"]["p_fail_before"] == pytest.approx(passage(9).cdf(6.2), rel=0.01)
    unlimited = fleet_of(wear("a", 6))
    assert unlimited.plan()["reason"][0] == "risk"
    assert unlimited.plan()["replace_in"][0] == pytest.approx(passage(4).ppf(0.05), rel=0.005)


def test_a_slight_chance_of_never_failing_does_not_excuse_a_likely_failure():
    vague = MODEL | {"parameters": MODEL["parameters"] | {"var_lambda": 0.6}}
    fleet = fleet_of(wear("a", 1), model=vague, costs=COSTS)
    assert 0.5 < fleet["a"].rul().p_ever_fails < 0.995
    assert 0 < fleet.plan()["replace_in"][0] < fleet["a"].rul().quantile(0.05)


@pytest.mark.parametrize(("spread", "reason"), [(0.05, "cost"), (1.0, None)])
def test_a_healthy_unit_has_a_date_only_if_its_age_foretells_its_end(spread, reason):
    onset = {"rise": 0.5, "level": 0.5, "age": {"median": 100.0, "spread": spread}}
    level = wear("a", 5).with_columns(y=0.0)
    fleet = fleet_of(level, model=UNIT_A_MODEL | {"onset": onset}, costs=COSTS)
    assert fleet["a"].status == "healthy"
    assert fleet.plan()["reason"].to_list() == [reason]


def test_each_estimate_can_carry_the_time_that_the_plan_gave_then():
    fleet = streamprog.Fleet(streamprog.Model(MODEL), costs=COSTS)
    said = fleet.apply(wear("a", 4), estimates=True, plans=True).estimates["replace_in"]
    wanted = [fleet_of(wear("a", level), costs=COSTS).plan()["replace_in"][0] for level in range(5)]
    assert said.to_list() == pytest.approx(wanted)


@pytest.mark.parametrize("horizon", [3.0, 12.0, 47.0])
def test_removals_agree_with_the_renewal_process(horizon):
    levels = [0, 2, 4, 6, 8] * 8
    fleet = fleet_of(*(wear(f"u{n}", level) for n, level in enumerate(levels)))
    pmf = np.ones(1)
    for level in levels:
        at_least = [1, *(passage(10 * k - level).cdf(horizon) for k in range(1, 12))]
        pmf = np.convolve(pmf, -np.diff(at_least))
    mean, low, high = fleet.expected_removals(horizon)
    assert mean == pytest.approx(pmf @ np.arange(len(pmf)), rel=0.003)
    for count, probability in ((low, 0.05), (high, 0.95)):
        # Three standard errors of 17,000 draws.
        assert pmf[:count].sum() - 0.005 < probability < pmf[: count + 1].sum() + 0.005


def test_life_limits_and_failed_units_count_and_renew():
    fleet = fleet_of(wear("a", 1), wear("dead", 11), life_limit=2.0)
    assert fleet.expected_removals(0.5) == (pytest.approx(1), 1, 1)
    assert fleet.expected_removals(6.5) == (pytest.approx(3 + 4), 7, 7)


def test_doubt_about_the_model_does_not_average_out():
    fleet = fleet_of(THOUSAND_NEW, model=MODEL | {"parameter_doubt": 0.1})
    mean, low, high = fleet.expected_removals(8.5)
    assert mean == pytest.approx(1000 * fleet["u0"].rul().cdf(8.5), rel=0.005)
    # Were all lives longer by one factor, so many would fail on average.
    shifted = 1000 * passage(10).cdf(8.5 * np.exp(0.1 * stats.norm.ppf([0.05, 0.95])))
    assert [low, high] == pytest.approx(shifted, abs=20)


@pytest.mark.parametrize(
    "record",
    [
        {"data": {"lives": 24, "failures": 24}},
        {"from_states": {"ended_lives": 6, "running_lives": 90}},
    ],
)
def test_a_small_history_leaves_a_large_fleet_a_wide_range(record):
    low, high = fleet_of(THOUSAND_NEW, model=MODEL | {"fit": record}).expected_removals(9.0)[1:]
    # The mean score of 24 lives is out by 1 / sqrt(24), and a new life's by sqrt(25 / 24).
    score = stats.norm.ppf(passage(10).cdf(9.0)) * math.sqrt(25 / 24)
    shifted = stats.norm.cdf(score + stats.norm.ppf([0.05, 0.95]) / math.sqrt(24))
    assert [low, high] == pytest.approx(1000 * shifted, abs=8)


def test_spares_by_month_and_label_follow_each_units_usage():
    def used(unit, depot, days_a_step):
        seconds = (pl.col("time") - 1) * days_a_step * DAY + 14 * DAY
        return wear(unit, 1, depot=depot).with_columns(timestamp=seconds)

    fleet = fleet_of(used("a", "n", 10), used("b", "s", 50), life_limit=2.0, labels=["depot"])
    spares = fleet.spares(months=3, by="depot")
    assert spares["start"].dt.strftime("%m-%d").to_list()[:3] == ["01-15", "02-01", "03-01"]
    # On days 24, 44, 64 and 84; and on day 64.
    assert spares["mean"].to_list() == pytest.approx([1, 1, 2, 0, 0, 1], abs=1e-3)
    assert spares["total_high"].to_list() == [1, 2, 4, 0, 0, 1]
    assert fleet.expected_removals(days=45) == (pytest.approx(2, abs=1e-3), 2, 2)


def test_a_limit_near_the_last_day_may_fall_on_either_side_for_a_whole_vehicle():
    frames = [
        wear(f"{train}-{box}", 1).with_columns(timestamp=(pl.col("time") - 1) * days * DAY)
        for train, days in enumerate([10, 30, 40, 50, 60])
        for box in range(4)
    ]
    assert fleet_of(*frames, life_limit=2.0).expected_removals(days=10.1, coverage=0.5)[1:] == (
        0,
        4,
    )


def test_answers_survive_a_checkpoint_and_any_order_of_units(tmp_path):
    frames, options = [wear(f"u{n}", n) for n in range(9)], {"life_limit": 9.0, "costs": COSTS}
    fleet = fleet_of(*frames, **options)
    fleet_of(*frames[::-1], **options).save(tmp_path / "saved")
    loaded = streamprog.Fleet.load(tmp_path / "saved")
    assert loaded.plan().equals(fleet.plan())
    assert loaded.spares(30.0).equals(fleet.spares(30.0))


def test_an_empty_fleet_needs_nothing():
    fleet = streamprog.Fleet(streamprog.Model(MODEL), costs=COSTS, labels=["depot"])
    assert fleet.plan().is_empty()
    assert fleet.expected_removals(5.0) == fleet.expected_removals(days=5) == (0, 0, 0)
    assert fleet.spares(by="depot").is_empty()


def test_an_unknown_age_is_not_trusted_against_a_limit():
    fleet = fleet_of(wear("a", 2), origin="unknown", life_limit=5.0)
    with pytest.warns(StreamprogWarning, match="sooner than planned"):
        fleet.plan()


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda f: f.expected_removals(), "no horizon"),
        (lambda f: f.expected_removals(math.inf), "finite number above 0"),
        (lambda f: f.expected_removals(1e9), "Look less far"),
        (lambda f: f.expected_removals(5.0, days=5), "not both"),
        (lambda f: f.expected_removals(days=5), "no timestamps"),
        (lambda f: f.expected_removals(5.0, 90), "as in 0.9"),
        (lambda f: f.spares(months=0), "whole number"),
        (lambda f: f.spares(by="depot"), 'no label "depot"'),
        (lambda f: streamprog.Fleet(f.model, costs={"planned": 5, "failure": 1}), "at least"),
        (lambda f: streamprog.Fleet(f.model, life_limit=0), "life_limit"),
    ],
)
def test_a_bad_question_is_told_why(ask, words):
    with pytest.raises(InputError, match=words):
        ask(fleet_of(wear("a", 2)))
