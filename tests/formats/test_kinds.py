"""Thirty kinds of export and feed. Each gives what its clean.csv gives, or says what to do first.

kinds/ holds one spelling of each, and tables/test_spellings_of_kinds.py tries others.
"""

import base64
import csv
import io
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.support.cli import run_cli

KINDS = Path(__file__).parent / "kinds"
RESULT = ("status", "life", "level", "rul_p05", "rul_p50", "rul_p95")
TABLE, FEED = "readings.csv --model ../model.json", "messages.jsonl --config config.toml"
TWO_FILES, ORDERS = "first.csv second.csv --model ../model.json", f"{TABLE} --events orders.csv"

UNAMBIGUOUS = {
    "comma-exponent": TABLE,
    "clock-from-1970": TABLE,
    "date-and-hhmm": TABLE,
    "header-grows": TABLE,
    "influx-export": TABLE,
    "wincc-export": TABLE,
    "labview": "readings.lvm --model ../model.json",
    "duration-clock": TABLE,
    "zero-padded-log": TABLE,
    "message-array": FEED,
    "json-in-string": FEED,
    "registry-prefix": FEED,
}

# The command, the column that its message names, and the flags that the message must offer.
RESOLVED_BY_FLAGS = {
    "quality-column": (TABLE, "quality", "--where 'quality == Good'"),
    "failure-flag": (TABLE, "failure", '--event-column "failure" --event-name 1=failed'),
    "sentinel-value": (TABLE, "wear", "--missing 32767"),
    "scaled-units": (TABLE, "wear", '--measure "wear=V"'),
    "units-between-files": (TWO_FILES, "wear", '--measure "wear=mm"'),
    "counter-rollover": (TABLE, "hours", "--rollover 65536"),
    "clock-outruns-dates": (TABLE, "test time (s)", "--scale time=1/1000"),
    "two-column-identity": (TABLE, "position", '--unit-column "train+position"'),
    "leading-zeros-lost": (TWO_FILES, "unit", "--unit-digits 4"),
    "cancelled-work-order": (ORDERS, "status", "--where 'status != CANCELLED'"),
}

# The command, what its message must say, and the edit that follows from that.
RESOLVED_BY_AN_EDIT = {
    "mistyped-odometer": (TABLE, 'line 4: "km" is 200', ("readings.csv", ",200,", ",20,")),
    "rows-lose-a-column": (
        TABLE, 'It seems to lack "load"',
        ("readings.csv", ",20,1.6,43.0\na,30,", ",20,,1.6,43\na,30,,"),
    ),
    "work-order-without-time": (
        ORDERS, 'orders.csv, line 2: "replaced" has a date and no time',
        ("orders.csv", "2025-03-16", "2025-03-16T13:00:00Z"),
    ),
    "epoch-message-time": (
        FEED, 'Set clock = "calendar" and epoch_unit = "s"',
        ("config.toml", "[message]", '[message]\nclock = "calendar"'),
    ),
    "message-list": (
        FEED, 'Set each = "readings"',
        ("config.toml", 'time = "readings[0].time"\nvalues = "readings[0]"',
         'each = "readings"\nvalues = ""'),
    ),
    "named-metrics": (
        FEED, 'Write "metrics[name=wear].value"', ("config.toml", "[0]", "[name=wear]"),
    ),
}  # fmt: skip


@pytest.fixture
def replay(kind, tmp_path, monkeypatch):
    """Replay in a copy of the kind's folder, and give the results and the complaints."""
    shutil.copy(KINDS / "model.json", tmp_path)
    monkeypatch.chdir(shutil.copytree(KINDS / kind, tmp_path / kind))

    def run(command):
        code, out, err = run_cli("replay", *shlex.split(command), "--last")
        results = [[row[name] for name in RESULT] for row in csv.DictReader(io.StringIO(out))]
        warnings = [line for line in err.splitlines() if "warning:" in line]
        assert code in (0, 2)
        return results, err if code else "\n".join(warnings)

    return run


@pytest.fixture
def clean(replay):
    results, complaints = replay("clean.csv --model ../model.json")
    assert results
    assert not complaints
    return results, ""


@pytest.mark.parametrize("kind", UNAMBIGUOUS)
def test_unambiguous_kind_just_works(kind, replay, clean):
    assert replay(UNAMBIGUOUS[kind]) == clean


@pytest.mark.parametrize("kind", RESOLVED_BY_FLAGS)
def test_message_offers_the_flags_that_give_the_right_result(kind, replay, clean):
    command, column, flags = RESOLVED_BY_FLAGS[kind]
    _, complaints = replay(command)
    assert f'"{column}"' in complaints
    assert flags in complaints
    assert replay(f"{command} {flags}") == clean


@pytest.mark.parametrize("kind", RESOLVED_BY_AN_EDIT)
def test_message_leads_to_the_edit_that_gives_the_right_result(kind, replay, clean):
    command, said, (name, old, new) = RESOLVED_BY_AN_EDIT[kind]
    assert said in replay(command)[1]
    Path(name).write_text(Path(name).read_text().replace(old, new))
    assert replay(command) == clean


@pytest.mark.parametrize("kind", ["leading-zeros-merged"])
def test_where_says_when_it_takes_07_for_7(replay, clean):
    command = f"{TABLE} --unit-column axle --where"
    assert 'train == "07"' in replay(f"{command} 'train == 07'")[1]
    assert replay(f"""{command} 'train == "07"'""") == clean


@pytest.mark.parametrize("kind", ["all-rejected"])
def test_feed_with_no_readable_message_is_refused(replay, clean):
    results, complaints = replay(FEED)
    assert not results
    assert '"after.wear" is "AfQ="' in complaints
    messages = Path("messages.jsonl")

    def plain(decimal):
        return f'"wear": {int.from_bytes(base64.b64decode(decimal[1])) / 1000}'

    messages.write_text(re.sub(r'"wear": "(.*?)"', plain, messages.read_text()))
    assert replay(FEED) == clean


def test_every_kind_is_tested():
    tested = {*UNAMBIGUOUS, *RESOLVED_BY_FLAGS, *RESOLVED_BY_AN_EDIT}
    folders = {path.name for path in KINDS.iterdir() if path.is_dir()}
    assert folders - tested == {"leading-zeros-merged", "all-rejected"}
