"""The warnings that tables and feeds share, as a feed gets them."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog.errors import StreamprogWarning
from streamprog.readings.checks import Provenance, ReadingCheck, warnings_about
from streamprog.readings.other_columns import OtherColumnCheck

MODEL = Path(__file__).parents[1] / "formats/kinds/model.json"
WEAR = [0.5, 1.1, 1.6, 2.3, 2.8, 3.4]
START = 1_741_932_000
RESULT = ["status", "life", "level", "rul_p50"]


def messages(unit="a", shift=0, wear=WEAR, **fields):
    return [
        {"unit": unit, "time": 10 * at + shift, "values": {"wear": value}, **fields}
        for at, value in enumerate(wear)
    ]


@pytest.fixture
def replay(tmp_path):
    """The first unit's result and the warnings, under the keys that a warning has offered."""

    def run(feed, keys="", order="time"):
        top = "\n".join(re.findall(r"where = \[.*?\]", keys))
        mapped = re.findall(r'\w+ = (?:\[.*?\]|\{.*?\}|"\w+")', keys.replace(top or "\0", ""))
        config = tmp_path / "feed.toml"
        config.write_text(
            "\n".join([f"model = {json.dumps(str(MODEL))}", top, "[message]", *mapped])
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = streamprog.replay(feed, config=config, last=True, order=order).estimates
        texts = [str(w.message) for w in caught if w.category is StreamprogWarning]
        return found.sort("unit").select(RESULT).row(0), texts

    return run


def dated(per_second):
    return [m | {"time": (START + m["time"] * 3600) * per_second} for m in messages()]


def interleaved(*feeds):
    return sorted((message for feed in feeds for message in feed), key=lambda m: m["time"])


@pytest.mark.parametrize(
    "feed",
    [
        interleaved(messages(), messages(shift=25, wear=[32767])),
        interleaved(messages(), messages(shift=5, wear=[-9999] * 3)),
        dated(1000),
        interleaved(messages(quality="Good"), messages(shift=25, wear=[0], quality="Bad")),
        interleaved(messages(opc={"q": 192}), messages(shift=25, wear=[0], opc={"q": 8})),
        interleaved(messages(valid=True), messages(shift=25, wear=[0], valid=False)),
        interleaved(messages(end="A"), messages(shift=1, wear=[1.5 * w for w in WEAR], end="B")),
        interleaved(messages(), [{"unit": "a", "time": 25, "event": "replaced", "status": "void"}]),
    ],
)
def test_warning_offers_the_keys_that_give_the_right_result(replay, feed):
    _, (warning, *_) = replay(feed)
    keys = re.split(r", or |If only", warning)[0]
    if "status" in keys:
        feed = [{"status": "done"} | message for message in feed]
    assert replay(feed, keys) == replay(messages())


@pytest.mark.parametrize(("no", "yes"), [(0, 1), (False, True)])
def test_failure_flag_of_a_feed_is_named(replay, no, yes):
    feed = [*messages(failed=no)[:-1], messages(failed=yes)[-1]]
    _, (warning,) = replay(feed)
    assert replay(feed, warning) == (("failed", 1, 3.4, 0.0), [])


@pytest.mark.parametrize("order", ["time", "arrival"])
@pytest.mark.parametrize("at", [0, 2, 4])
@pytest.mark.parametrize("count", [1, 2, 8])
def test_readings_dated_1970_are_left_out_of_a_feed(replay, order, at, count):
    unset = [m | {"time": 12 + 6 * m["time"]} for m in messages(wear=[0.7] * count)]
    feed = dated(1)
    found, _ = replay([*feed[:at], *unset, *feed[at:]], 'clock = "calendar"', order)
    assert found == replay(messages())[0]


def test_pieces_give_the_warnings_of_the_whole():
    wear = np.random.default_rng(0).normal(5, 1, 30_000)
    wear[[7, 21_001]] = -32768, 65535
    readings = pl.DataFrame({"unit": "a", "time": np.arange(30_000.0), "wear": wear})
    check = ReadingCheck()
    for piece in readings.iter_slices(7000):
        check.see_values(piece)
    (warning,) = warnings_about(readings)
    assert "missing = [-32768, 65535]" in warning
    assert check.warnings(Provenance()) == [warning]


def test_sound_fleets_draw_no_warning():
    """Uneven use, noise with heavy tails, idle spells, and columns that mean nothing."""
    for seed in range(60):
        random = np.random.default_rng(seed)
        units, rows = random.integers(1, 5), random.choice([6, 12, 40, 200])
        size = (units, rows)
        hours = random.uniform(2, 30, size).cumsum(axis=1)
        used = (np.diff(hours, prepend=0) * random.uniform(0.1, 1, size)).cumsum(axis=1)
        readings = pl.DataFrame(
            {
                "unit": np.repeat(np.arange(units), rows).astype(str),
                "time": used.ravel().round(),
                "timestamp": START + 3600 * hours.ravel().round(),
                "wear": (0.01 * used + 0.1 * random.standard_t(3, size)).ravel().round(2),
                "speed": (random.normal(1500, 2, size) * (random.random(size) < 0.9)).ravel(),
            }
        )
        assert warnings_about(readings, Provenance(seconds_a_count=3600)) == []
        others = {name: pl.Series(random.choice(["x", "z"], units * rows)) for name in "abc"}
        check = OtherColumnCheck(["wear"], ["unit"], is_table=True)
        check.see_values(readings, others)
        check.see_histories(readings, others)
        assert check.warnings() == {}
