"""Taking back a mistake: an event, some readings, or a whole unit."""

from typing import Any

import polars as pl

from streamprog.consumers.admin.requests import Sent, send
from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.producer import own_message
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.controls import Withdrawal
from streamprog.consumers.history.partition_history import PartitionHistory, require_archive
from streamprog.consumers.history.placement import Placement
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.readings.frame import OFFSET

Span = tuple[str, float, float]
"""A clock, `time` or `timestamp`, and the first and last numbers on it."""

_TIMESTAMP_ROUNDING = 5e-4


def send_withdrawal(
    config: Config, unit: str, event: str | None, span: Span | None
) -> tuple[Sent, pl.DataFrame]:
    """Without a `span`, the latest such event to have arrived. Also gives the rows named."""
    require_archive(config)
    with Cluster(config) as cluster:
        partition = Placement(cluster).of_known(unit)
        rows = PartitionHistory.until_now(config, cluster, partition).withdrawable(unit)
        withdrawal = _withdrawal(rows, event, span)
        named = rows.filter(withdrawal.matches(rows, pl.col(OFFSET))) if withdrawal else rows[:0]
        if withdrawal is None or named.is_empty():
            what = f'event "{event}"' if event else "reading"
            raise InputError(
                f'"{unit}" has no {what}{" at that time" if span else ""} that can be withdrawn. '
                "`streamprog explain` lists its events and its latest readings."
            )
        message = {"control": "withdraw", "unit": unit, "what": withdrawal.model_dump()}
        return _ask(cluster, message, partition), named


def send_forget(config: Config, unit: str) -> Sent:
    with Cluster(config) as cluster:
        partition = Placement(cluster).of_known(unit)
        # A worker no longer knows how many lives a unit had that was retired long ago.
        with Reader(cluster, skip_expired=True) as reader:
            reader.follow(cluster.topics.lives, partitions=[partition])
            keys = [(record.key or b"").rpartition(b"/") for record in reader.catch_up()]
        lives = max((int(life) for name, _, life in keys if name == unit.encode()), default=0)
        message = {"control": "forget", "unit": unit, "lives": lives}
        return _ask(cluster, message, partition)


def _ask(cluster: Cluster, message: dict[str, Any], partition: int) -> Sent:
    """Other groups that read the topic keep what they have."""
    options = cluster.options
    return send(cluster, [own_message(options.topic, message, partition, group=options.group)])


def _withdrawal(rows: pl.DataFrame, event: str | None, span: Span | None) -> Withdrawal | None:
    if span is None:
        if "event" not in rows or (found := rows.filter(event=event)).is_empty():
            return None
        latest = found.row(-1, named=True)
        clock = "timestamp" if latest["time"] is None else "time"
        span = (clock, latest[clock], latest[clock])
    clock, start, end = span
    slack = _TIMESTAMP_ROUNDING if clock == "timestamp" else 0.0
    what = {"clock": clock, "start": start - slack, "end": end + slack, "event": event}
    withdrawal = Withdrawal.model_validate(what)
    if clock == "timestamp" or "clock_restarts" not in rows:
        return withdrawal
    # A clock that restarts passes a number many times. The latest life to have done so is meant.
    restarts = rows.filter("clock_restarts").unique(["time", "event"], keep="last")[OFFSET]
    last = rows.filter(withdrawal.matches(rows, pl.col(OFFSET)))[OFFSET].max()
    earlier = restarts.filter(restarts < last).max() if last is not None else None
    return withdrawal.model_copy(update={"since": -1 if earlier is None else int(str(earlier)) + 1})
