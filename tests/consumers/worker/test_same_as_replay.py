"""Whatever the number of workers, and whatever befalls them, the results are those of a replay."""

import pytest

import streamprog
from streamprog.evaluation.train_fleet import simulate_train_fleet
from streamprog.formats.tables import read_table
from tests.support.cli import run_cli
from tests.support.faults import FaultRun, differences
from tests.support.wearing import wear_model
from tests.support.workers import Deployment, wait_for

pytestmark = pytest.mark.xdist_group("broker")

RULES = """
running_when = "speed > 5"
labels = ["depot"]

[[alerts]]
name = "soon"
quantile = 0.05
rul_below = 60000.0
for_readings = 3

[[alerts]]
name = "likely"
p_fail_above = 0.5
horizon = 30000.0
"""


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Trains with their work orders, dates, idle spells and spikes."""
    path = tmp_path_factory.mktemp("trains") / "trains.parquet"
    simulate_train_fleet(3, 60, 1).in_order.write_parquet(path)
    return path


@pytest.fixture(scope="module")
def model():
    return wear_model(mu=1e-4, var_lambda=1e-9, sigma2=1e-5, sigma2_eps=1.0).replace(
        signals=["dBn"], threshold=25.0, gate=True, horizon=30000.0
    )


@pytest.mark.parametrize("count", [1, 2, 3])
def test_any_number_of_workers_gives_the_results_of_replay(broker, tmp_path, history, model, count):
    with Deployment(tmp_path, broker, model, RULES, partitions=6, interval=0.3) as deployment:
        workers = [deployment.start() for _ in range(count)]
        wait_for(lambda: all(len(w.samples("lag_messages")) == 6 // count for w in workers))
        assert run_cli("publish", history, "--config", deployment.path).code == 0
        deployment.settle()

        run = streamprog.replay(history, config=deployment.path)
        live = deployment.estimates()
        final = run.fleet.estimates()
        assert len(live) == len(final) > 20
        assert [live[unit]["rul_p05"] for unit in final["unit"]] == final["rul_p05"].to_list()
        heard = sorted((alert["id"], alert["state"]) for alert in deployment.alerts())
        assert heard == sorted(run.alerts.select("id", "state").rows())
        assert len(heard) > 20
        assert differences(deployment, read_table(history, labels=["depot"]).readings) == []
        assert all(worker.metric("messages_total") > 0 for worker in workers)


def test_faults_change_nothing(own_broker, tmp_path, history, model):
    readings = read_table(history, labels=["depot"]).readings
    with Deployment(
        tmp_path, own_broker.address, model, RULES, partitions=6, interval=0.05
    ) as deployment:
        run = FaultRun(deployment, own_broker, seed=1)
        assert run.run(readings, ["freeze", "join", "kill", "restart_broker", "leave"]) == []
