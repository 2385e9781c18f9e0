"""Decoding and encoding messages."""

import json
import math
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamprog.errors import InputError
from streamprog.formats.messages import schemas
from streamprog.formats.messages.decoder import Decoder
from streamprog.formats.messages.encoder import Encoder
from streamprog.formats.messages.files import keyed_lines, stream_messages
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import EVENTS, MAX_MAGNITUDE, MAX_NAME_BYTES, UNKNOWN_AGE
from tests.support.messages import GOOD, message, odd_payloads

NESTED = {
    "unit": "asset.id",
    "time": "odometer.km",
    "timestamp": ["sent.at"],
    "event": "work.kind",
    "age": "work.age",
    "signals": {"y": "axes[1].rms"},
    "labels": {"depot": "asset.depot"},
    "events": {"SWAP": "replaced"},
}


def decode(*messages, mapping=None, columns=("y",), **options):
    payloads = [json.dumps(m).encode() if isinstance(m, dict) else m for m in messages]
    return Decoder(MessageMapping(**mapping or {}), columns, **options).decode(payloads)


def test_the_published_schemas_are_current():
    folder = Path(__file__).parents[3] / "docs" / "schemas"
    published = {path.name: json.loads(path.read_text()) for path in folder.iterdir()}
    remedy = "run: python -m streamprog.formats.messages.schemas docs/schemas"
    assert published == schemas.json_schemas(), remedy


def test_another_shape_is_mapped_onto_ours():
    theirs = {
        "asset": {"id": 17, "depot": "north"},
        "odometer": {"km": "1250.5"},
        "sent.at": 1_700_000_000_500,
        "axes": [{"rms": 9}, {"rms": 0.53}],
        "work": {"kind": "SWAP", "age": "unknown"},
        "clock_restarts": True,
    }
    decoded = decode(theirs, mapping=NESTED | {"epoch_unit": "ms"}, labels=["depot"])
    assert decoded.readings.to_dicts() == [
        {
            "unit": "17", "time": 1250.5, "timestamp": 1_700_000_000.5, "event": "replaced",
            "event_age": UNKNOWN_AGE, "clock_restarts": True, "y": 0.53, "depot": "north",
        }
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("time", "mapping"),
    [
        ("2023-11-14T22:13:20Z", {}),
        ("2023-11-14T23:13:20.000000000+01:00", {}),
        ("2023-11-14 23:13:20", {"timezone": "Europe/Oslo"}),
        (1_700_000_000_000, {"clock": "calendar", "epoch_unit": "ms"}),
    ],
)
def test_a_date_as_the_time_means_a_calendar_clock(time, mapping):
    readings = decode(message(time=time), mapping=mapping).readings
    assert readings.select("time", "timestamp").row(0) == (None, 1.7e9)


@pytest.mark.parametrize("values", ['{"y": null}', '{"y": ""}', '{"y": NaN}', '{"y": "inf"}', "{}"])
def test_an_absent_value_is_missing_and_not_a_fault(values):
    (value,) = decode(b'{"unit": "a", "time": 1, "values": %b}' % values.encode()).readings["y"]
    assert value is None or not math.isfinite(value)


@pytest.mark.parametrize(
    ("bad", "kind", "words"),
    [
        (None, "empty", "retired"),
        (b'{"unit":', "not_json", "column 8"),
        (GOOD + GOOD, "not_json", "one JSON object"),
        (GOOD.decode().encode("utf-16"), "not_json", "UTF-8"),
        (b"[" * 50_000, "not_json", "not JSON"),
        (b"[[%b]]" % GOOD, "invalid", "not a JSON object"),
        ({"time": 1}, "invalid", '"unit" is missing'),
        (message(unit=""), "invalid", "not a name"),
        (message(unit=True), "invalid", "not a name"),
        (message(unit="é" * 129), "invalid", "longer than 256 bytes"),
        (message(time=None), "invalid", '"time" is null'),
        (message(time=math.nan), "invalid", "finite"),
        (message(time=1e200), "invalid", "usable time"),
        (message(time="2023-11-14 23:13"), "invalid", "no zone"),
        (message(timestamp=1.7e12), "invalid", "epoch_unit"),
        (message(values={"y": "n.a."}), "invalid", '"values.y" is "n.a.", not a number'),
        (message(values={"y": True}), "invalid", "not a number"),
        (message(values=[0.5]), "invalid", 'no "values.y"'),
        (message(event="replace"), "invalid", 'Did you mean "replaced"'),
        (message(event="installed", age=-1), "invalid", "not an age"),
        (message(event="installed", clock_restarts="yes"), "invalid", "true or false"),
        (message(values={f"s{n}": 0 for n in range(257)}), "limit", "257 signals"),
        (message(padding="x" * 70_000), "limit", "message_bytes"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_message_is_rejected_alone_with_its_reason(bad, kind, words):
    decoded = decode(GOOD, bad, b"\xef\xbb\xbf" + GOOD)
    assert decoded.positions == [0, 2]
    ((position, found, reason),) = decoded.rejected
    assert (position, found) == (1, kind)
    assert words in reason


def test_where_passes_over_other_equipment_unread_and_keeps_bare_events():
    where = [Comparison.parse("kind == axle"), Comparison.parse("batch >= 2")]
    decoded = decode(
        message(labels={"kind": "axle"}, batch="2"),
        message(kind="axle", batch=1),
        {"kind": "wheel", "shaped": "otherwise"},
        message(),
        {"unit": "a", "time": 1, "event": "replaced"},
        {"unit": "a", "time": 1, "event": "replaced", "kind": "wheel"},
        where=where,
    )
    assert (decoded.positions, decoded.filtered, decoded.rejected) == ([0, 4], 4, [])


def test_a_feed_may_send_one_signal_a_message():
    feed = [{"unit": "a", "time": 1, "tag": tag, "v": 2} for tag in ("z", "humidity", "y")]
    decoded = decode(*feed, mapping={"signal": "tag", "value": "v"}, columns=("y", "z"))
    assert decoded.readings.select("y", "z").rows() == [(None, 2.0), (2.0, None)]
    assert decoded.filtered == 1


def test_other_signals_are_kept_for_the_archive_within_bounds():
    values = {"y": 1, "z": 2, "note": "text", "time": 9, "on": True, "kafka_offset": 3, "^a$": 4}
    readings = decode(message(values=values), keep_other_signals=True).readings
    assert readings.to_dicts() == [{"unit": "b-17", "time": 1250.0, "y": 1.0, "z": 2.0, "on": 1.0}]
    inventive = [message(values={"y": 1, f"s{n}": 1}) for n in range(400)]
    assert decode(*inventive, keep_other_signals=True).readings.shape == (400, 258)


@pytest.mark.parametrize("keep_other_signals", [False, True])
@pytest.mark.parametrize("mapping", [{}, {"missing": [2.0]}, {"values": ""}, NESTED])
def test_messages_that_are_read_together_give_what_each_would(mapping, keep_other_signals):
    usual = {"unit": "a", "time": 1.0, "values": {"y": 2.0}, "y": 3.0}
    usual |= {"asset": {"id": "b"}, "odometer": {"km": 4}, "axes": [{}, {"rms": 5.0}]}
    changes = [
        {},
        {"time": "2025-03-01T08:30:00Z"},
        {"values": {"y": 2.0, "z": 7.0}},
        {"values": dict.fromkeys(["y", *map(str, range(300))], 1.0)},
        {"values": '{"y": 6.0}', "axes": '[{}, {"rms": 6.0}]'},
        {"values": {}},
        {"values": None},
        {"labels": '{"depot": "north"}'},
        {"event": "failed", "values": None},
        {"unit": None},
    ]
    options = {"labels": ("depot",), "keep_other_signals": keep_other_signals}
    for change in changes:
        messages = [usual, usual | change, usual]
        together = decode(*messages, mapping=mapping, **options)
        # A message that is a list is always read by itself.
        lists = (json.dumps([one]).encode() for one in messages)
        apart = decode(*lists, mapping=mapping, **options)
        assert together.readings.equals(apart.readings), change
        assert (together.positions, together.rejected) == (apart.positions, apart.rejected)
        assert {0, 2} <= set(together.positions)


def test_files_and_lists_give_the_place_of_each_rejection(tmp_path):
    path = tmp_path / "feed.jsonl"
    path.write_bytes(b"\xef\xbb\xbf" + GOOD + b"\r\n\r\nnonsense\r" + GOOD)
    decoder = Decoder(MessageMapping(), ["y"])
    for data, place in ((path, "line 3"), ([message(), "nonsense", GOOD], "message 2")):
        ((readings, rejected),) = stream_messages(decoder, data)
        assert len(readings) == 2
        assert rejected.select("place", "text").rows() == [(place, "nonsense")]
    assert [key for key, _ in keyed_lines(MessageMapping(), path)] == [b"b-17", None, b"b-17"]


@pytest.mark.parametrize("content", [b"[\n%b\n]" % GOOD, GOOD.decode().encode("utf-16")])
def test_a_file_that_is_not_json_lines_is_refused_whole(tmp_path, content):
    (tmp_path / "feed.jsonl").write_bytes(content)
    with pytest.raises(InputError, match=r"feed\.jsonl is"):
        list(keyed_lines(MessageMapping(), tmp_path / "feed.jsonl"))


DECODERS = [
    Decoder(MessageMapping(), ["y"], labels=["z"]),
    Decoder(MessageMapping(clock="calendar", timezone="UTC"), ["y"], flags=["y"]),
    Decoder(MessageMapping(), ["y"], where=[Comparison.parse("y < 1")], keep_other_signals=True),
    Decoder(MessageMapping(signal="kind", value="age"), ["y"]),
]


@settings(max_examples=150)
@given(st.lists(odd_payloads, max_size=6), st.sampled_from(DECODERS))
def test_every_message_is_accounted_for_whatever_its_neighbours(payloads, decoder):
    together = decoder.decode(payloads)
    assert len(together.positions) + len(together.rejected) + together.filtered == len(payloads)
    assert all(rejection.reason for rejection in together.rejected)
    for position, row in zip(together.positions, together.readings.to_dicts(), strict=True):
        (alone,) = decoder.decode([payloads[position]]).readings.to_dicts()
        assert repr({name: row[name] for name in alone}) == repr(alone)
        assert 0 < len(row["unit"].encode()) <= MAX_NAME_BYTES
        assert abs(row["timestamp"] if row["time"] is None else row["time"]) <= MAX_MAGNITUDE
        assert row.get("event") in (*EVENTS, None)


numbers = st.floats(-1e100, 1e100)
moments = st.integers(0, 4 * 10**15).map(lambda microseconds: microseconds / 1e6)
names = st.text(min_size=1, max_size=MAX_NAME_BYTES // 4)
plain = {"event": st.none(), "event_age": st.none(), "clock_restarts": st.none()}
events = {
    "event": st.sampled_from(EVENTS),
    "event_age": st.none() | st.just(UNKNOWN_AGE) | st.floats(0, 1e9),
    "clock_restarts": st.none() | st.booleans(),
}
rows = st.one_of(
    st.fixed_dictionaries(
        {"unit": names, "time": time, "timestamp": stamp}
        | kind
        | {"y": st.none() | numbers, "z": st.none() | numbers, "depot": st.none() | names}
    )
    for time, stamp in ((numbers, st.none() | moments), (st.none(), moments))
    for kind in (plain, events)
)


@given(st.lists(rows, min_size=1, max_size=4), st.sampled_from([{}, NESTED, {"values": ""}]))
def test_what_is_published_decodes_to_the_same_readings(readings, mapping):
    kinds = {
        "unit": pl.String,
        "event": pl.String,
        "depot": pl.String,
        "clock_restarts": pl.Boolean,
    }
    frame = pl.DataFrame(readings, {name: kinds.get(name, pl.Float64) for name in readings[0]})
    encoder = Encoder(MessageMapping(**mapping), ["depot"])
    payloads = [payload for _, _, payload in encoder.encode(frame)]
    decoded = decode(*payloads, mapping=mapping, columns=("y", "z"), labels=["depot"])
    assert [dict.fromkeys(frame.columns) | row for row in decoded.readings.to_dicts()] == readings
    if not mapping:
        assert all(schemas.Reading.model_validate_json(payload) for payload in payloads)
