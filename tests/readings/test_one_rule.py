"""Inputs that once had two answers: what is a message, a number, a local time, or late."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

import streamprog
from streamprog import Fleet, InputError, RulEstimator
from streamprog.formats.config.config import load_config
from streamprog.formats.stored.state_record import decode_states, encode_states
from streamprog.readings.frame import OFFSET
from streamprog.readings.order import in_effect, late_events
from tests.support.cli import run_cli
from tests.support.unit_a import READINGS, estimate, feed, model
from tests.support.untidy import MODEL as UNTIDY_MODEL
from tests.support.untidy import untidy_fleet

MODEL = model({"var_lambda": 0.25})
BERLIN = '[message]\ntimezone = "Europe/Berlin"'


def reading(time, y, **more):
    return {"unit": "a", "time": time, "values": {"y": y}, **more}


def readings(*pairs):
    return [reading(*pair) for pair in pairs]


def event(time, kind, **more):
    return {"unit": "a", "time": time, "event": kind, **more}


def median(fleet):
    return estimate(fleet)["rul_p50"]


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text="", of=MODEL):
        of.save("model.json")
        (tmp_path / "config.toml").write_text(f'model = "model.json"\n{text}')
        return "config.toml"

    return write


def as_file(messages, name="a.jsonl"):
    with (gzip.open if name.endswith(".gz") else open)(name, "wt") as file:
        file.write("\n".join(map(json.dumps, messages)))
    return name


def decoded(messages, path, **options):
    settings = load_config(path)
    decoder = settings.decoder(settings.load_model(), **options)
    return decoder.decode([json.dumps(message).encode() for message in messages])


def test_a_time_that_looks_like_a_date_is_read_as_a_worker_reads_it(config):
    messages = [reading(1_700_000_000 + 3600 * y, y) for y in range(4)]
    with_arrays = [message | {"spectrum": [1, 2]} for message in messages]
    for data in (messages, with_arrays, as_file(messages), as_file(messages, "a.jsonl.gz")):
        run = streamprog.replay(data, config=config('origin = "first-reading"'))
        assert median(run.fleet) == pytest.approx(7290, rel=1e-3)


def test_a_file_of_messages_rejects_what_a_worker_rejects(config):
    data = as_file(readings((0, 0), (1, True), (2, "4,5"), (3, "3")))
    run = streamprog.replay(data, config=config())
    assert (run.fleet.counts["accepted"], len(run.rejected)) == (2, 2)


def test_flat_rows_stay_a_table_and_may_stand_beside_messages(config):
    rows = as_file([{"Unit": "a", "Time": time, "Y": y} for time, y in READINGS[:2]], "rows.jsonl")
    run = streamprog.replay([rows, as_file(readings(*READINGS[2:]))], config=config())
    assert median(run.fleet) == pytest.approx(6.995, abs=2e-3)


def test_a_mapped_file_is_unpacked(config):
    data = as_file([{"id": "a", "time": t, "values": {"y": y}} for t, y in READINGS], "a.jsonl.gz")
    run = streamprog.replay(data, config=config('[message]\nunit = "id"'))
    assert run.fleet.counts["accepted"] == 4


def test_an_option_for_messages_is_applied_or_refused():
    messages = [reading(time, y, kind="axle" if time < 3 else "gear") for time, y in READINGS]
    assert streamprog.replay(messages, MODEL, where="kind == axle").fleet.counts["accepted"] == 3
    with pytest.raises(InputError, match='"events" applies to tables'):
        streamprog.replay(messages, MODEL, events={"unit": ["a"], "time": [2], "event": ["failed"]})


@pytest.mark.parametrize(
    ("messages", "rul"),
    [
        (
            [reading(100, 5), event(101, "replaced", clock_restarts=True),
             *readings((2, 2), (0, 1), (3, 3)), event(4, "recalibrated")],
            6.995,
        ),
        (
            [*readings(*READINGS), event(3.5, "replaced"),
             *readings((0, 0), (1, 0.5), (2, 1)), event(2.5, "recalibrated")],
            17.6,
        ),
        (
            [*readings((0, 0), (1, 1)), event("2026-01-01T00:00:00Z", "replaced"),
             *readings((2, 0), (3, 1), (4, 2)), event(2.5, "recalibrated")],
            17.6,
        ),
    ],
)  # fmt: skip
def test_a_replay_and_the_archive_put_rows_in_one_order(config, messages, rul):
    run = streamprog.replay(messages, config=config(), order="arrival")
    rebuilt, archived = Fleet(MODEL), decoded(messages, config()).readings
    rebuilt.apply(in_effect(archived.with_row_index(OFFSET), [], rebuilt.late_rows))
    assert median(run.fleet) == median(rebuilt) == pytest.approx(rul, rel=3e-3)


def test_a_straggler_after_a_replacement_does_not_restart_the_clock():
    messages = [*readings((0, 0), (2, 2), (3, 3)), event(4, "replaced"), reading(1, 1)]
    messages += [event(2.5, "recalibrated"), *readings((4, 0), (5, 1))]
    assert streamprog.replay(messages, MODEL, order="arrival").fleet["a"].age == 1


@pytest.mark.parametrize("clock", ["usage", "usage and dates", "calendar"])
def test_the_first_late_event_of_each_unit_is_the_one_that_marks_it(config, clock):
    rows = decoded(untidy_fleet(15, 5, clock), config(of=UNTIDY_MODEL)).readings
    fleet, first = Fleet(UNTIDY_MODEL), {}
    for offset, row in enumerate(rows.iter_slices(1)):
        fleet.apply(row)
        first |= {unit: offset for unit in fleet.marked() if unit not in first}
    late = rows.with_row_index(OFFSET)[late_events(rows.with_row_index(OFFSET), fleet.late_rows)]
    assert first
    assert dict(late.group_by("unit").agg(pl.min(OFFSET)).rows()) == first


def day(count):
    return datetime(2026, 1, 1, tzinfo=UTC) + timedelta(days=count)


@pytest.mark.parametrize(
    ("kind", "detail", "value"), [("replaced", "age", 110), ("failed", "failed_age", 190)]
)
@pytest.mark.parametrize("arrives_after", [2, 3])
def test_an_event_with_only_a_date_falls_between_its_readings(kind, detail, value, arrives_after):
    fleet = Fleet(model(threshold=1e3))
    for count in range(4):
        fleet.update("a", 100 * count, {"y": count}, day(count))
        if count + 1 == arrives_after:
            fleet.event("a", None, kind, timestamp=day(1.9))
    assert estimate(fleet)[detail] == pytest.approx(value)


def test_a_unit_that_stays_parked_after_a_dated_event_has_no_late_reading():
    fleet = Fleet(MODEL)
    fleet.update("a", [0, 100], {"y": [0, 1]}, [day(0), day(1)])
    fleet.event("a", None, "replaced", timestamp=day(5))
    fleet.update("a", 100, {"y": 0}, day(6))
    assert (fleet["a"].age, fleet.counts["late"], fleet.marked()) == (0, 0, [])


AUTUMN = [f"2025-10-26T{t}:00" for t in ("01:30", "02:00", "02:30", "02:00", "02:45", "03:00")]


def test_the_repeated_hour_is_read_alike_in_tables_messages_batches_and_restarts(config):
    messages = [reading(time, y) for y, time in enumerate(AUTUMN)]
    table = {"unit": ["a"] * 6, "time": AUTUMN, "y": list(range(6))}
    runs = [
        streamprog.replay(messages, config=config(BERLIN)),
        streamprog.replay(table, MODEL, timezone="Europe/Berlin"),
    ]
    fleet = Fleet(MODEL)
    for message in messages:
        fleet.apply(decoded([message], config(BERLIN)).readings)
        states, counts, fleet = encode_states(fleet.export()), fleet.counts, fleet.blank()
        fleet.restore(decode_states(states), counts)
    for found in (fleet, *(run.fleet for run in runs)):
        assert (found.counts["accepted"], found["a"].age) == (6, 2.5)
        assert median(found) == median(fleet)


def test_a_redelivery_in_the_repeated_hour_is_a_duplicate(config):
    messages = readings((AUTUMN[1], 0), (AUTUMN[1], 0), (AUTUMN[2], 1))
    fleet = streamprog.replay(messages, config=config(BERLIN)).fleet
    assert (fleet.counts["duplicate"], fleet["a"].age) == (1, 0.5)


def test_a_local_time_that_does_not_exist_is_rejected(config):
    messages = [reading(f"2025-03-30T{t}:00", 1) for t in ("01:30", "02:30", "03:00")]
    run = streamprog.replay(messages, config=config(BERLIN), order="arrival")
    assert run.fleet.counts["accepted"] == 2
    assert "does not exist in Europe/Berlin" in run.rejected["reason"][0]


POWER = {"time_scale": "power", "theta": 1.5}


@pytest.mark.parametrize(
    ("before", "change"),
    [
        ({}, {"running_when": "speed > 5"}),
        ({}, {"origin": "first-reading"}),
        ({"parameters": POWER, "origin": "unknown", "typical_life": 30}, {"typical_life": 10}),
    ],
)
def test_a_model_that_would_have_shaped_the_states_otherwise_is_refused(before, change):
    fleet = Fleet(model(**before))
    feed(fleet, [(10 + time, y) for time, y in READINGS])
    other = fleet.model.replace(**change)
    with pytest.raises(InputError, match=next(iter(change))):
        fleet.adopt(other)
    assert fleet.needs_rebuild_for(other)
    assert other.structure == fleet.model.structure


def test_a_change_that_shapes_none_of_the_units_is_adopted():
    fleet = Fleet(model(POWER, typical_life=30), running_when="speed > 5")
    fleet.event("a", 0, "installed")
    feed(fleet, READINGS)
    fleet.adopt(fleet.model.replace(typical_life=10, origin="unknown", running_when="speed > 9"))
    assert fleet["a"].age == 3


def test_a_unit_that_fails_by_a_new_threshold_raises_its_alert_at_once():
    fleet = Fleet(MODEL, [{"name": "failed", "on": "failure"}])
    feed(fleet, READINGS)
    (alert,) = fleet.adopt(MODEL.replace(threshold=2.5))
    assert (alert.state, alert.status, alert.time) == ("firing", "failed", 3)
    assert feed(fleet, [(4, 4)]) == []


def test_the_archive_keeps_quoted_numbers_and_flags(config):
    message = {"unit": "a", "time": 0, "values": {"y": "1.5", "temp": "61.5", "running": True}}
    row = decoded([message], config(), keep_other_signals=True).readings.row(0, named=True)
    assert row == {"unit": "a", "time": 0, "y": 1.5, "temp": 61.5, "running": 1}


def test_true_is_no_wear_in_a_message_of_one_signal(config):
    messages = [{"unit": "a", "time": 0, "tag": tag, "v": True} for tag in ("y", "speed")]
    path = config('running_when = "speed > 0"\n[message]\nsignal = "tag"\nvalue = "v"')
    found = decoded(messages, path)
    assert ([r.position for r in found.rejected], found.readings["speed"].to_list()) == ([0], [1])


def test_the_river_estimator_takes_all_that_an_event_carries():
    estimator = RulEstimator(MODEL)
    rows = [{"time": time, "y": y} for time, y in READINGS]
    restart = {"time": 4, "event": "replaced", "clock_restarts": True, "event_age": 5}
    for count, row in enumerate([*rows, restart, *rows[:3]]):
        estimator.learn_one({"unit": "a", "timestamp": day(count), **row})
    found = estimate(estimator.fleet)
    assert (found["age"], found["timestamp"]) == (7, day(7).timestamp())
    assert found["rul_p50"] == pytest.approx(7.995, abs=2e-3)


@pytest.mark.parametrize("age", [-5, "old", float("inf")])
def test_a_wrong_age_is_refused_by_every_call(age):
    with pytest.raises(InputError, match="not an age"):
        Fleet(MODEL).event("a", 0, "replaced", age=age)
    with pytest.raises(InputError, match="not an age"):
        Fleet(MODEL).update("a", 0, {"y": None, "event": "replaced", "event_age": age})


def test_the_command_reads_messages_as_the_library_does(config):
    data = as_file([reading(1_700_000_000 + 3600 * y, y) for y in range(4)])
    result = run_cli("replay", data, "--config", config('origin = "first-reading"'), "--last")
    assert pl.read_csv(result.out.encode())["rul_p50"][0] == pytest.approx(7290, rel=1e-3)
