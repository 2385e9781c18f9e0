"""A few bad values or times, anywhere in a life, leave later estimates near the clean ones."""

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import streamprog
from streamprog import Fleet, StreamprogWarning
from streamprog.engine.histories import histories
from streamprog.formats.stored.state_record import decode_states, encode_states
from streamprog.readings.frame import CONTROL, OFFSET
from streamprog.readings.order import REBUILD, in_effect, joined
from tests.support.wearing import wear_model

pytestmark = pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")

RULES = [{"name": "soon", "rul_below": 10.0}]
FITTED_GATE = {"scales": [0.08], "weights": [1.0], "slopes": [0.2], "gap": 1.0}
HOUR, NEW_YEAR = 3600.0, 1767225600.0
IN_1970, IN_2203 = -NEW_YEAR / HOUR, 177 * 8766.0
STEADY = [(float(time), 0.2 * time) for time in range(46)]
"""At its last reading the RUL is 4.9."""


def frame(rows, calendar=False):
    """Rows of (time, wear) or (time, event). On a calendar the time counts hours."""
    cells = [("a", t, *((None, x) if isinstance(x, str) else (x, None))) for t, x in rows]
    table = pl.DataFrame(
        cells, {"unit": str, "time": float, "wear": float, "event": str}, orient="row"
    )
    if calendar:
        return table.with_columns(
            timestamp=NEW_YEAR + HOUR * pl.col("time"), time=pl.lit(None, float)
        )
    return table


def live(model, rows):
    fleet = Fleet(model, RULES)
    fleet.apply(rows)
    return fleet


def replayed(model, rows):
    """With the rebuilds that a worker would make by itself."""
    if "timestamp" in rows:
        rows = rows.drop("time").with_columns(pl.from_epoch(pl.col("timestamp").cast(pl.Int64)))
    return streamprog.replay(rows, model, alerts=RULES, order="arrival", last=True).fleet


def rebuilt(model, rows):
    """With a rebuild on request at the end."""
    asked = joined([rows, pl.DataFrame({"unit": ["a"], CONTROL: [REBUILD]})])
    history = in_effect(
        asked.with_columns(pl.int_range(pl.len()).alias(OFFSET)), [], Fleet(model).late_rows
    )
    return live(model, history)


def restarted(model, rows):
    """With its state stored and read back after each row."""
    fleet = Fleet(model, RULES)
    for row in rows.iter_slices(1):
        fleet.apply(row)
        fleet.restore(decode_states(encode_states(fleet.export())))
    return fleet


def outcome(fleet):
    row = fleet.estimates().row(0, named=True)
    return row["life"], row["status"], row["rul_p50"], fleet.firing()["rule"].to_list()


SOUND = (1, "degrading", pytest.approx(4.9, abs=0.06), ["soon"])


def with_rows(*extra):
    """The steady unit, with each (place, time, value or event) put before its reading `place`."""
    rows = list(STEADY)
    for place, *row in sorted(extra, key=lambda row: row[0])[::-1]:
        rows.insert(place, tuple(row))
    return rows


@pytest.mark.parametrize("way", [replayed, rebuilt, restarted])
@pytest.mark.parametrize(
    ("extra", "calendar"),
    [
        ([(10, 4e9, 1.9), (20, 4e9 + 10, 3.9), (31, 25.5, "recalibrated")], False),
        ([(10, IN_1970, 1.9), (31, 25.5, "recalibrated")], True),
        ([(10, 4e9, 1.9), (10, 4e9 + 1, 2.0)], False),
        ([(10, 90.0, 1.9)], False),
        ([(25, 9000.0 + n, 5.0) for n in range(5)], True),
        ([(0, 4e9, 0.0)], False),
        ([(1, 500.0, 0.1)], False),
        ([(0, IN_1970, 0.0)], True),
        ([(0, IN_1970 + n, 0.0) for n in range(12)], True),
        ([(20, IN_1970 + n, 4.0) for n in range(12)], True),
        ([(0, IN_2203, 0.0)], True),
        ([(0, IN_2203, "installed")], True),
        ([(20, IN_2203, "replaced")], True),
        (
            [(20, IN_2203, "replaced"), (20, IN_2203, "replaced"), (30, IN_2203 + 9, "retired")],
            True,
        ),
        ([(20, 8766.0, "replaced")], True),
        ([(20, IN_1970, "replaced")], True),
        ([(20, 4e9, "retired"), (30, 5e9, "replaced")], False),
    ],
)
def test_stray_times_leave_the_steady_unit_its_rul_and_its_alert(way, extra, calendar):
    assert outcome(way(wear_model(), frame(with_rows(*extra), calendar))) == SOUND


def test_an_event_after_a_long_silence_counts_once_a_reading_confirms_it():
    fleet = live(wear_model(), frame([*STEADY, (20_000.0, "replaced")], calendar=True))
    assert fleet.estimates().select("life", "held").row(0) == (1, 1)
    (life,) = fleet.apply(frame([(20_001.0, 0.2)], calendar=True)).lives
    assert fleet.estimates(details=True).select("life", "held", "age").row(0) == (2, 0, 1)
    assert list(life.states.ages) == [45]


def test_the_backlog_of_an_outage_does_not_cost_a_unit_its_history():
    rows = [*STEADY[:15], *STEADY[44:], *STEADY[15:17]]
    assert live(wear_model(), frame(rows)).estimates(details=True)["readings"][0] == 17


def test_inspections_that_are_years_apart_all_count():
    rows = frame([(6 * 8766.0 * number, float(number)) for number in range(5)], calendar=True)
    assert live(wear_model(), rows).estimates(details=True)["readings"][0] == 5


def test_a_rebuild_survives_the_largest_time_beside_a_dated_event():
    event = pl.DataFrame({"unit": "a", "timestamp": NEW_YEAR, "event": "cleared"})
    rows = joined([frame([*STEADY[:30], (1e100, 9.0)]), event, frame(STEADY[30:])]).drop(OFFSET)
    assert rebuilt(wear_model(), rows[:32]).units == ["a"]
    assert outcome(rebuilt(wear_model(), rows)) == SOUND


@pytest.mark.parametrize("gate", [True, FITTED_GATE])
@pytest.mark.parametrize(
    ("place", "value"), [(0, 65535.0), (0, 8.0), (1, 8.0), (2, -3.4e38), (3, 50.0)]
)
def test_later_readings_refute_a_spike_among_the_first(gate, place, value):
    rows = frame([(t, value if t == place else wear) for t, wear in STEADY])
    for way in (live, restarted):
        assert outcome(way(wear_model().replace(gate=gate), rows)) == SOUND


def test_a_fit_does_not_see_the_readings_that_were_refuted():
    model = wear_model().replace(gate=FITTED_GATE)
    (history,) = histories(frame([(0.0, 65535.0), *STEADY[1:]]), model.preprocessor)
    assert (list(history.ages), history.failed_at) == (list(range(1, 46)), None)


WILD = [(0.0, 0.0), (1.0, 1.0), (2.0, 50.0), (3.0, 3.0), (4.0, 4.0), (5.0, 5.0)]


def test_one_wild_reading_latches_a_failure_and_the_sound_ones_draw_a_warning():
    fleet = Fleet(wear_model())
    with pytest.warns(StreamprogWarning, match="'a' counts as failed, and reads sound again"):
        for time, wear in WILD:
            fleet.update("a", time, {"wear": wear})
    assert fleet["a"].status == "failed"


def test_a_failure_can_be_made_to_wait_for_confirmation():
    fleet = live(wear_model().replace(confirm_failure=2), frame(WILD))
    assert fleet["a"].status == "degrading"
    fleet.apply(frame([(6.0, 11.0), (7.0, 12.0), (8.0, 5.0)]))
    assert fleet.estimates(details=True).select("status", "failed_age").row(0) == ("failed", 7)


_BAD_VALUES = st.sampled_from([65535.0, -3.4e38, -100.0, 25.0, 1e99, float("nan")])
_BAD_TIMES = st.sampled_from([IN_1970, IN_2203, 9000.0, 400.0, -300.0])
_FAULT = st.one_of(
    st.tuples(st.just("value"), _BAD_VALUES),
    st.tuples(st.sampled_from(["time", "two times"]), _BAD_TIMES),
    st.tuples(st.sampled_from(["replaced", "failed", "retired"]), st.just(IN_2203)),
)


@settings(max_examples=60)
@given(
    faults=st.dictionaries(st.integers(0, 4), _FAULT, min_size=1, max_size=3),
    first=st.integers(0, 6),
    gate=st.sampled_from([True, FITTED_GATE]),
    calendar=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_a_few_faults_anywhere_leave_the_estimate_near_the_clean_one(
    faults, first, gate, calendar, seed
):
    faults = {first + 7 * place: fault for place, fault in faults.items()}
    # A first time that is early may be true, unless the model knows how long lives last.
    is_fitted, undecidable = gate is not True, {-300.0} if calendar else {-300.0, IN_1970}
    assume(is_fitted or not undecidable & {*faults.get(0, ())})
    wear = np.random.default_rng(seed).normal(0.17, 0.04, 44).cumsum()
    clean, rows = [(float(time), level) for time, level in enumerate(wear)], []
    for time, level in clean:
        kind, bad = faults.get(int(time), ("", None))
        if kind in ("time", "two times"):
            rows += [(bad + time + step / 2, level) for step in range(1 + (kind != "time"))]
        elif kind == "value":
            rows.append((time, bad))
        else:
            # Only a unit that has shown its pace can have an event judged.
            rows += [(time, level), *([(bad + time, kind)] if kind and time > 8 else [])]
    model = wear_model().replace(gate=gate, age_range=[0, 60] if is_fitted else None)
    expected = live(model, frame(clean, calendar)).estimates().row(0, named=True)
    for way in (live, replayed, rebuilt):
        found = way(model, frame(rows, calendar)).estimates().row(0, named=True)
        assert (found["life"], found["status"]) == (1, "degrading"), (way, rows)
        # A life that is learnt afresh leans more on the prior, whose drift is 18 % above this one.
        assert found["rul_p50"] == pytest.approx(expected["rul_p50"], rel=0.15), (way, rows)
