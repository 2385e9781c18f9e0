import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog import Fleet, InputError
from streamprog.fitting.forest.columns import found_attributes
from streamprog.fitting.refit.full import full_refit, spec_of
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.models.forest.document import packed, unpacked
from streamprog.signals.running import FEATURES
from tests.support.fleets import until_failure, wiener_fleet
from tests.support.forests import CHOICES, forest_model, kneeing_fleet

pytestmark = [
    pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning"),
    pytest.mark.xdist_group("forest"),
]
TEST, LIVES = kneeing_fleet(60, seed=1)
QUANTILES = ["rul_p05", "rul_p50", "rul_p95"]


def scores(model):
    """The log error, the coverage and the bias, on units that the fit never saw."""
    rows = streamprog.replay(TEST, model).estimates
    truth = pl.col("unit").replace_strict(LIVES) - pl.col("time")
    error = ((pl.col("rul_p50") + 1) / (truth + 1)).log()
    covered = truth.is_between("rul_p05", "rul_p95")
    return rows.filter(truth > 0).select(a=error.abs(), b=covered, c=error).mean().row(0)


def fed(model, until=30, rows=TEST):
    fleet = Fleet(model)
    fleet.apply(rows.filter(pl.col("time") <= until))
    return fleet


def test_the_blend_beats_the_family_covers_and_says_why():
    model = forest_model()
    error, coverage, _ = scores(model)
    assert error < 0.4 * scores(model.replace(forest=None))[0]
    assert 0.85 <= coverage <= 0.97
    record = model.document.fit["forest"]
    assert record["loss"]["blend"] < record["loss"]["family"] and "load" in record["importance"]
    assert "blended in" in model.summary() and "also reads load" in model.summary()


def test_the_plan_and_the_removals_follow_the_blend():
    left = {unit: life - 20 for unit, life in LIVES.items()}
    fleet = Fleet(forest_model(), costs={"planned": 1.0, "failure": 20.0})
    fleet.apply(TEST.filter(pl.col("time") <= 20))
    for unit, time, _, reason, risk in fleet.plan().rows():
        assert reason == "cost" and 0.3 * left[unit] < time < left[unit]
        assert risk == pytest.approx(fleet[unit].rul().cdf(time), rel=0.05)
    _, low, high = fleet.expected_removals(25.0)
    assert low <= sum(time <= 25 for time in left.values()) <= high


def test_a_forest_that_does_not_help_leaves_the_model_as_it_was():
    fleet = until_failure(wiener_fleet(30, 50), 15.0)
    choices = CHOICES | {"signals": ["wear"], "threshold": 15.0}
    tried, plain = (streamprog.fit(fleet, **choices, forest=one) for one in ("auto", False))
    assert "no clear gain" in tried.document.fit["forest"]["reason"]
    assert tried.replace(fit=None).version == plain.replace(fit=None).version
    few = streamprog.fit(fleet.filter(pl.col("unit") < "u15"), **choices, forest="auto")
    assert "8 failures" in few.document.fit["forest"]["reason"]


def test_lives_cut_short_do_not_make_the_forest_early():
    """Most long lives are censored. Taken as failures, or left out, they would shorten the RULs."""
    generator = np.random.default_rng(0)
    lives = {f"u{n}": life for n, life in enumerate(generator.uniform(30, 90, 80))}
    life = pl.col("unit").replace_strict(lives)
    rows = wiener_fleet(80, 92, drift=0.0, diffusion=0.0, noise=3.0).rename({"wear": "y"})
    rows = rows.with_columns(pl.col("y") + 40 * pl.col("time") / life).filter(pl.col("time") < life)
    rows = rows.with_columns(event=pl.when(pl.col("time") + 1 >= life).then(pl.lit("failed")))
    rows = rows.filter((pl.col("time") < 55) | pl.col("unit").str.ends_with("0"))
    model = streamprog.fit(rows, **CHOICES, forest=True)
    state = fed(model, 0, rows).export().rows
    median = np.exp(model.forest.answers(state)[:, 0].mean())
    assert median == pytest.approx(np.exp(np.log([*lives.values()]).mean()), rel=0.06)


def test_further_columns_are_used_if_present_and_missed_safely():
    forest = {"columns": ["heat*", "peak"], "always": True}
    model = streamprog.fit(kneeing_fleet(24)[0], **CHOICES, forest=forest)
    assert model.inputs == ("y", "heat_1")
    assert next(iter(model.document.fit["forest"]["importance"])).startswith("heat_1")
    without = fed(model, rows=TEST.drop("heat_1")).estimates()[QUANTILES]
    assert without.equals(fed(model.replace(forest=None)).estimates()[QUANTILES])


def test_constants_that_give_the_outcome_away_are_passed_over():
    life = pl.col("unit").replace_strict(LIVES)
    rows = TEST.with_columns(life=life, broke=(life < 40).cast(float), depth=1.0)
    assert found_attributes(rows, ["y"], {unit for unit in LIVES if LIVES[unit] < 40}) == ["load"]


def test_the_features_are_running_means_and_slopes():
    model, times = forest_model(), np.array([0.0, 1.0, 3.0, 4.0, 8.0, 9.0])
    values = 0.5 * times + np.array([0.1, -0.1, 0.05, 0.0, 0.1, -0.05])
    fleet = Fleet(model)
    fleet.update("a", times, {"y": values, "load": [2.0] * 6})
    expected, steps = [values[-1], values[-1] - values[:3].mean()], np.diff(times)
    for span in model.document.forest.spans:
        kept = span / (steps + span)
        weights = np.array([(1 - kept[k]) * kept[k + 1 :].prod() for k in range(5)])
        mean = kept.prod() * values[0] + weights @ values[1:]
        expected += [mean, weights @ np.diff(values) / (weights @ steps)]
    expected += [expected[2] - values[:3].mean(), expected[2] - expected[6]]
    found = np.delete(model.forest.features(fleet.export().rows)[0], FEATURES.index("jitter"))
    assert found == pytest.approx([*expected, 2.0, 9.0, 0.0])


def test_the_compiled_trees_answer_as_a_plain_walk_through_the_stored_ones():
    model = forest_model()
    document, rows = model.document.forest, fed(model).export().rows[:8]
    trees = np.split(unpacked(document.nodes), np.cumsum(document.sizes)[:-1])
    for features, found in zip(
        model.forest.features(rows), model.forest.answers(rows), strict=True
    ):
        leaves = []
        for number, tree in enumerate(trees):
            feature, value, last = tree[0]
            while feature >= 0:
                feature, value, last = tree[
                    int(last) + (np.float32(features[int(feature)]) > value)
                ]
            leaves.append((value + number % 2 * np.log(features[-2] + document.young), last))
        means, variances = np.array(leaves).T
        spread = np.sqrt(means.var() + variances.mean() + 1e-4)
        assert found[:2] == pytest.approx([(means.mean() + np.median(means)) / 2, spread], rel=1e-6)


def test_the_blend_is_one_distribution_behind_rul_estimates_and_alerts():
    fleet = fed(forest_model())
    rul, row = fleet["u0"].rul(), fleet.estimates(30.0).row(0, named=True)
    assert [row[name] for name in QUANTILES] == pytest.approx(rul.quantile([0.05, 0.5, 0.95]), 5e-3)
    assert row["p_fail"] == pytest.approx(rul.cdf(30.0), abs=2e-3) and rul.p_ever_fails == 1.0
    grid = np.linspace(0.0, 300.0, 30_001)
    assert np.all(np.diff(rul.cdf(grid)) >= 0)
    assert np.trapezoid(rul.pdf(grid), grid) == pytest.approx(1.0, abs=1e-3)
    assert rul.capped_mean(300.0) == pytest.approx(np.trapezoid(1 - rul.cdf(grid), grid), rel=1e-3)
    run = streamprog.replay(TEST, forest_model(), alerts=[{"name": "soon", "rul_below": 10.0}])
    firsts = (
        run.estimates.filter(pl.col("rul_p05") < 10.0).group_by("unit").agg(pl.col("time").min())
    )
    fired = run.alerts.group_by("unit").agg(pl.col("time").min())
    assert fired.sort("unit").equals(firsts.sort("unit"))


@pytest.mark.parametrize(
    ("change", "event"),
    [
        ({"time": 5 * pl.col("time")}, None),
        ({"y": pl.col("y") - 40}, None),
        ({"time": pl.col("time") + 20}, None),
        ({"load": 3.0}, None),
        ({"load": pl.lit(None)}, None),
        ({"load": pl.lit("heavy")}, None),
        ({}, {"time": 0.0, "kind": "installed", "age": "unknown"}),
        ({}, {"time": 9.5, "kind": "serviced"}),
    ],
)
def test_a_unit_unlike_any_in_training_gets_the_familys_rul(change, event):
    rows = TEST.filter(pl.col("time") <= 30, unit="u0").with_columns(**change)
    found = []
    for model in (forest_model(), forest_model().replace(forest=None)):
        fleet = Fleet(model)
        moment = event["time"] if event else 0.0
        fleet.apply(rows.filter(pl.col("time") < moment))
        if event:
            fleet.event("u0", **event)
        fleet.apply(rows.filter(pl.col("time") >= moment))
        found.append(fleet["u0"].rul().quantile([0.05, 0.5, 0.95]).tolist())
    assert found[0] == found[1]


def test_a_new_prior_is_adopted_exactly_and_other_spans_are_not(tmp_path):
    model = forest_model()
    other = model.replace(parameters=model.parameters | {"mu": 0.3})
    fed(model).save(tmp_path / "fleet")
    fleet = Fleet.load(tmp_path / "fleet")
    fleet.adopt(other)
    assert fleet.estimates().equals(fed(other).estimates())
    with pytest.raises(InputError, match="forest"):
        fleet.adopt(model.replace(forest=model.to_dict()["forest"] | {"spans": [1, 2, 3]}))


def test_a_full_refit_grows_a_forest_and_is_judged_by_its_ruls():
    stale, readings = forest_model().replace(forest=None), kneeing_fleet(24, seed=2)[0]
    decision = full_refit(stale, readings, spec_of(stale), RefitOptions(folds=2))
    assert decision.passed and decision.candidate.forest and "RUL score" in decision.reason


def test_a_damaged_forest_is_refused_before_any_kernel_reads_it():
    model = forest_model()
    stored = model.to_dict()["forest"]
    nodes, faults = unpacked(stored["nodes"]), [{"nodes": stored["nodes"][:99]}, {"limits": []}]
    for column, value in ((0, 500.0), (2, 0.0), (2, 1e6), (1, np.nan)):
        changed = nodes.copy()
        changed[0, column] = value
        faults.append({"nodes": packed(changed)})
    for fault in [*faults, {"sizes": stored["sizes"][1:]}, {"attributes": {"make": []}}]:
        with pytest.raises(InputError, match="forest"):
            model.replace(forest=stored | fault)
