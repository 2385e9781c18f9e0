import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog import Fleet, InputError, StreamprogWarning
from streamprog.models.registry import refit_family

pytestmark = pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")


def bearing(name, onset, duration, *, extra=None, every=1.0, seed=0):
    """Log vibration is flat until `onset`, then rises by 2.3 over `duration`."""
    generator = np.random.default_rng(seed)
    ages = np.arange(onset + duration, 0.0, -every)[::-1]
    level = 2.3 * np.maximum(ages - onset, 0.0) / duration + generator.normal(-0.7, 0.2)
    level += 0.0 if extra is None else extra(ages)
    rms_h, rms_v = np.exp(level + generator.normal(0.0, 0.02, (2, len(ages))))
    return pl.DataFrame({"time": ages, "rms_h": rms_h, "rms_v": rms_v}).select(
        pl.lit(name).alias("unit"), pl.all()
    )


def bearings(count=12, seed=0, **keys):
    lives = np.random.default_rng(seed).lognormal(np.log([300.0, 80.0]), 0.3, (count, 2))
    return pl.concat(bearing(f"b{n}", *life, seed=seed + n, **keys) for n, life in enumerate(lives))


def fit(readings, **keys):
    return streamprog.fit(readings, spec="bearing", widen=False, forest=False, **keys)


def estimates(model, readings):
    return Fleet(model).apply(readings, estimates=True).estimates


def first_flagged(model, readings):
    return estimates(model, readings).filter(pl.col("status") != "healthy")["time"][0]


@pytest.mark.parametrize("every", [0.2, 1.0, 15.0])
def test_bearing_spec_is_accurate_and_covers_at_any_sampling_interval(every):
    model, unseen = fit(bearings(every=every)), bearings(seed=100, every=max(every, 1.0))
    rows = estimates(model, unseen).with_columns(
        truth=pl.col("time").max().over("unit") - pl.col("time")
    )
    rows = rows.filter(pl.col("truth") > 0)
    assert rows["truth"].is_between(rows["rul_p05"], rows["rul_p95"]).mean() > 0.8
    assert (rows["rul_p50"] / rows["truth"]).log().abs().median() < 0.35
    assert 300 < first_flagged(model, bearing("new", 300, 80, every=every)) < 316


def test_changing_the_units_of_time_and_vibration_only_rescales_the_rul():
    history, new = bearings(6), bearing("new", 250, 70)
    other = [pl.col("time") * 3600, pl.col("rms_h", "rms_v") * 9.81]
    plain = estimates(fit(history), new)
    scaled = estimates(fit(history.with_columns(other)), new.with_columns(other))
    assert scaled["status"].equals(plain["status"])
    assert scaled["rul_p50"].to_numpy() / 3600 == pytest.approx(plain["rul_p50"], rel=0.01)


@pytest.mark.parametrize(
    "extra",
    [
        pytest.param(lambda ages: 0.6 * np.exp(-ages / 10), id="falling run-in"),
        pytest.param(lambda ages: -0.6 * np.exp(-ages / 10), id="climbing run-in"),
        pytest.param(lambda ages: 1.0 * ((ages % 70 > 65) & (ages < 200)), id="bursts of five"),
    ],
)
def test_fit_learns_to_pass_over_what_healthy_units_do(extra):
    model = fit(bearings(extra=extra))
    assert 300 < first_flagged(model, bearing("new", 300, 80, extra=extra, seed=50)) < 325


def test_hump_that_heals_is_not_taken_for_the_onset():
    def hump(ages):
        return 0.5 * np.exp(-(((ages - 90) / 12) ** 2))

    model = fit(bearings(extra=hump))
    assert model.document.onset["age"]["median"] == pytest.approx(300, rel=0.15)
    status = estimates(model, bearing("new", 300, 80, extra=hump))["status"]
    assert set(status[130:300]) == {"healthy"}
    assert set(status[325:]) == {"degrading"}


def test_units_still_healthy_count_as_censored():
    whole = bearings(40).with_columns(last=pl.col("time") == pl.col("time").max().over("unit"))
    seen = whole.filter(pl.col("time") < 330).select(
        pl.exclude("last"), event=pl.when("last").then(pl.lit("failed"))
    )
    complete = fit(whole.drop("last")).document.onset["age"]["median"]
    censored = fit(seen, run_to_failure=False).document.onset["age"]["median"]
    assert censored == pytest.approx(complete, rel=0.06)


def test_sudden_failure_and_a_unit_with_no_healthy_stage_are_both_fitted():
    odd = [bearing("jump", 280, 0.5), bearing("born worn", 2, 90)]
    model = fit(pl.concat([bearings(8), *odd]))
    assert model.document.onset["sudden"] == pytest.approx(0.1)
    assert first_flagged(model, odd[1]) < 15


def test_one_signal_overrides_the_spec():
    history = bearings(5).select("unit", "time", rms="rms_h")
    model = fit(history, signals=["rms"])
    assert estimates(model, history)["status"][-1] == "degrading"


def test_spec_can_fix_the_rules():
    onset = fit(bearings(5), onset={"rise": 0.4, "readings": 2}).document.onset
    assert (onset["rise"], onset["readings"]) == (0.4, 2)
    with pytest.raises(InputError, match="2 numbers for 1 channel"):
        fit(bearings(5), onset={"rise": [0.4, 0.4]})


def test_fleet_that_never_leaves_its_healthy_level_is_refused():
    with pytest.raises(InputError, match="no second stage"):
        fit(bearings(5).filter(pl.col("time") < 100), run_to_failure=False, threshold=5.0)


@pytest.mark.parametrize(
    ("count", "keys", "warning"),
    [(1, {}, "partly assumed"), (5, {"origin": "unknown"}, "no unit of known age")],
)
def test_thin_evidence_of_the_age_at_onset_draws_a_warning(count, keys, warning):
    with pytest.warns(StreamprogWarning, match=warning):
        model = fit(bearings(count), **keys)
    assert estimates(model, bearing("new", 300, 80))["rul_p50"].is_finite().all()


def test_refit_from_states_agrees_with_the_fit_from_histories():
    history = bearings()
    model = fit(history)
    fleet = Fleet(
        model.replace(onset=model.document.onset | {"age": {"median": 9.0, "spread": 2.0}})
    )
    fleet.apply(history)
    refitted = refit_family(fleet.model.family, fleet.model.family_states(fleet.export()))
    onset = refitted.diagnostics["onset"]
    assert refitted.parameters["alpha"] == pytest.approx(model.parameters["alpha"], rel=0.01)
    assert onset["age"] == pytest.approx(model.document.onset["age"], rel=1e-6)
    fleet.adopt(model.replace(parameters=refitted.parameters, onset=onset))


def test_ims_onset_is_flagged_a_day_before_the_end(data):
    table = pl.read_csv(data / "ims" / "ims.csv").select("unit", pl.col("time") * 1.0, "rms")
    first = table.filter(pl.col("unit") == "B1")
    rows = estimates(fit(table, signals=["rms"]), first)
    healthy_until = rows.filter(pl.col("status") == "healthy")["time"].max()
    assert 3 * 1440 < healthy_until < first["time"].max() - 1440
