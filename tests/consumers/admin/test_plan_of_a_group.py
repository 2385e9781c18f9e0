import json

import pytest

import streamprog
from tests.consumers.serve.test_serve import serving
from tests.support.cli import run_cli
from tests.support.serving import wearing
from tests.support.workers import Deployment, wait_for

pytestmark = pytest.mark.xdist_group("broker")
POLICY = 'life_limit = 9.0\nlabels = ["depot"]\ncosts = {planned = 1.0, failure = 20.0}'


def test_the_command_the_server_and_the_worker_give_a_replays_plan(broker, tmp_path):
    messages = [wearing("a", range(9)), wearing("b", range(3))]
    with Deployment(tmp_path, broker, settings=POLICY) as site:
        fleet = streamprog.replay([*messages[0], *messages[1]], config=site.path).fleet
        wanted = dict(fleet.plan().select("unit", "replace_in").rows())
        worker = site.start()
        for partition, own in enumerate(messages):
            site.send(*own, partition=partition)
        site.settle()
        answer = json.loads(run_cli("plan", site.path, "--horizon", 30, "--json").out)
        assert answer["plan"] == fleet.plan().to_dicts()
        assert answer["spares"] == fleet.spares(30.0).to_dicts()
        wait_for(lambda: worker.metric("unit_replace_in", unit="b") == wanted["b"], "the metric")
        with serving(site) as ask:

            def served():
                return {unit["unit"]: unit["plan"]["replace_in"] for unit in ask("plan")["units"]}

            wait_for(lambda: served() == wanted, "the plan")
            site.send({"unit": "a", "time": 9, "event": "failed"}, partition=0)
            wait_for(lambda: served().get("a") == 0, "the failure")
