"""Feeds whose messages are not one reading at fixed places."""

import base64
import json
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings

import streamprog
from streamprog.errors import InputError
from streamprog.formats.messages.decoder import Decoder
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.readings.comparison import Comparison
from streamprog.validation import validated
from tests.support.cli import run_cli
from tests.support.messages import anything
from tests.support.workers import UNIT_A_MODEL

WEAR = [(0, 0.5), (10, 1.1), (20, 1.6), (30, 2.3), (40, 2.8), (50, 3.4)]
PAIRS = [WEAR[:2], WEAR[2:4], WEAR[4:]]


def decode(*messages, columns=("y",), envelope=None, options=None, **keys):
    payloads = [m if isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
    decoder = Decoder(MessageMapping(**keys), columns, **options or {})
    return decoder.decode(payloads, (), envelope and [envelope] * len(payloads))


def own(time, y):
    return {"unit": "a", "time": time, "values": {"y": y}}


def metrics(time, y, name="name", value="value"):
    items = [{name: "state", value: "on"}] * (time == 30) + [{name: "y", value: y}]
    return {"unit": "a", "time": time, "metrics": [*items, {name: "heat", value: 41}]}


LISTS = [{"unit": "a", "readings": [{"time": t, "y": y} for t, y in pair]} for pair in PAIRS]
FEEDS = {
    "arrays": ("", [[own(*a), own(*b)] for a, b in PAIRS]),
    "arrays among objects": ("", [own(*WEAR[0]), [], [own(*point) for point in WEAR[1:]]]),
    "json in text": (
        'time = "body.t"\nvalues = "body"',
        [{"unit": "a", "body": json.dumps({"t": t, "y": y}, indent=1)} for t, y in WEAR],
    ),
    "values in text": (
        'clock = "usage"',
        [own(t, y) | {"values": f'{{"y": {y}}}'} for t, y in WEAR],
    ),
    "a list in text": (
        'signals = { y = "v[1]" }',
        [own(t, 0) | {"v": f"[9, {y}]"} for t, y in WEAR],
    ),
    "prefixes that hold line ends": (
        "",
        [
            b"\0" + number.to_bytes(4, "big") + json.dumps(own(*point)).encode()
            for number, point in zip((7, 10, 13, 32, 2570, 100_001), WEAR, strict=True)
        ],
    ),
    "a list": ('each = "readings"\nvalues = ""', LISTS),
    "lists in a list": ('each = "cars[].readings"\nvalues = ""', [{"cars": LISTS}]),
    "a list of one as an object": (
        'each = "r"',
        [{"unit": "a", "r": {"time": t, "values": {"y": y}}} for t, y in WEAR],
    ),
    "a map": (
        'each = "at"\ntime = "$index"\nsignals = { y = "$element" }',
        [{"unit": "a", "at": dict(pair)} for pair in PAIRS],
    ),
    "by name": ('signals = { y = "metrics[name=y].value" }', [metrics(*p) for p in WEAR]),
    "names and values": (
        'each = "metrics"\nsignal = "n"\nvalue = "v"',
        [metrics(*point, "n", "v") for point in WEAR],
    ),
    "codes for no value": (
        'missing = [32767, "n.a."]',
        [own(*point) for point in [*WEAR, (51, 32767), (52, "32767.0"), (53, "n.a.")]],
    ),
}


def replayed(tmp_path, mapping, messages, top=""):
    (tmp_path / "model.json").write_text(json.dumps(UNIT_A_MODEL))
    (config := tmp_path / "feed.toml").write_text(
        f'model = "model.json"\n{top}\n[message]\n{mapping}'
    )
    lines = [m if isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
    (feed := tmp_path / "feed.jsonl").write_bytes(b"\n".join(lines) + b"\n")
    return run_cli("replay", feed, "--config", config, "--last")


@pytest.mark.parametrize("shape", FEEDS)
def test_each_shape_gives_the_result_of_plain_messages(shape, tmp_path):
    expected = replayed(tmp_path, "", [own(*point) for point in WEAR])
    result = replayed(tmp_path, *FEEDS[shape])
    assert (result.code, result.out) == (0, expected.out)
    assert "6 accepted" in result.err
    assert "warning" not in result.err
    assert "Set aside" not in result.err


@pytest.mark.parametrize(
    ("mapping", "messages", "code", "words"),
    [
        ('time = "readings[0].time"\nvalues = "readings[0]"', LISTS, 0, 'each = "readings"'),
        ('time = "readings.time"\nvalues = "readings"', LISTS, 2, "is a list: to read each"),
        (
            'signals = { y = "metrics[0].value" }',
            [metrics(*point) for point in WEAR[:2]],
            0,
            '"metrics[name=y].value"',
        ),
        ("clock = 'usage'", [own(0, "AfQ=")], 2, "decimal.handling.mode"),
    ],
)
def test_a_mapping_that_misreads_its_feed_is_named_with_the_remedy(
    mapping, messages, code, words, tmp_path
):
    result = replayed(tmp_path, mapping, messages)
    (line,) = [line for line in result.err.splitlines() if line.startswith(("warning:", "error:"))]
    assert (result.code, words in line) == (code, True)


def test_where_says_when_it_keeps_two_spellings_of_a_number():
    feed = [own(1, 1) | {"train": train} for train in ("07", "07", "8", 7)]
    for test, kept, warnings in (("train == 07", [0, 1, 3], 1), ('train == "07"', [0, 1], 0)):
        decoded = decode(*feed, options={"where": [Comparison.parse(test)]})
        assert (decoded.positions, len(decoded.warnings)) == (kept, warnings)


def test_an_element_comes_before_its_message_and_a_bad_one_costs_only_itself():
    boxes = [
        {"position": 1, "values": {"y": 1}},
        {"position": 2, "values": {"y": "broken"}},
        {"position": 3, "values": {"y": None, "speed": 5}, "time": 8},
    ]
    train = {"train": "T1", "time": 7, "values": {"y": 99, "speed": 80}, "boxes": boxes}
    event = {"train": "T1", "position": 2, "time": 9, "event": "replaced"}
    keys = {"each": "boxes", "unit_parts": ["train", "position"], "columns": ("y", "speed")}
    decoded = decode(train, event, train | {"boxes": []}, **keys)
    assert decoded.readings.rows() == [
        ("T1/1", 7.0, None, 1.0, 80.0),
        ("T1/3", 8.0, None, None, 5.0),
        ("T1/2", 9.0, "replaced", None, None),
    ]
    assert (decoded.positions, decoded.filtered) == ([0, 0, 1], 1)
    ((position, _, reason),) = decoded.rejected
    assert (position, reason[:33]) == (0, 'boxes[1]: "values.y" is "broken",')


def test_the_names_and_values_of_one_message_make_one_reading():
    keys = {"each": "metrics", "signal": "name", "value": "value", "columns": ("y", "heat")}
    assert decode(metrics(30, 2.3), **keys).readings.rows() == [("a", 30.0, 2.3, 41.0)]


def test_paths_reach_the_key_the_headers_and_the_timestamp():
    headers = [("depot", b"north"), ("trace", b"\xff"), ("none", None)]
    envelope = SimpleNamespace(key=b'{"id": 17}', headers=headers, timestamp=1_700_000_000_500)
    keys = {"unit": "$key.id", "time": "$timestamp", "labels": {"depot": "$headers.depot"}}
    decoded = decode({"values": {"y": 1}}, envelope=envelope, options={"labels": ["depot"]}, **keys)
    assert decoded.readings.rows() == [("17", None, 1_700_000_000.5, 1.0, "north")]


def test_a_work_order_needs_only_a_date_and_other_work_is_passed_over():
    keys = {"timestamp": "closed", "event": "type", "events": {"SWAP": "replaced", "WASH": ""}}
    orders = [{"unit": "a", "closed": "2023-11-14T22:13:20Z", "type": t} for t in ("SWAP", "WASH")]
    decoded = decode(*orders, orders[0] | {"closed": ""}, **keys)
    assert decoded.readings.rows() == [("a", None, 1.7e9, "replaced", None)]
    assert (decoded.filtered, len(decoded.rejected)) == (1, 1)
    assert decode({"unit": "a", "timestamp": 1.7e9, "values": {"y": 1}}).rejected


def from_csv(payload, key, headers):
    if payload == b"endless":
        return iter(lambda: own(0, 0), None)
    cells = [line.split(",") for line in payload.decode().split(";")]
    unit = (key + headers["side"]).decode()
    return [{"unit": unit, "time": int(t), "values": {"y": np.float32(y)}} for t, y in cells]


def test_a_decoder_that_raises_costs_one_message():
    envelope = SimpleNamespace(key=b"a", headers=[("side", b"L")], timestamp=0)
    name = f"{__name__}:from_csv"
    decoded = decode(b"1,0.5;2,1.5", b"x,1", b"endless", b"3,2", envelope=envelope, decoder=name)
    assert decoded.readings.rows() == [("aL", 1.0, 0.5), ("aL", 2.0, 1.5), ("aL", 3.0, 2.0)]
    assert [rejection[:2] for rejection in decoded.rejected] == [(1, "decoder"), (2, "limit")]
    assert "ValueError: invalid literal" in decoded.rejected[0].reason
    with pytest.raises(InputError, match="cannot load the decoder"):
        decode(decoder="no_such_module:read")


def test_waveforms_give_the_features_of_the_features_command():
    counts = np.random.default_rng(0).integers(-3000, 3000, 512).astype("<i2")
    expected = streamprog.features(
        {"axle": counts / 100}, channels={"axle": "axle"}, sample_rate=25600, band=(2000, 9000)
    )
    expected = expected.drop("unit", "time")
    waveform = {
        "path": "samples",
        "rate": 25600,
        "band": [2000, 9000],
        "dtype": "int16",
        "scale": 0.01,
    }
    spellings = [counts.tolist(), base64.b64encode(counts).decode(), [1, 2], [[1], "x"], "%"]
    decoded = decode(
        *({"unit": "a", "time": 1, "samples": samples} for samples in spellings),
        columns=expected.columns,
        waveforms={"axle": waveform},
    )
    assert np.allclose(decoded.readings.select(expected.columns), expected, rtol=1e-12)
    assert (decoded.positions, len(decoded.rejected)) == ([0, 1], 3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"unit": "a", "unit_parts": ["a", "b"]}, "not both"),
        ({"each": ""}, "is empty"),
        ({"time": "a[name=].b"}, "write a path"),
        ({"schema_registry": "user:secret@host"}, "write one URL"),
        ({"schema": "feed.avsc"}, "set encoding"),
        ({"waveforms": {"a": {"path": "s", "rate": 100, "band": [1, 90]}}}, "rate of 180"),
    ],
)
def test_a_mapping_that_cannot_work_is_refused(keys, words):
    with pytest.raises(InputError, match=words) as refusal:
        validated(MessageMapping, keys)
    assert "secret" not in str(refusal.value)


SHAPED = [
    Decoder(MessageMapping(**keys), ["y", "rms_z"], labels=["z"], keep_other_signals=True)
    for keys in (
        {"each": "y", "unit_parts": ["unit", "$index"], "values": "", "missing": [0]},
        {"each": "y[].z", "signal": "z", "value": "$element", "timestamp": "z"},
        {
            "signals": {"y": "y[z=1].y"},
            "labels": {"z": "z[0].y"},
            "waveforms": {"z": {"path": "z"}},
        },
        {"time": "y[0].z", "values": "z[1]"},
    )
]
strange = anything | anything.map(json.dumps)


@settings(max_examples=200)
@given(strange, strange)
def test_any_content_is_read_or_rejected_under_any_shape(y, z):
    payload = json.dumps({"unit": "a", "time": 1, "y": y, "z": z}).encode()
    for decoder in SHAPED:
        decoded = decoder.decode([payload])
        assert decoded.positions or decoded.rejected or decoded.filtered
        assert all(rejection.reason.encode() for rejection in decoded.rejected)
