"""Avro and Protobuf, bare and under a real registry."""

import json
import random
import sys
import time
from datetime import date, datetime
from decimal import Decimal
from types import SimpleNamespace
from uuid import UUID, uuid4

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient

from streamprog.errors import InputError
from streamprog.formats.messages.decoder import Decoder
from streamprog.formats.messages.encodings import registry
from streamprog.formats.messages.mapping import MessageMapping
from tests.support import trains
from tests.support.broker import PASSWORD
from tests.support.schema_registry import gateway

TRAINS = [trains.train_message("T1", km) for km in range(8)]
with_registry = pytest.mark.xdist_group("broker")


def decoder(columns=("y",), **keys):
    return Decoder(MessageMapping(**keys), columns)


def record(name="R", **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def bare(tmp_path, schema, columns=("y",), **keys):
    is_avro = isinstance(schema, dict)
    path = tmp_path / ("feed.avsc" if is_avro else "feed.proto")
    path.write_text(json.dumps(schema) if is_avro else schema)
    return decoder(columns, encoding="avro" if is_avro else "protobuf", schema=str(path), **keys)


def bare_trains(encoding, tmp_path):
    if encoding == "avro":
        payloads = [trains.bare_avro(trains.avro_schema(), message) for message in TRAINS]
        return bare(tmp_path, trains.avro_schema(), **trains.MAPPING), payloads
    kind = trains.proto_class(trains.proto_text())
    payloads = [kind(**message).SerializeToString() for message in TRAINS]
    if encoding == "protobuf":
        return bare(tmp_path, trains.proto_text(), **trains.MAPPING), payloads
    (path := tmp_path / "feed.desc").write_bytes(trains.descriptor_set(trains.proto_text()))
    return decoder(encoding="protobuf", schema=str(path), **trains.MAPPING), payloads


@pytest.mark.parametrize("encoding", ["avro", "protobuf", "descriptor set"])
def test_bare_payloads_are_read_by_a_schema_file(encoding, tmp_path):
    reader, payloads = bare_trains(encoding, tmp_path)
    payloads[-1] = json.dumps(TRAINS[-1], default=str).encode()
    decoded = reader.decode([*payloads, payloads[0][:-3], payloads[0] + b"\xff"])
    assert decoded.readings.equals(trains.as_table(TRAINS))
    assert [(at, kind) for at, kind, _ in decoded.rejected] == [
        (8, "undecodable"),
        (9, "undecodable"),
    ]


def test_avros_logical_types_are_names_dates_and_numbers(tmp_path):
    schema = record(
        unit={"type": "string", "logicalType": "uuid"},
        time={"type": "int", "logicalType": "date"},
        y={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 3},
        z="float",
        local={"type": "long", "logicalType": "local-timestamp-micros"},
        raw="bytes",
    )
    sent = {"unit": UUID(int=7), "time": date(2025, 3, 1), "y": Decimal("0.500"), "z": -999.9}
    payload = trains.bare_avro(schema, sent | {"local": datetime(2025, 3, 1, 2), "raw": b"12"})
    keys = {"values": "", "missing": [-999.9], "timezone": "Europe/Oslo"}
    for path, hours in (("time", -1), ("local", 1)):
        readings = bare(tmp_path, schema, ("y", "z"), time=path, **keys).decode([payload]).readings
        assert readings.rows() == [
            (str(UUID(int=7)), None, trains.FIRST_DAY + 3600 * hours, 0.5, None)
        ]
    ((_, _, reason),) = bare(tmp_path, schema, ["raw"], **keys).decode([payload]).rejected
    assert '"raw" holds bytes, not a number' in reason


SPARKPLUG = """syntax = "proto3";
package rail;
import "google/protobuf/wrappers.proto";
enum Work { NONE = 0; SWAP = 1; }
message Other { string note = 1; }
message Train {
  message Metric { string name = 1; oneof value { float f = 2; uint64 n = 3; string s = 4; } }
  string unit = 1; double time = 2; repeated Metric metrics = 3; Work event = 4;
  map<string, google.protobuf.DoubleValue> values = 5;
}
"""


def test_protobufs_oneofs_enums_maps_and_wrappers(tmp_path):
    with pytest.raises(InputError, match=r"set message_type .* Other, Train"):
        bare(tmp_path, SPARKPLUG)
    keys = {
        "signals": {"y": "metrics[name=wear].value"},
        "events": {"NONE": "", "SWAP": "replaced"},
    }
    reader = bare(tmp_path, SPARKPLUG, ("y", "z"), message_type="Train", **keys)
    kind = trains.proto_class(SPARKPLUG)
    sent = [
        kind(unit="a", metrics=[{"name": "state", "s": "on"}, {"name": "wear", "n": 0}]),
        kind(unit="a", time=1, metrics=[{"name": "wear", "f": 0.5}], values={"z": {"value": 0}}),
        kind(unit="a", time=2, event="SWAP"),
    ]
    assert reader.decode([message.SerializeToString() for message in sent]).readings.rows() == [
        ("a", 0.0, None, 0.0, None),
        ("a", 1.0, None, 0.5, 0.0),
        ("a", 2.0, "replaced", None, None),
    ]


def test_a_payload_too_deep_or_too_long_is_refused(tmp_path):
    chain = bare(tmp_path, record(next=["null", "R"]))
    for depth in (101, 60_000):
        ((_, kind, reason),) = chain.decode([b"\2" * depth + b"\0"]).rejected
        assert (kind, "100 deep" in reason) == ("limit", True)

    nested = b""
    for _ in range(5000):
        size = len(nested)
        nested = b"\n" + bytes([size & 127 | 128, size >> 7 & 127 | 128, size >> 14]) + nested
    chain = bare(tmp_path, 'syntax = "proto3"; message R { R next = 1; }', message_type="R")
    assert chain.decode([nested]).rejected[0].kind == "undecodable"

    listed = bare(tmp_path, record(boxes={"type": "array", "items": "boolean"}), each="boxes")
    claims_billions = b"\xfe\xff\xff\xff\xff\x7f\0"
    too_many = trains.bare_avro(
        record(b={"type": "array", "items": "boolean"}), {"b": [True] * 10_001}
    )
    rejected = listed.decode([claims_billions, too_many]).rejected
    assert [rejection.kind for rejection in rejected] == ["undecodable", "limit"]

    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    endless = trains.bare_avro(record(y="bytes"), {"y": b"\x7f" * 65_000})
    for more in ({}, {"next": ["null", "R"]}):
        reader = bare(tmp_path, record(y=decimal, **more))
        assert "over 64 bytes" in reader.decode([endless]).rejected[0].reason

    for hollow in ("null", record("Empty"), {"type": "fixed", "name": "F", "size": 0}):
        with pytest.raises(InputError, match="hold nothing"):
            bare(tmp_path, record(boxes={"type": "array", "items": hollow}))


def mutations(payloads, count, seed):
    draw = random.Random(seed)
    for _ in range(count):
        payload = draw.choice(payloads)
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(payload) + 1)
            noise = draw.choice([draw.randbytes(draw.randrange(4)), b"\xff" * draw.randrange(12)])
            payload = payload[:at] + noise + payload[at + draw.choice([0, len(noise), 9]) :]
        yield payload


@pytest.mark.parametrize("encoding", ["avro", "descriptor set"])
def test_a_fuzzed_payload_is_read_or_rejected(encoding, tmp_path):
    reader, payloads = bare_trains(encoding, tmp_path)
    decoded = reader.decode(list(mutations(payloads, 5000, seed=1)))
    accounted = {*decoded.positions, *(rejection.position for rejection in decoded.rejected)}
    assert len(accounted) + decoded.filtered == 5000
    assert 100 < len(decoded.rejected) < 5000
    assert all(rejection.reason.encode() for rejection in decoded.rejected)


@pytest.mark.parametrize(
    ("encoding", "library"), [("avro", "fastavro"), ("protobuf", "google.protobuf")]
)
def test_a_missing_library_names_its_extra(encoding, library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"streamprog.formats.messages.encodings.{encoding}", False)
    with pytest.raises(InputError, match=rf"pip install 'streamprog\[{encoding}\]'"):
        decoder(encoding=encoding, schema_registry="http://127.0.0.1:1")


def framed(number, payload):
    return b"\0" + number.to_bytes(4, "big") + payload


@with_registry
def test_schemas_that_refer_to_others_and_a_key_with_a_schema(schema_registry):
    client, name = SchemaRegistryClient({"url": schema_registry}), uuid4().hex

    def register(suffix, kind, text, **imports):
        references = [SchemaReference(key, f"{name}-{to}", 1) for key, to in imports.items()]
        return client.register_schema(f"{name}-{suffix}", Schema(text, kind, references))

    values, key = record("Values", y="double"), record("Key", id="string")
    register("values", "AVRO", json.dumps(values))
    avro = register(
        "avro", "AVRO", json.dumps(record(time="int", values="Values")), Values="values"
    )
    avro_key = framed(register("key", "AVRO", json.dumps(key)), trains.bare_avro(key, {"id": "a"}))
    head = 'syntax = "proto3"; package rail;'
    inner = "message Values { double y = 1; }"
    outer = "message A {} message B { message C { int32 time = 1; Values values = 2; } }"
    register("inner", "PROTOBUF", f"{head} {inner}")
    text = f'{head} import "values.proto"; {outer}'
    proto = register("proto", "PROTOBUF", text, **{"values.proto": "inner"})
    kind = trains.proto_class(f"{head} {inner} {outer}", "rail.B").C
    payloads = [
        framed(avro, trains.bare_avro(record(time="int", v=values), {"time": 1, "v": {"y": 0.5}})),
        framed(proto, b"\4\2\0" + kind(time=2, values={"y": 0.7}).SerializeToString()),
        framed(proto, b"\2\x08"),
        framed(2**31 - 1, b"x"),
        b"\x07bare",
    ]
    envelopes = [SimpleNamespace(key=avro_key, headers=[], timestamp=0)] * len(payloads)
    reader = decoder(encoding="avro", schema_registry=schema_registry, unit="$key.id")
    decoded = reader.decode(payloads, (), envelopes)
    assert decoded.readings.rows() == [("a", 1.0, 0.5), ("a", 2.0, 0.7)], decoded.rejected
    assert [kind for _, kind, _ in decoded.rejected] == ["undecodable", "schema", "undecodable"]
    assert "no schema 2147483647" in decoded.rejected[1].reason

    fuzzed = [p[:5] + m for p in payloads[:2] for m in mutations([p[5:]], 1000, seed=2)]
    assert 100 < len(reader.decode(fuzzed, (), envelopes[:1] * 2000).rejected) < 2000


@with_registry
def test_an_outage_or_a_refusal_of_the_registry_rejects_nothing(
    schema_registry, tmp_path, monkeypatch
):
    monkeypatch.setattr(registry, "_SECONDS_BEFORE_RETRY", 0.0)
    payload = trains.serializer("avro", schema_registry, f"t{time.time_ns()}")(TRAINS[0])
    with gateway(schema_registry, tmp_path) as front:

        def read(**changes):
            keys = trains.MAPPING | front.settings | changes
            return decoder(encoding="avro", **keys).decode([payload])

        with pytest.raises(InputError, match="registry_cafile"):
            read(registry_cafile=None)
        with pytest.raises(InputError, match="registry_password"):
            read(registry_password="wrong")
        for front.outage in ("hang up", 503, 404, 200):
            with pytest.raises(registry.RegistryDown, match=r"127\.0\.0\.1"):
                read()
        url = front.settings["schema_registry"].replace("//", f"//worker:{PASSWORD}@")
        in_url = {"schema_registry": url, "registry_username": None, "registry_password": None}
        with pytest.raises(registry.RegistryDown) as down:
            read(**in_url)
        assert PASSWORD not in str(down.value) + repr(MessageMapping(**front.settings | in_url))
        front.outage = None
        assert len(read().readings) == len(read(**in_url).readings) == 3
        front.outage = 503
        assert len(read().readings) == 3


def test_a_schema_may_be_named_by_a_guid_in_a_header(monkeypatch):
    """Apicurio gives no GUIDs, so this registry is a stand-in."""
    guid, schema = uuid4(), trains.avro_schema()

    def answer(_, path, body):
        if path.startswith(f"/schemas/guids/{guid}"):
            return 200, {"schema": json.dumps(schema)}
        return 404, {"error_code": 40403}

    monkeypatch.setattr(registry.SchemaRegistry, "_request", answer)
    envelopes = [
        SimpleNamespace(key=None, headers=[("__value_schema_id", b"\1" + name.bytes)], timestamp=0)
        for name in (guid, uuid4())
    ]
    reader = decoder(encoding="avro", schema_registry="http://127.0.0.1:1", **trains.MAPPING)
    decoded = reader.decode([trains.bare_avro(schema, TRAINS[1])] * 2, (), envelopes)
    assert decoded.readings.equals(trains.as_table(TRAINS[1:2]))
    assert decoded.rejected[0][:2] == (1, "schema")


def test_each_payload_of_a_batch_is_read_by_its_own_schema(monkeypatch):
    # The same bytes fit both, and mean other things.
    schemas = [
        record(unit="string", time="double", y="double"),
        record(unit="string", y="double", time="double"),
    ]

    def answer(_, path, body):
        return 200, {"schema": json.dumps(schemas[int(path.partition("?")[0][-1])])}

    monkeypatch.setattr(registry.SchemaRegistry, "_request", answer)
    reader = decoder(encoding="avro", schema_registry=f"http://127.0.0.1:1/{uuid4()}", values="")
    body = trains.bare_avro(schemas[0], {"unit": "a", "time": 1.0, "y": 2.0})
    first, second = bytes(5) + body, bytes(4) + b"\1" + body
    for payloads, levels in [
        ([first, first], [2.0, 2.0]),
        ([first, second], [2.0, 1.0]),
        ([second, second], [1.0, 1.0]),
        ([first, first[:-1], first + b"\0", first], [2.0, 2.0]),
        ([first, b"", b'{"unit": "a", "time": 1, "y": 3}'], [2.0, 3.0]),
    ]:
        decoded = reader.decode(payloads)
        assert decoded.readings["y"].to_list() == levels
        assert len(decoded.rejected) == len(payloads) - len(levels)
