"""What a reading costs a worker in Avro and in Protobuf, as a ratio to JSON."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

import fastavro
import numpy as np
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from benchmarks.common import show
from benchmarks.kafka_rate import (
    EVERYTHING_ON,
    MODEL,
    QUICK_LIBRARY,
    SCALE,
    Deploy,
    deployments,
    rate,
    worker_samples,
)
from streamprog.consumers.admin.publish import Outbound, publish
from streamprog.consumers.worker.collector import spare_the_collector
from tests.support import trains
from tests.support.broker import LIBRARIES
from tests.support.schema_registry import running_registry

UNITS, STEPS, BOXES = 1000, int(300 * SCALE), 8
ENCODINGS, TURNS = ("json", "avro", "protobuf"), 2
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
    with deployments() as deploy, running_registry() as url:
        rows = [row for boxes in (1, BOXES) for row in _costs(deploy, url, boxes)]
    show(f"CPU time of a worker for a reading, with {UNITS:,} active units", rows)


def _costs(deploy: Deploy, url: str, boxes: int) -> Iterator[dict[str, object]]:
    """The least of a few turns, since other work on the machine only ever adds time."""
    feeds, mapping = {}, trains.MAPPING_TOML * (boxes > 1)
    for encoding in ENCODINGS:
        message = f'[message]\nencoding = "{encoding}"\nschema_registry = "{url}"\n{mapping}'
        with deploy(MODEL, kafka=QUICK_LIBRARY) as source:
            write = _writer(encoding, url, source.topics.readings, boxes)
            sent = (Outbound(key.encode(), write(m)) for key, m in _messages(boxes))
            *_, count = publish(source.config, sent)
        feeds[encoding] = (
            EVERYTHING_ON.format(flush_seconds=60.0) + message,
            source.topics.readings,
        )
    spare_the_collector()  # As `streamprog run` does.
    for library in LIBRARIES:
        costs = dict.fromkeys(ENCODINGS, math.inf)
        for encoding in TURNS * ENCODINGS:
            settings, topic = feeds[encoding]
            with deploy(MODEL, settings, kafka=f'library = "{library}"', topic=topic) as deployment:
                cost = 1e6 / boxes / rate(worker_samples(deployment, count))[1]
                assert len(deployment.estimates()) == UNITS
            print(f"{boxes} a message, {library}, {encoding}: {cost:.1f} us", file=sys.stderr)
            costs[encoding] = min(costs[encoding], cost)
        yield {
            "readings a message": boxes,
            "library": library,
            "JSON, us": costs["json"],
            **{f"{name} over JSON": costs[name] / costs["json"] for name in ENCODINGS[1:]},
            "target for avro": "at most 1.5",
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
