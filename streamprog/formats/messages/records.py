"""The JSON records that a worker writes: estimates, alerts, finished lives, rejected messages."""

import base64
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import polars as pl
from pydantic_core import to_json

from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.state.unit_states import Life
from streamprog.errors import InputError
from streamprog.formats.documents import parse_json
from streamprog.formats.stored.state_record import decode_states, encode_states
from streamprog.formats.stored.versions import check_format

FORMAT = 1
KEPT_BYTES = 1024
"""Of a rejected message. Whole, it might be too large to write, and stop every restart."""


def write_record(**fields: Any) -> bytes:
    """A number that is not finite becomes null."""
    return to_json({"format": FORMAT, **fields}, inf_nan_mode="null")


def read_record(value: bytes, place: str = "a record") -> dict[str, Any]:
    record = parse_json(value, place)
    check_format(record.get("format") if isinstance(record, dict) else None, FORMAT, place)
    return dict(record)


def write_estimates(
    estimates: pl.DataFrame, fleet: str | None, labels: Sequence[str]
) -> list[bytes]:
    """One for each row. An infinite number becomes null."""
    # By columns: a query would add two milliseconds to every partition's commit.
    heads = [pl.Series("format", [FORMAT]), pl.Series("fleet", [fleet], pl.String)]
    columns = [head.new_from_index(0, len(estimates)) for head in heads]
    columns += [column for column in estimates if column.name not in labels]
    if labels:
        columns.append(pl.DataFrame([estimates[name] for name in labels]).to_struct("labels"))
    return pl.DataFrame(columns).to_struct().struct.json_encode().cast(pl.Binary).to_list()


def read_estimates(
    values: Sequence[bytes], schema: pl.Schema, labels: Sequence[str]
) -> pl.DataFrame:
    """The frame that was written, given the `schema` of a fleet's detailed estimates."""
    columns = {name: kind for name, kind in schema.items() if name not in labels}
    extra: dict[str, Any] = {"format": pl.Int64}
    if labels:
        extra["labels"] = pl.Struct(dict.fromkeys(labels, pl.String))
    try:
        frame = pl.read_ndjson(b"\n".join(values) + b"\n", schema=columns | extra)
    except pl.exceptions.PolarsError as error:
        for value in values:
            read_record(value, "an estimate")
        raise InputError(f"an estimate cannot be read: {error}") from None
    for row in frame["format"].ne_missing(FORMAT).arg_true():
        read_record(values[row], "an estimate")
    known = pl.col("status") != "waiting"
    return frame.with_columns(
        pl.when(known).then(pl.col("^rul_.*$").fill_null(math.inf)),
        *(pl.col("labels").struct.field(name) for name in labels),
    ).select(schema.names())


def write_alert(event: AlertEvent) -> bytes:
    return write_record(**event.to_dict())


def life_key(life: Life) -> bytes:
    return f"{life.unit}/{life.life}".encode()


def write_life(life: Life, model: str) -> bytes:
    (state,) = encode_states(life.states)
    return write_record(
        unit=life.unit,
        life=life.life,
        cause=life.cause,
        failed_age=life.failed_age,
        # Only where there is one, since the first published schema refuses other keys.
        **({"finding": life.finding} if life.finding else {}),
        model=model,
        state=base64.b64encode(state).decode(),
    )


def read_life(value: bytes) -> Life:
    record = read_record(value, "a finished life")
    try:
        states = decode_states([base64.b64decode(record["state"])])
        life = Life(record["unit"], record["life"], record["cause"], states, record["failed_age"])
        return life._replace(finding=record.get("finding"))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"a finished life cannot be read: {error}") from None


def write_rejected(
    place: tuple[str, int, int],
    kind: str,
    reason: str,
    key: bytes | None = None,
    payload: bytes | None = None,
) -> bytes:
    """`place` is the message's topic, partition and offset."""
    payload = payload or b""
    return write_record(
        **dict(zip(("topic", "partition", "offset"), place, strict=True)),
        kind=kind,
        reason=reason,
        key=None if key is None else key[:KEPT_BYTES].decode(errors="replace"),
        text=payload[:KEPT_BYTES].decode(errors="replace"),
        base64=base64.b64encode(payload[:KEPT_BYTES]).decode(),
        length=len(payload),
        sha256=hashlib.sha256(payload).hexdigest(),
    )
