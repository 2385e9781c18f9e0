"""What a reading costs a worker in Avro and in Protobuf, as a ratio to JSON."""

import gc
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import fastavro
import numpy as np
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from benchmarks.common import show
from benchmarks.kafka_rate import MODEL, SCALE, _rate, _worker
from streamprog.consumers.admin.publish import Outbound, publish
from tests.support import trains
from tests.support.broker import running_broker
from tests.support.schema_registry import running_registry
from tests.support.workers import Deployment

UNITS, STEPS, BOXES = 1000, int(300 * SCALE), 8
_FIELDS = {"unit": "string", "time": "double"}
_VALUES = {
    "type": "record",
    "name": "Values",
    "fields": [{"name": "y", "type": ["null", "double"]}],
}
_AVRO = {
    "type": "record",
    "name": "Reading",
    "fields": [{"name": n, "type": kind} for n, kind in (_FIELDS | {"values": _VALUES}).items()],
}
_PROTO = """syntax = "proto3"; package plain;
message Reading { string unit = 1; double time = 2; Values values = 3; }
message Values { optional double y = 1; }"""


def main() -> None:
    with ExitStack() as stack:
        address = os.environ.get("STREAMPROG_TEST_BROKER")
        address = address or stack.enter_context(running_broker()).address
        url = stack.enter_context(running_registry())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        show("CPU time of a worker for a reading", list(_costs(folder, address, url)))


def _costs(folder: Path, address: str, url: str) -> Iterator[dict[str, object]]:
    for boxes, mapping in ((1, ""), (BOXES, trains.MAPPING_TOML)):
        costs = {}
        for encoding in ("json", "avro", "protobuf"):
            settings = f'[message]\nencoding = "{encoding}"\nschema_registry = "{url}"\n{mapping}'
            with Deployment(
                folder, address, MODEL, settings, partitions=6, interval=1.0, client=""
            ) as deployment:
                write = _writer(encoding, url, deployment.topics.readings, boxes)
                sent = (Outbound(key.encode(), write(m)) for key, m in _messages(boxes))
                *_, count = publish(deployment.config, sent)
                gc.freeze()  # As `streamprog run` does.
                costs[encoding] = 1e6 / boxes / _rate(_worker(deployment, count))[1]
                assert len(deployment.estimates()) == UNITS
            print(f"{boxes} a message, {encoding}: {costs[encoding]:.1f} us", file=sys.stderr)
            yield {
                "readings a message": boxes,
                "encoding": encoding,
                "microseconds": costs[encoding],
                "ratio to JSON": costs[encoding] / costs["json"],
                "target": "at most 1.5" * (encoding == "avro"),
            }


def _messages(boxes: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """Single readings have streamprog's own shape, which JSON reads fastest."""
    noise = np.random.default_rng(0).normal(0, 0.2, (STEPS, UNITS))
    for step, levels in enumerate((noise + np.arange(STEPS)[:, None]).round(3).tolist()):
        sent = datetime.fromtimestamp(trains.FIRST_DAY + 3600 * step, UTC)
        for first in range(0, UNITS, boxes):
            name = f"unit-{first}"
            if boxes == 1:
                yield name, {"unit": name, "time": step, "values": {"y": levels[first]}}
            else:
                listed = [{"position": str(n), "rms": levels[first + n]} for n in range(boxes)]
                yield name, {"train": name, "km": step, "sent": sent, "boxes": listed}


def _writer(encoding: str, url: str, topic: str, boxes: int) -> Callable[[Any], bytes]:
    if encoding == "json":
        return lambda message: json.dumps(message, default=str).encode()
    if boxes > 1:
        return trains.serializer(encoding, url, topic)
    text = json.dumps(_AVRO) if encoding == "avro" else _PROTO
    number = SchemaRegistryClient({"url": url}).register_schema(
        topic, Schema(text, encoding.upper())
    )
    prefix = b"\0" + number.to_bytes(4, "big")
    if encoding == "avro":
        schema = fastavro.parse_schema(_AVRO)
        return lambda message: prefix + trains.bare_avro(schema, message)
    kind = trains.proto_class(_PROTO, "plain.Reading")
    return lambda message: prefix + b"\0" + kind(**message).SerializeToString()
