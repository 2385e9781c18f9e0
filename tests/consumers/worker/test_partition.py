"""A partition's records, with no broker."""

import json
from itertools import count
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamprog.consumers.worker.partition import Partition
from streamprog.consumers.worker.record_processor import RecordProcessor, batches
from streamprog.formats.config.config import load_config
from streamprog.formats.messages import schemas
from streamprog.formats.messages.decoder import OWN_HEADER
from streamprog.formats.messages.partition_state import Checkpoint, PartitionState
from tests.support.messages import odd_payloads, valid_but_strange
from tests.support.workers import UNIT_A_MODEL, reading

CONFIG = """
model = "model.json"
labels = ["z"]
alerts = [{ name = "soon", rul_below = 9.0 }, { name = "failed", on = "failure" }]
kafka = { group = "g" }
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("partition")
    (folder / "model.json").write_text(json.dumps(UNIT_A_MODEL))
    (folder / "config.toml").write_text(CONFIG)
    return load_config(folder / "config.toml", {})


class Rig:
    """Keeps a partition's records where a broker would."""

    def __init__(self, config):
        self.config, self.model = config, config.load_model()
        self.processor = RecordProcessor(config)
        self.stored, self.written = PartitionState("here"), []
        self._offsets = count()
        self.restart()

    def restart(self):
        fleet = self.config.make_fleet(self.model)
        if self.stored.records:
            fleet.restore(self.stored.states())
            fleet.take_changed()
        saved, structure = self.stored.checkpoint, self.model.structure
        fresh = Checkpoint(
            topic_id="t", partitions=1, offset=0, model=self.model.version, structure=structure,
            file_structure=structure,
        )  # fmt: skip
        self.partition = Partition(0, fleet, saved or fresh, self.config.kafka, self.stored)

    def apply(self, payloads):
        records = [
            SimpleNamespace(offset=next(self._offsets), key=b"k", value=payload, headers=[])
            for payload in payloads
        ]
        self.processor.apply(self.partition, records, 0)

    def commit(self, renewals=100):
        outgoing = self.partition.prepare(renewals)
        for record in outgoing.records if outgoing else ():
            self.written.append(record)
            if record.topic == "g.state":
                self.stored.add(record.key, record.value, 4 * 10**12)
        return outgoing

    def values(self, role):
        return [r.value for r in self.written if r.topic == f"g.{role}" and r.value]


@settings(max_examples=60)
@given(st.lists(valid_but_strange | odd_payloads, min_size=1, max_size=10), st.booleans())
def test_no_message_stops_a_partition_and_restarts_change_nothing(config, payloads, reorder):
    config = config.model_copy(update={"reorder_window": 1.5 if reorder else None})
    unbroken, broken = Rig(config), Rig(config)
    unbroken.apply(payloads)
    unbroken.commit()
    for payload in payloads:
        broken.apply([payload])
        broken.commit()
        broken.restart()
    assert broken.stored.records == unbroken.stored.records
    for role, schema in schemas.OUTPUTS.items():
        assert all(schema.model_validate_json(value) for value in broken.values(role))
    for role in ("alerts", "rejected"):
        assert sorted(broken.values(role)) == sorted(unbroken.values(role))


def test_a_new_prior_renews_estimates_in_steps_that_survive_a_restart(config):
    rig = Rig(config)
    rig.apply([json.dumps(reading(f"u{n}", 0, 0)).encode() for n in range(5)])
    rig.commit()
    assert rig.commit() is None
    states = len(rig.values("state"))

    rig.model = rig.model.replace(parameters=UNIT_A_MODEL["parameters"] | {"mu": 2.0})
    rig.partition.fleet.adopt(rig.model)
    assert len(rig.commit(renewals=2).estimates) == 2
    assert len(rig.values("state")) == states + 1
    rig.restart()
    while rig.commit(renewals=2):
        pass
    latest = {e["unit"]: e["model"] for e in map(json.loads, rig.values("estimates"))}
    assert list(latest.values()) == [rig.model.version] * 5


def test_a_new_fleet_leaves_no_state_of_the_old_one(config):
    rig = Rig(config)
    rig.apply([json.dumps(reading(unit, 0, 0)).encode() for unit in "ab"])
    rig.commit()
    rig.model = rig.model.replace(parameters=UNIT_A_MODEL["parameters"] | {"sigma2_eps": 0.5})
    rig.partition.fleet = config.make_fleet(rig.model)
    rig.partition.fleet.update(["a"], [0], {"y": [0]})
    rig.commit()
    states = rig.stored.states()
    assert (states.units, states.structure) == (["a"], rig.model.structure)
    assert ("g.estimates", b"b", None) in [record[:3] for record in rig.written]


def test_a_control_message_ends_its_batch():
    plain = SimpleNamespace(headers=[], value=b'{"control": "theirs"}')
    control = SimpleNamespace(headers=[OWN_HEADER], value=b'{"control": "import"}')
    assert list(map(len, batches([plain, control, control, plain, plain]))) == [2, 1, 2]
