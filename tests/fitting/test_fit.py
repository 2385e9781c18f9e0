import json
import warnings

import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog import InputError, StreamprogWarning
from streamprog.models.registry import family_named
from tests.models.suite import WEARING
from tests.support.fleets import until_failure, wiener_fleet

PLAIN = {"family": "adaptive-drift", "time_scale": "linear", "widen": False}
ONE_SIGNAL = [name for name in WEARING if not family_named(name).covariates]
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def medians(model, readings):
    return streamprog.Fleet(model).apply(readings, estimates=True).estimates["rul_p50"].to_numpy()


def test_both_noises_are_recovered_unaided():
    fleet = wiener_fleet(50, 100, diffusion=0.1, noise=0.2)
    parameters = streamprog.fit(fleet, family="adaptive-drift", threshold=40).parameters
    assert parameters["time_scale"] == "linear"
    assert np.sqrt(parameters["sigma2"]) == pytest.approx(0.1, rel=0.15)
    assert np.sqrt(parameters["sigma2_eps"]) == pytest.approx(0.2, rel=0.15)


def test_model_records_its_provenance_and_diagnostics():
    model = streamprog.fit(wiener_fleet(), threshold=10, **PLAIN)
    document, record = model.document, model.document.fit
    assert record["spec"] == {**PLAIN, "signals": ["wear"], "threshold": [10.0]}
    assert record["converged"]
    assert record["aic"] == 2 * record["free_parameters"] - 2 * record["log_likelihood"]
    assert record["standard_errors"]["mu"] == pytest.approx(0.075 / np.sqrt(20), rel=0.3)
    assert (record["data"]["units"], record["data"]["readings"]) == (20, 600)
    assert document.typical_life == pytest.approx(20.0, rel=0.1)
    assert (document.horizon, document.age_range, document.typical_level) == (5, (0, 29), (0,))
    json.dumps(model.to_dict(), allow_nan=False)


def test_same_data_give_the_same_model_in_any_form_and_order(tmp_path):
    fleet = wiener_fleet()
    fleet.write_csv(tmp_path / "wear.csv")
    shuffled = fleet.sample(fraction=1.0, shuffle=True, seed=1)
    forms = [fleet, tmp_path / "wear.csv", shuffled, fleet.to_dict(as_series=False)]
    models = [streamprog.fit(form, family="adaptive-drift", threshold=10) for form in forms]
    assert len({model.version for model in models}) == 1
    other = streamprog.fit(fleet.head(599), threshold=10, **PLAIN)
    assert other.document.fit["data"]["digest"] != models[0].document.fit["data"]["digest"]


@pytest.mark.parametrize("threshold", [None, 10.0])
def test_falling_signal_is_found_and_mirrors_the_rising_one(threshold):
    rising = until_failure(wiener_fleet(), 10.0)
    falling = rising.with_columns(wear=100 - pl.col("wear"))
    up = streamprog.fit(rising, threshold=threshold, run_to_failure=True, **PLAIN)
    down = streamprog.fit(
        falling, threshold=threshold and 100 - threshold, run_to_failure=True, **PLAIN
    )
    assert (up.document.direction, down.document.direction) == ("up", "down")
    assert medians(down, falling) == pytest.approx(medians(up, rising), rel=1e-3)


@pytest.mark.parametrize("family", ONE_SIGNAL)
def test_every_family_carries_a_learnt_thresholds_spread_into_the_rul(family):
    limits = dict(zip((f"u{n}" for n in range(40)), np.linspace(7.0, 13.0, 40), strict=True))
    fleet = until_failure(wiener_fleet(40, 50), pl.col("unit").replace_strict(limits))
    model = streamprog.fit(fleet, family=family, run_to_failure=True, widen=False)
    watched = streamprog.Fleet(model)
    watched.update(["a"] * 9, np.arange(9.0), {"wear": 0.5 * np.arange(9.0) + [0, 0.1, 0] * 3})
    low, median, high = watched["a"].rul().quantile([0.05, 0.5, 0.95])
    assert median == pytest.approx(12.5, rel=0.15)
    assert 9.0 < high - low < 20.0


def test_failed_events_teach_the_threshold_and_running_units_are_not_failures():
    fleet = until_failure(wiener_fleet(30, 20), 10.0)
    fleet = fleet.with_columns(event=pl.when(pl.col("wear") >= 10.0).then(pl.lit("failed")))
    model = streamprog.fit(fleet, **PLAIN)
    assert model.document.fit["data"]["failures"] == fleet["event"].count() < 30
    assert model.document.threshold == pytest.approx(10.25, abs=0.15)


def test_replacement_starts_a_new_life_that_also_runs_to_failure():
    first, second = (until_failure(wiener_fleet(seed=seed), 8.0) for seed in (1, 2))
    replaced = pl.when(pl.col("time") == 0).then(pl.lit("replaced"))
    second = second.with_columns(event=replaced, time=pl.col("time") + 40)
    model = streamprog.fit(pl.concat([first, second], how="diagonal"), run_to_failure=True, **PLAIN)
    assert model.document.fit["data"]["failures"] == 40
    assert model.parameters["mu"] == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("scale", "curve", "theta"),
    [("exp", lambda t: 2 * np.expm1(0.1 * t), 0.1), ("power", lambda t: 5 * t**0.5, 0.5)],
)
def test_time_scale_is_chosen_by_likelihood(scale, curve, theta):
    model = streamprog.fit(
        wiener_fleet(curve=curve), family="normal-gamma", threshold=12, widen=False
    )
    assert model.parameters["time_scale"] == scale
    assert model.parameters["theta"] == pytest.approx(theta, rel=0.05)


def test_gate_keeps_a_spike_out_of_the_fit_unless_it_is_turned_off():
    spiked = wiener_fleet().with_columns(pl.col("wear") + 50.0 * (pl.int_range(pl.len()) == 40))
    gated = streamprog.fit(spiked, threshold=100, **PLAIN)
    ungated = streamprog.fit(spiked, threshold=100, gate=False, **PLAIN)
    assert gated.parameters["sigma2_eps"] < 0.01 < 1.0 < ungated.parameters["sigma2_eps"]
    assert ungated.document.gate is None


def two_signals():
    fleet = until_failure(wiener_fleet(noise=0.1), 10.0)
    noise = np.random.default_rng(5).normal(0.0, 0.3, fleet.height)
    return fleet.with_columns(heat=40 - 2 * pl.col("wear") + noise)


def test_one_channel_family_fuses_several_signals():
    model = streamprog.fit(two_signals(), run_to_failure=True, **PLAIN)
    assert (model.signals, model.document.stage["fuse"]) == (("wear", "heat"), "index")
    unit = two_signals().filter(unit="u0")
    assert medians(model, unit)[10] == pytest.approx(unit.height - 11, abs=1.5)


def test_each_signal_keeps_its_own_threshold_and_direction():
    fleet = wiener_fleet().with_columns(heat=40 - 2 * wiener_fleet(seed=1)["wear"])
    model = streamprog.fit(fleet, signals=["wear", "heat"], threshold=[10, 15], forest=False)
    assert (model.document.family, model.document.direction) == ("gig-drift", ("up", "down"))


def test_column_that_only_describes_the_unit_is_not_taken_for_a_signal():
    fleet = wiener_fleet().with_columns(rating=pl.col("unit").str.len_chars() * 1.5)
    assert streamprog.fit(fleet, threshold=10, **PLAIN).signals == ("wear",)


def test_where_keeps_other_equipment_out_of_the_fit():
    slow = wiener_fleet().with_columns(kind=pl.lit("slow"))
    fast = wiener_fleet(drift=5.0).with_columns(pl.col("unit") + "f", kind=pl.lit("fast"))
    model = streamprog.fit(pl.concat([slow, fast]), threshold=10, where="kind == slow", **PLAIN)
    assert model.parameters == streamprog.fit(slow, threshold=10, **PLAIN).parameters


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"threshold": 10}, "Say with --signal"),
        ({"signals": "wear"}, "no threshold, and no failure"),
        ({"signals": "waer", "threshold": 10}, 'Did you mean "wear"'),
        ({"signals": ["wear", "heat"], "threshold": [10, 15], **PLAIN}, "or use gig-drift"),
        ({"signals": "wear", "threshold": [10, 15]}, "2 values"),
        ({"signals": "wear", "covariate": "heat", **PLAIN}, "takes no covariate"),
        ({"family": "gig-drift", "time_scale": "exp"}, "no exp time scale"),
        ({"treshold": 10}, 'Did you mean "threshold"'),
    ],
)
def test_impossible_choices_are_refused_with_the_remedy(choices, message):
    with pytest.raises(InputError, match=message):
        streamprog.fit(two_signals(), **choices)


@pytest.mark.parametrize(
    ("change", "threshold", "message"),
    [
        (pl.col("time") + 1e6, 10, "odometer"),
        (pl.col("wear") % 8.0, 10, "`replaced` or `serviced` events"),
        (pl.col("wear"), 1e4, "long extrapolation"),
        (pl.col("wear"), -5, "moves away"),
        (pl.col("wear") + 20 * (pl.col("unit") == "u3"), 10, "1 of 20 lives begin at or beyond"),
    ],
)
def test_suspicious_data_draw_a_warning_that_stays_with_the_model(change, threshold, message):
    with pytest.warns(StreamprogWarning) as caught:
        model = streamprog.fit(wiener_fleet().with_columns(change), threshold=threshold, **PLAIN)
    assert model.document.fit["warnings"] == [str(warning.message) for warning in caught]
    assert message in " ".join(model.document.fit["warnings"])


AWKWARD = {
    "one unit": wiener_fleet(1),
    "two readings a unit": wiener_fleet(readings=2),
    "one reading a unit": wiener_fleet(readings=1),
    "constant": wiener_fleet(drift=0.0, diffusion=0.0),
    "no trend": wiener_fleet(drift=0.0),
    "no noise": wiener_fleet(spread=0.0, diffusion=0.0),
    "all missing": wiener_fleet().with_columns(wear=float("nan")),
    "no rows": wiener_fleet().clear(),
}


@pytest.mark.parametrize("choices", [{"threshold": 10}, {"run_to_failure": True}])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_give_a_usable_model_or_a_named_cause(name, choices):
    refusals = {"one reading a unit", "constant", "all missing", "no rows"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StreamprogWarning)
        if name in refusals:
            with pytest.raises(
                InputError, match=r"too few readings|constant|no \w* ?(reading|number|row)"
            ):
                streamprog.fit(AWKWARD[name], signals="wear", **choices)
            return
        model = streamprog.fit(AWKWARD[name], **choices)
    assert (medians(model, AWKWARD[name]) >= 0).all()


@pytest.mark.parametrize(("clock", "size"), [(1e-6, 1e9), (1e6, 1e-9)])
def test_fit_does_not_depend_on_the_units_of_time_or_signal(clock, size):
    fleet = until_failure(wiener_fleet(noise=0.1), 10.0)
    scaled = fleet.with_columns(pl.col("time") * clock, pl.col("wear") * size)
    plain, other = (streamprog.fit(f, run_to_failure=True, **PLAIN) for f in (fleet, scaled))
    assert medians(other, scaled) / clock == pytest.approx(medians(plain, fleet), rel=0.01)
