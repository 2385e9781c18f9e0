"""A train's boxes in one message, as confluent-kafka's three serializers write it."""

import json
import subprocess
import sys
from datetime import UTC, datetime
from functools import cache
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import fastavro
import polars as pl
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorSet

MAPPING = {
    "each": "boxes",
    "unit_parts": ["train", "position"],
    "time": "km",
    "timestamp": "sent",
    "signals": {"y": "rms"},
}
MAPPING_TOML = """\
each = "boxes"
unit_parts = ["train", "position"]
time = "km"
timestamp = "sent"
signals = { y = "rms" }
"""
FIRST_DAY = datetime(2025, 3, 1, tzinfo=UTC).timestamp()


def avro_schema(version=1):
    """The second adds a field ahead of the others, and one to each box."""
    added = [{"name": "firmware", "type": "string", "default": ""}] * (version - 1)
    box = [{"name": "position", "type": "string"}, {"name": "rms", "type": ["null", "double"]}]
    boxes = {"type": "array", "items": {"type": "record", "name": "Box", "fields": added + box}}
    fields = [
        {"name": "train", "type": "string"},
        {"name": "km", "type": "long"},
        {"name": "sent", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "boxes", "type": boxes},
    ]
    return {"type": "record", "name": "Train", "namespace": "rail", "fields": added + fields}


def proto_text(version=1):
    added = "string firmware = 9;" * (version - 1)
    return f"""syntax = "proto3";
package rail;
import "google/protobuf/timestamp.proto";
message Box {{ string position = 1; optional double rms = 2; {added} }}
message Train {{
  string train = 1; int64 km = 2; google.protobuf.Timestamp sent = 3; repeated Box boxes = 4;
  {added}
}}
"""


@cache
def descriptor_set(text):
    with TemporaryDirectory() as folder:
        Path(folder, "rail.proto").write_text(text)
        command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--include_imports", "-oset"]
        subprocess.run([*command, "rail.proto"], cwd=folder, check=True)
        return Path(folder, "set").read_bytes()


def proto_class(text, name="rail.Train"):
    return message_factory.GetMessages(FileDescriptorSet.FromString(descriptor_set(text)).file)[
        name
    ]


def bare_avro(schema, message):
    fastavro.schemaless_writer(out := BytesIO(), schema, message)
    return out.getvalue()


def serializer(encoding, url, topic, version=1):
    client = SchemaRegistryClient({"url": url})
    context = SerializationContext(topic, MessageField.VALUE)
    added = {"firmware": "2.0"} if version > 1 else {}
    # The default first asks for the topic's associations, which Apicurio does not know of.
    options = {"subject.name.strategy.type": "TOPIC"}
    if encoding == "avro":
        write = AvroSerializer(client, json.dumps(avro_schema(version)), conf=options)
        return lambda message: write(message | added, context)
    if encoding == "protobuf":
        kind = proto_class(proto_text(version))
        write = ProtobufSerializer(kind, client, options)
        return lambda message: write(kind(**message, **added), context)
    properties = {name: {"type": "string"} for name in ("train", "sent", *added)}
    schema = json.dumps({"title": "Train", "type": "object", "properties": properties})
    write = JSONSerializer(schema, client, conf=options)
    return lambda message: write(message | added | {"sent": message["sent"].isoformat()}, context)


def train_message(train, km, fitted_at=None):
    """Its first has zeros, which Protobuf leaves out. Now and then a box gives no value."""
    boxes = []
    for place, position in enumerate(("1L", "1R", "2L")):
        age = km - (fitted_at or {}).get(f"{train}/{position}", 0)
        rms = age * (0.2 + 0.04 * place + 0.01 * int(train[1:])) + 0.05 * (km % 3)
        boxes.append({"position": position, "rms": None if (km + place) % 7 == 6 else rms})
    sent = datetime.fromtimestamp(FIRST_DAY + 3600 * km, UTC)
    return {"train": train, "km": km, "sent": sent, "boxes": boxes}


def as_table(messages):
    rows = [
        (f"{m['train']}/{box['position']}", float(m["km"]), m["sent"].timestamp(), box["rms"])
        for m in messages
        for box in m["boxes"]
    ]
    return pl.DataFrame(
        rows, {"unit": str, "time": float, "timestamp": float, "y": float}, orient="row"
    )
