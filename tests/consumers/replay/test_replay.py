import io
import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import streamprog
from streamprog import InputError, StreamprogWarning
from streamprog.consumers.replay.playback import Playback
from tests.support.cli import run_cli
from tests.support.unit_a import DOCUMENT, READINGS, RUL, frame, model

CONFIG = """
model = "model.json"
[message]
unit = "asset.id"
time = "km"
[message.signals]
y = "data.wear"
[[alerts]]
name = "soon"
rul_below = 7.0
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.json").write_text(json.dumps(DOCUMENT))
    (tmp_path / "config.toml").write_text(CONFIG)
    (tmp_path / "a.csv").write_text("unit,time,y\na,0,0\na,2,2\na,1,1\na,3,3\n")
    return tmp_path


def last_quantiles(estimates):
    return list(estimates.select("rul_p05", "rul_p50", "rul_p95").row(-1))


def test_a_file_is_sorted_by_time_and_gives_an_estimate_after_every_reading(folder):
    run = streamprog.replay("a.csv", model="model.json")
    assert run.estimates["time"].to_list() == [0, 1, 2, 3]
    assert last_quantiles(run.estimates) == RUL
    assert_frame_equal(run.estimates[-1], streamprog.replay("a.csv", model(), last=True).estimates)


def test_in_arrival_order_a_reading_can_be_late(folder):
    assert streamprog.replay("a.csv", model(), order="arrival").fleet.counts["late"] == 1


def test_messages_go_through_the_configs_mapping_and_bad_ones_are_set_aside(folder):
    messages = [{"asset": {"id": "a"}, "km": time, "data": {"wear": y}} for time, y in READINGS]
    (folder / "a.jsonl").write_text("\n".join(['{"unit":', "null", *map(json.dumps, messages)]))
    for data in (['{"unit":', None, *messages], "a.jsonl"):
        run = streamprog.replay(data, config="config.toml", order="arrival")
        assert (last_quantiles(run.estimates), len(run.rejected)) == (RUL, 2)
        assert run.alerts.select("rule", "state", "time").rows() == [("soon", "firing", 3)]


def test_a_late_work_order_ends_as_if_it_had_come_in_time():
    events = [None, None, None, None, None, "replaced", None]
    rows = {"unit": ["a"] * 7, "time": [0, 9, 10, 11, 12, 10, 13], "y": [0, 9, 0, 1, 2, None, 3]}
    run = streamprog.replay(rows | {"event": events}, model(), order="arrival")
    assert (run.estimates["life"][-1], last_quantiles(run.estimates)) == (2, RUL)
    assert run.estimates["status"].to_list() == ["degrading"] * 7


def test_a_list_may_hold_the_rows_of_a_table():
    run = streamprog.replay([{"unit": "a", "time": time, "y": y} for time, y in READINGS], model())
    assert last_quantiles(run.estimates) == RUL


def test_a_history_in_order_is_not_rebuilt_from_one_of_its_chunks():
    rows = frame(*READINGS, (4, "replaced"), (4, 0), (5, "failed"), (5, "replaced"), (5, "cleared"))
    playback = Playback(streamprog.Fleet(model()), in_order=True)
    for chunk in (rows[:6], rows[6:]):
        list(playback.play(chunk, estimates=False))
    assert (playback.fleet["a"].life, playback.fleet.marked()) == (3, [])


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"running_when": "sped > 5"}, 'no "sped"'),
        ({"alerts": [{"name": "soon", "days_below": 7}]}, "no timestamps"),
    ],
)
def test_a_setting_that_can_do_nothing_draws_a_warning(folder, setting, cause):
    with pytest.warns(StreamprogWarning, match=cause):
        streamprog.replay("a.csv", model(), **setting)


@pytest.mark.parametrize(
    ("given", "cause"),
    [({}, "needs a model"), ({"model": DOCUMENT}, "takes a Model"), ({"config": {}}, "the path")],
)
def test_a_replay_needs_a_model(given, cause):
    with pytest.raises(InputError, match=cause):
        streamprog.replay({"unit": ["a"], "time": [0], "y": [0]}, **given)


def test_the_command_pipes_csv_and_says_what_it_did(folder):
    result = run_cli("replay", "a.csv", "--model", "model.json", "--last", "--horizon", 5)
    estimates = pl.read_csv(io.StringIO(result.out))
    assert (last_quantiles(estimates), estimates["rul_capped_mean"][0]) == (RUL, pytest.approx(5))
    assert "4 accepted" in result.err


def test_the_command_writes_estimates_and_alerts_at_a_pace(folder):
    arguments = ["--config", "config.toml", "-o", "out.parquet", "--alerts", "alerts.jsonl"]
    assert run_cli("replay", "a.csv", *arguments, "--speed", 10).code == 0
    assert_frame_equal(
        pl.read_parquet("out.parquet"), streamprog.replay("a.csv", model()).estimates
    )
    assert json.loads((folder / "alerts.jsonl").read_text())["rule"] == "soon"


def test_an_infinite_rul_is_inf_in_a_table_and_null_in_json(folder):
    model({"mu": -0.001}, threshold=8.0).save("model.json")
    for name in ("out.csv", "out.jsonl"):
        run_cli("replay", "a.csv", "--model", "model.json", "--last", "-o", name)
    assert ",inf,inf," in (folder / "out.csv").read_text()
    assert json.loads((folder / "out.jsonl").read_text())["rul_p50"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-o", "a.csv"], "also an input"),
        (["--horizon", "-1"], "horizon"),
        (["--speed", "0"], "positive"),
        (["--alerts", "alerts.csv"], "needs rules"),
        (["--model", "a.csv"], "not valid JSON"),
    ],
)
def test_bad_usage_exits_with_its_cause(folder, arguments, cause):
    result = run_cli("replay", "a.csv", "--model", "model.json", *arguments)
    assert (result.code, result.out) == (2, "")
    assert cause in result.err
