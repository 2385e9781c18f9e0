import json

import numpy as np
import polars as pl
import pytest
import surpyval
from scipy import integrate, stats

import streamprog
from streamprog import Fleet, InputError
from tests.models.examples.lifetime import EXAMPLES
from tests.support.cli import run_cli

MODEL = EXAMPLES[0].model
LAWS = {
    "weibull": stats.weibull_min(3.0, scale=100.0),
    "lognormal": stats.lognorm(1 / 3, scale=100),
}


def table(rows, *more):
    return pl.DataFrame(
        rows, ["unit", "time", "event", *more], orient="row", infer_schema_length=None
    )


def fitted(data, **choices):
    return streamprog.fit(data, family="lifetime", widen=False, **choices)


@pytest.mark.parametrize("distribution", LAWS)
def test_the_fit_with_censoring_and_late_entry_is_surpyvals(distribution):
    generator = np.random.default_rng(0)
    lives, entries = LAWS[distribution].rvs(600, generator), generator.uniform(0, 80, 600)
    lives, entries = lives[lives > entries], entries[lives > entries]
    ends = np.minimum(lives, entries + 60.0)
    rows = [(unit, entry, None) for unit, entry in enumerate(entries)]
    rows += [(unit, end, "failed" if end == lives[unit] else None) for unit, end in enumerate(ends)]
    ours = fitted(table(rows), origin="zero").parameters
    peer = surpyval.Weibull if distribution == "weibull" else surpyval.LogNormal
    first, second = peer.fit(ends, c=(ends < lives).astype(int), tl=entries).params
    theirs = (first, second) if distribution == "weibull" else (np.exp(first), 1 / second)
    assert ours["distribution"] == distribution
    assert (ours["scale"], ours["shape"]) == pytest.approx(theirs, rel=2e-3)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_log_of_events_gives_the_fit_of_its_table_of_lives(restarts):
    lives = LAWS["weibull"].rvs((30, 4), np.random.default_rng(1))
    ends, log, plain = np.minimum(lives, 95.0), [], []
    for unit, own in enumerate(ends):
        log.append((f"u{unit}", 0.0, "installed", False))
        for life, (end, time) in enumerate(
            zip(own, own if restarts else own.cumsum(), strict=True)
        ):
            log += [(f"u{unit}", time, "failed", False)] * bool(end < 95.0)
            log.append((f"u{unit}", time, "replaced", restarts))
            plain.append((f"u{unit}-{life}", end, "failed" if end < 95.0 else None))
    theirs = surpyval.Weibull.fit(ends.ravel(), c=(ends == 95.0).ravel().astype(int)).params
    for data in (table(log, "clock_restarts"), table(plain)):
        ours = fitted(data, fixed={"distribution": "weibull"}).parameters
        assert (ours["scale"], ours["shape"]) == pytest.approx(theirs, rel=2e-3)


@pytest.mark.parametrize("distribution", LAWS)
def test_the_rul_is_the_law_of_lives_beyond_the_age_known_or_not(distribution):
    law = LAWS[distribution]
    fleet = Fleet(MODEL.replace(parameters=MODEL.parameters | {"distribution": distribution}))
    fleet.event("known", 0.0, "installed")
    fleet.event("unknown", 0.0, "installed", age="unknown")
    fleet.update(["known", "unknown"], [70.0, 20.0], {})
    horizons = np.array([1.0, 20.0, 60.0])
    assert fleet["known"].rul().cdf(horizons) == pytest.approx(
        1 - law.sf(70 + horizons) / law.sf(70)
    )
    left = np.array([integrate.quad(law.sf, 20 + ahead, 900)[0] for ahead in (0, *horizons)])
    assert fleet["unknown"].rul().cdf(horizons) == pytest.approx(1 - left[1:] / left[0], abs=2e-3)
    fleet.update("known", 1e7, {})
    fleet.update("known", 2e7, {})
    assert 0.0 < fleet["known"].rul().quantile(0.5) < np.inf


@pytest.mark.parametrize("distribution", LAWS)
def test_lives_met_at_an_unknown_age_give_the_law(distribution):
    generator = np.random.default_rng(2)
    lives = LAWS[distribution].rvs(20_000, generator)
    left = generator.choice(lives, 2000, p=lives / lives.sum()) * generator.uniform(size=2000)
    rows = [(unit, 0.0, None) for unit in range(2000)]
    rows += [(unit, min(x, 90.0), "failed" if x < 90 else None) for unit, x in enumerate(left)]
    found = fitted(table(rows), origin="unknown", fixed={"distribution": distribution}).parameters
    assert found["scale"] == pytest.approx(100.0, rel=0.08)
    assert found["shape"] == pytest.approx(3.0, rel=0.25)


def test_attributes_scale_the_life():
    makes = np.tile(["a", "b"], 200)
    lives = LAWS["weibull"].rvs(400, np.random.default_rng(3)) * np.where(makes == "b", 2.5, 1.0)
    rows = [(unit, life, "failed", makes[unit]) for unit, life in enumerate(lives.tolist())]
    fleet = Fleet(
        fitted(table(rows, "make"), attributes=["make"], fixed={"distribution": "weibull"})
    )
    fleet.update(["a", "b"], [0.0, 0.0], {"make": ["a", "b"]})
    for make, factor in (("a", 1.0), ("b", 2.5)):
        expected = factor * LAWS["weibull"].ppf([0.1, 0.5, 0.9])
        assert fleet[make].rul().quantile([0.1, 0.5, 0.9]) == pytest.approx(expected, rel=0.12)


def test_events_alone_pass_through_the_commands_and_as_messages(tmp_path):
    lives = LAWS["weibull"].rvs(30, np.random.default_rng(4))
    rows = [(f"u{unit}", 0.0, "installed") for unit in range(30)]
    rows += [(f"u{unit}", life, "failed") for unit, life in enumerate(lives)]
    table(rows).write_csv(log := tmp_path / "log.csv")
    for command in (["fit", "-o", tmp_path / "model.json"], ["backtest"]):
        result = run_cli(*command, log, "--family", "lifetime")
        assert result.code == 0, result.err
    model = streamprog.load(tmp_path / "model.json")
    medians = streamprog.replay(log, model).estimates.filter(time=0.0)["rul_p50"]
    assert medians.to_list() == pytest.approx([model.new_unit_life().quantile(0.5)] * 30, rel=0.005)
    messages = [
        {"unit": "a", "time": 0, "event": "installed"},
        {"unit": "a", "time": 50, "values": {}},
    ]
    run = streamprog.replay(list(map(json.dumps, messages)), model)
    assert run.rejected.is_empty() and run.fleet["a"].age == 50.0


def test_too_few_failures_and_a_missing_signal_are_refused():
    with pytest.raises(InputError, match="learns from failures"):
        fitted(table([("a", 5.0, "failed"), ("b", 9.0, None)]))
    with pytest.raises(InputError, match="needs a signal"):
        fitted(table([("a", 5.0, "failed"), ("b", 9.0, "failed")]), threshold=3.0)
    with pytest.raises(InputError, match="Only lifetime"):
        MODEL.replace(family="gamma", threshold=1.0)
