"""One untidy history gives one answer, whichever way it comes in. New features join this test."""

import csv
import gzip
import json
import math

import pytest

import streamprog
from streamprog import Fleet, RulEstimator
from tests.support.forests import with_forest
from tests.support.refits import ARCHIVE, Refitted
from tests.support.trains import bare_avro
from tests.support.untidy import MODEL, as_row, untidy_fleet

pytestmark = pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")

CLOCKS = ["usage", "usage and dates", "calendar"]
RULES = 'alerts = [{ name = "soon", rul_below = 25.0 }, { name = "failed", on = "failure" }]\n'
_COMPARED = ("life", "time", "age", "status", "level", "rul_p05", "rul_p50", "held", "readings")


def answers(rows):
    """By unit and column. An infinite number is null, as on the estimates topic."""
    cells = {(row["unit"], name): row[name] for row in rows for name in _COMPARED}
    return {key: None if value == math.inf else value for key, value in cells.items()}


def of(fleet, units=None):
    return answers(fleet.estimates(units=units, details=True).iter_rows(named=True))


@pytest.fixture
def config(tmp_path):
    MODEL.save(tmp_path / "model.json")
    (tmp_path / "config.toml").write_text(f'model = "model.json"\n{RULES}')
    return tmp_path / "config.toml"


def replayed(data, config, model=None):
    run = streamprog.replay(data, model, config=config, order="arrival", last=True)
    assert run.rejected.is_empty()
    return run.fleet


def write_table(path, messages, clock):
    rows = [as_row(message) for message in messages]
    for row in rows:
        if isinstance(row["time"], str) and clock != "calendar":
            row["timestamp"] = row.pop("time")
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("clock", CLOCKS)
def test_lists_files_tables_updates_and_river_agree(config, clock, seed):
    model = with_forest(MODEL) if seed else MODEL
    model.save(config.with_name("model.json"))
    messages = untidy_fleet(40, seed, clock)
    fleet = replayed(messages, config)
    expected, lines = of(fleet), config.with_name("messages.jsonl.gz")
    lines.write_bytes(gzip.compress("\n".join(map(json.dumps, messages)).encode()))
    for data in (lines, write_table(config.with_name("table.csv"), messages, clock)):
        other = replayed(data, config)
        assert of(other) == expected
        assert other.firing().sort("unit", "rule").equals(fleet.firing().sort("unit", "rule"))

    updated, estimator = Fleet(model), RulEstimator(model)
    for row in map(as_row, messages):
        updated.update(row["unit"], row["time"], row, row.get("timestamp"))
        estimator.learn_one(row)
    assert of(estimator.fleet) == of(updated)
    # With no history to rebuild from, the library names the units that it cannot make exact.
    exact = sorted(set(fleet.units) - set(updated.marked()))
    assert 10 < len(exact) < 40
    assert of(updated, exact) == of(fleet, exact)


@pytest.mark.parametrize("clock", CLOCKS)
def test_avro_with_many_readings_to_a_message_agrees(config, clock):
    messages = untidy_fleet(40, 0, clock)
    scalar = ["null", "boolean", "double", "string"]
    reading = {"type": "map", "values": [*scalar, {"type": "map", "values": scalar}]}
    fields = [{"name": "batch", "type": {"type": "array", "items": reading}}]
    schema = {"type": "record", "name": "Batch", "fields": fields}
    config.with_name("batch.avsc").write_text(json.dumps(schema))
    mapping = '[message]\nencoding = "avro"\nschema = "batch.avsc"\neach = "batch"'
    (mapped := config.with_name("avro.toml")).write_text(config.read_text() + mapping)
    batches = [messages[start : start + 7] for start in range(0, len(messages), 7)]
    payloads = [bare_avro(schema, {"batch": batch}) for batch in batches]
    assert of(replayed(payloads, mapped)) == of(replayed(messages, config))


@pytest.mark.xdist_group("broker")
def test_a_worker_and_a_rebuild_from_its_archive_agree_with_a_replay(broker, tmp_path):
    messages = [
        message | {"unit": f"{clock} {message['unit']}"}
        for clock in CLOCKS
        for message in untidy_fleet(40, 2, clock)
    ]
    for message in messages:
        if "values" in message:
            # The forest reads it, and cannot be promoted unless the archive has it.
            message["values"] = message["values"] | {"load": 1.0 + len(message["unit"]) % 2}
    with Refitted(tmp_path, broker, MODEL, RULES + ARCHIVE) as deployment:
        deployment.start()
        for start in range(0, len(messages), 300):
            deployment.send(*messages[start : start + 300])
            deployment.settle()
        noisier = with_forest(MODEL).replace(parameters=MODEL.parameters | {"sigma2_eps": 0.01})
        noisier.save(tmp_path / "noisier.json")
        for model in (MODEL, noisier):
            if model is noisier:
                deployment.cli("models", "promote", "CONFIG", tmp_path / "noisier.json")
            deployment.wait_until_idle()
            fleet = replayed(messages, deployment.path, model)
            assert answers(deployment.estimates().values()) == of(fleet)
            assert deployment.firing() == set(fleet.firing().select("unit", "rule").rows())
