import signal
import subprocess
import sys
from contextlib import contextmanager
from threading import Thread

import polars as pl
import pytest

from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.serve.estimate_history import EstimateHistory
from streamprog.consumers.serve.service import Service
from streamprog.engine.model import Model
from streamprog.formats.config.config import load_config
from streamprog.serving.snapshot import COLUMNS
from tests.support.broker import free_ports
from tests.support.cli import run_cli
from tests.support.serving import HOSTILE, fetch, wearing
from tests.support.workers import UNIT_A_MODEL, Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")

RULE = 'horizon = 5.0\nlabels = ["depot"]\nalerts = [{name = "soon", rul_below = 3.0}]\n'


@contextmanager
def serving(*sites):
    """Yields a function that asks the API."""
    service = Service([load_config(site.path) for site in sites], port=0)
    thread = Thread(target=service.run)
    thread.start()

    def ask(path, **query):
        assert thread.is_alive()
        return fetch(f"{service.url}/api/v1/{path}", query).json()

    ask.url = service.url
    try:
        yield ask
    finally:
        service.stop()
        thread.join()


def levels(ask, **query):
    return {unit["unit"]: unit["level"] for unit in ask("units", **query)["units"]}


def test_it_follows_all_workers_of_several_fleets(broker, tmp_path):
    with (
        Deployment(tmp_path, broker, settings=f'fleet = "pumps"\n{RULE}') as pumps,
        Deployment(tmp_path, broker, settings='fleet = "fans"') as fans,
    ):
        pumps.start()
        pumps.start()
        pumps.send(*wearing(HOSTILE, range(9)), partition=0)
        pumps.send(*wearing("b", range(4)), partition=1)
        pumps.settle()
        with serving(pumps, fans) as ask:
            wait_for(lambda: ask("fleets")["ready"], "serve to be ready")
            assert list(levels(ask).items()) == [(HOSTILE, 8), ("b", 3)]
            assert ask("unit", name="b")["labels"] == {"depot": "north"}
            assert [alert["unit"] for alert in ask("alerts")["alerts"]] == [HOSTILE]
            assert "A worker creates it" in ask("fleets")["fleets"][1]["notice"]
            assert "streamprog_unit" not in fetch(f"{ask.url}/metrics").text

            fans.start()
            fans.send(reading("fan", 0, 0))
            pumps.send({"unit": HOSTILE, "time": 9, "event": "retired"}, partition=0)
            pumps.send(*wearing("b", [4]), partition=1)
            wait_for(lambda: levels(ask, fleet="fans") == {"fan": 0}, "the second fleet")
            wait_for(lambda: levels(ask) == {"b": 4}, "the changes")
            wait_for(lambda: ask("fleets")["fleets"][0]["alerts_firing"] == {}, "the resolution")

            history = ask("history", name="b")
            assert history["channels"][0]["level"]["value"][-2:] == [3, 4]
            assert history["distribution"]["cdf"][-1] == pytest.approx(0.99, abs=1e-3)
            assert "[archive]" in history["note"]


def test_history_comes_from_the_archive_under_the_model_in_use(broker, tmp_path):
    settings = f'{RULE}archive = {{path = "archive", flush_seconds = 0}}'
    faster = Model(UNIT_A_MODEL | {"parameters": UNIT_A_MODEL["parameters"] | {"mu": 2.0}})
    with Deployment(tmp_path, broker, settings=settings) as site:
        site.start()
        site.send(*wearing("a", range(9)))
        site.settle()
        with Registry(site.config) as registry:
            registry.add_file(faster)
            assert registry.promote(faster.version, "manual", 1)
        wait_for(lambda: site.estimates()["a"]["model"] == faster.version, "the new model")
        with serving(site) as ask:
            wait_for(lambda: ask("fleets")["ready"], "serve to be ready")
            history = ask("history", name="a")
    assert history["note"] is None
    assert history["channels"][0]["readings"]["value"] == list(range(9))
    assert history["rul"]["p50"] == pytest.approx([(10 - y) / 2 for y in range(9)], rel=0.01)
    # As it was sent under the first model: the faster one would have fired at 5.
    assert [(event["event"], event["time"]) for event in history["events"]] == [("firing", 7)]


def test_it_serves_while_the_broker_is_down_and_stops_when_told(tmp_path):
    closed, port = free_ports(2)
    with Deployment(tmp_path, f"127.0.0.1:{closed}") as site:
        command = [sys.executable, "-m", "streamprog", "serve", site.path, "--port", str(port)]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert f"http://127.0.0.1:{port}" in process.stderr.readline()
                assert fetch(f"http://127.0.0.1:{port}/readyz").status == 503
                assert "Kafka" in fetch(f"http://127.0.0.1:{port}/api/v1/fleets").text
            finally:
                process.send_signal(signal.SIGTERM)
        assert process.returncode == 0


@pytest.mark.parametrize(
    ("addition", "words"),
    [(None, "both describe the fleet"), ('token = "s3cret"', "one server has one token")],
)
def test_configs_that_cannot_share_a_server_are_refused(tmp_path, addition, words):
    with Deployment(tmp_path, "127.0.0.1:1") as one, Deployment(tmp_path, "127.0.0.1:1") as two:
        two.path.write_text(two.path.read_text() + addition if addition else one.path.read_text())
        result = run_cli("serve", one.path, two.path)
    assert result.code == 2
    assert words in result.err


def test_the_estimate_history_stays_bounded_and_spans_each_present_life():
    history = EstimateHistory(most_rows=200)
    for step in range(600):
        replaced = {"unit": "b", "life": 1 + step // 300, "age": step % 300}
        history.add(pl.DataFrame([{"unit": "a", "life": 1, "age": step}, replaced], COLUMNS))
    first, second = history.of("a"), history.of("b")
    assert len(first) + len(second) <= 200
    assert first["age"].is_sorted()
    assert (first["age"][0] < 60, first["age"][-1]) == (True, 599)
    assert second["life"].unique().to_list() == [2]
