import math
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats

from streamprog import Fleet, InputError
from streamprog.engine.spares import expected_failures
from streamprog.formats.stored.state_record import decode_states, encode_states
from streamprog.readings.frame import EVENTS
from tests.support.unit_a import (
    READINGS,
    RUL,
    feed,
    fleet_with,
    model,
    quantiles,
    two_channel_model,
)

RULES = [
    {"name": "soon", "rul_below": 95, "for_readings": 2, "check_every": 2},
    {"name": "failed", "on": "failure"},
    {"name": "held", "on": "held"},
]
MODELS = [model({"var_lambda": 0.1}, threshold=100.0, gate=True), two_channel_model(gate=True)]
SURPRISES = st.sampled_from([0.0] * 8 + [0.1, -0.1, 30.0, 200.0, None, math.inf])
ROWS = st.tuples(
    st.sampled_from("ab"),
    st.sampled_from([1.0] * 8 + [0.0, 0.0, -2.0, 1e9]),
    SURPRISES,
    SURPRISES,
    st.sampled_from([None] * 30 + list(EVENTS)),
    st.sampled_from([9.0] * 9 + [0.0]),
    st.sampled_from([None, None, "North", "South"]),
)


def messy(rows):
    clocks, cells = {"a": 0.0, "b": 0.0}, []
    for unit, gap, y, z, event, speed, depot in rows:
        time = clocks[unit] + gap
        clocks[unit] = time if 0 < gap < 10 else clocks[unit]
        values = [None if off is None else clocks[unit] + off for off in (y, z)]
        cells.append((unit, time, *values, event, speed, depot))
    schema = {"unit": str, "time": float, "y": float, "z": float, "event": str}
    return pl.DataFrame(cells, schema | {"speed": float, "depot": str}, orient="row")


@given(
    st.lists(ROWS, min_size=30, max_size=80),
    st.sets(st.integers(1, 79), max_size=10),
    st.sampled_from(MODELS),
    st.sampled_from([None, 2.0]),
)
def test_neither_batches_nor_restarts_change_anything(rows, cuts, chosen, window):
    readings = messy(rows)
    whole = Fleet(chosen, RULES, running_when="speed > 5", labels=["depot"], reorder_window=window)
    expected, stored, alerts, lives = whole.apply(readings), {}, [], []
    bounds, counts = [0, *sorted(cuts), 80], None
    for start, stop in pairwise(bounds):
        # As a worker does: only the units that it reports as changed are stored.
        fleet = whole.blank()
        fleet.restore(decode_states(list(stored.values())), counts)
        applied = fleet.apply(readings[start:stop])
        alerts, lives, counts = alerts + applied.alerts, lives + applied.lives, fleet.counts
        changed = fleet.export(fleet.take_changed())
        stored.update(zip(changed.units, encode_states(changed), strict=True))
    assert (alerts, counts) == (expected.alerts, whole.counts)
    assert [life[:3] for life in lives] == [life[:3] for life in expected.lives]
    for unit, record in stored.items():
        assert record == encode_states(whole.export([unit]))[0]
    ruls = whole.estimates().select(pl.col("^rul_.*$")).drop_nulls().to_numpy()
    assert (ruls >= 0).all()


@given(st.lists(ROWS, min_size=30, max_size=60), st.sampled_from(MODELS), st.booleans())
def test_readings_one_by_one_equal_a_batch(rows, chosen, plain):
    options = {} if plain else {"alerts": RULES, "running_when": "speed > 5", "labels": ["depot"]}
    readings, batch, single = messy(rows), Fleet(chosen, **options), Fleet(chosen, **options)
    alerts = []
    for row in readings.iter_rows(named=True):
        given = {name: value for name, value in row.items() if value is not None or name == "y"}
        alerts += single.update(row["unit"], row["time"], given)
    assert (alerts, single.counts) == (batch.apply(readings).alerts, batch.counts)
    assert encode_states(single.export()) == encode_states(batch.export())


def test_a_unit_follows_its_fleet():
    fleet = fleet_with(READINGS[:2])
    unit = fleet["a"]
    feed(fleet, READINGS[2:])
    assert list(unit.rul().quantile([0.05, 0.5, 0.95])) == RUL
    assert unit.log_likelihood == pytest.approx(3 * stats.norm(0, 0.1).logpdf(0))
    band = unit.forecast([4]).row(0)[2:]
    assert band == pytest.approx(stats.norm(7, 0.2).ppf([0.05, 0.5, 0.95]))
    with pytest.raises(KeyError, match="no unit 'b'"):
        fleet["b"]


@pytest.mark.parametrize("gate", [None, True])
def test_adopting_a_prior_equals_a_fresh_replay(gate):
    refitted = model({"mu": 2.0, "var_lambda": 0.5, "sigma2": 0.04}, threshold=12.0, gate=gate)
    fleet = fleet_with()
    fleet.adopt(refitted)
    feed(fleet, [(4, 4)])
    feed(fleet, READINGS, "b")
    fresh = fleet_with([*READINGS, (4, 4)], refitted)
    feed(fresh, READINGS, "b")
    assert_frame_equal(fleet.estimates(), fresh.estimates())
    assert fleet.counts == fresh.counts


def test_adopting_a_lower_threshold_fails_the_units_beyond_it():
    fleet = fleet_with()
    fleet.adopt(model(threshold=2.0))
    assert fleet["a"].status == "failed"


def test_a_model_that_would_misread_the_states_is_refused():
    fleet, other = fleet_with(), model({"time_scale": "exp", "theta": 0.1})
    with pytest.raises(InputError, match="time_scale"):
        fleet.adopt(other)
    with pytest.raises(InputError, match="another model"):
        Fleet(other).restore(fleet.export())
    assert quantiles(fleet) == RUL


@pytest.mark.parametrize("other", [model(gate=True), "model.json"])
def test_a_refused_model_leaves_the_fleet_as_it_was(other):
    fleet = fleet_with(READINGS[:2], model(horizon=5), [{"name": "r", "p_fail_above": 0.5}])
    with pytest.raises(InputError, match="needs a"):
        fleet.adopt(other)
    feed(fleet, READINGS[2:])
    assert (fleet.model.version, quantiles(fleet)) == (model(horizon=5).version, RUL)


def test_forgetting_a_unit_leaves_the_others_as_they_were():
    fleet = Fleet(model(), reorder_window=1)
    for unit in "abc":
        feed(fleet, [*READINGS, (4, 4)], unit)
    before = encode_states(fleet.export(["a", "c"]))
    fleet.forget(["b"])
    assert encode_states(fleet.export()) == before
    feed(fleet, [*READINGS, (4, 4)], "b")
    assert quantiles(fleet, "b") == RUL


def test_the_count_of_failures_has_its_exact_interval():
    chances = np.random.default_rng(0).beta(0.3, 2, 333)
    law = np.ones(1)
    for chance in chances:
        law = np.convolve(law, [1 - chance, chance])
    interval = np.searchsorted(law.cumsum(), [0.05, 0.95])
    assert expected_failures(chances) == (pytest.approx(chances.sum()), *interval)
    assert expected_failures([]) == (0, 0, 0)
    assert fleet_with().expected_failures(100) == (pytest.approx(1), 1, 1)
    with pytest.raises(InputError, match="between 0 and 1"):
        fleet_with().expected_failures(100, coverage=90)


def test_statuses_are_counted_over_the_units_in_service():
    fleet = fleet_with()
    for unit, kind in zip("bcd", ("installed", "failed", "retired"), strict=True):
        fleet.event(unit, 0, kind)
    assert fleet.status_counts() == {"waiting": 1, "healthy": 0, "degrading": 1, "failed": 1}
