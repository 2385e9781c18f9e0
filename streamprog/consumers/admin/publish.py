"""Sending a history into the readings topic, as the feed itself would have."""

import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.broker.topics import ensure_readings_topic, ensure_topics
from streamprog.consumers.history.placement import Placement
from streamprog.engine.model import Model
from streamprog.formats.config.config import Config
from streamprog.formats.config.kafka_options import KafkaOptions
from streamprog.formats.inputs import Order, read_messages, split_input
from streamprog.formats.messages.decoder import GROUP_HEADER, OWN_HEADER
from streamprog.formats.messages.encoder import Encoder
from streamprog.formats.messages.files import keyed_lines
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.tables import Table, TableOptions, read_table
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import RESERVED_COLUMNS
from streamprog.readings.order import by_the_clock
from streamprog.readings.peer_groups import peer_groups

_AT_ONCE = 20_000
_SHORTEST_SLEEP = 0.02


class Outbound(NamedTuple):
    key: bytes | None
    payload: bytes
    moment: float = 0.0
    """On the history's clock: its timestamps if it has them, else its times."""
    partition: int | None = None
    """Given for a message in streamprog's own shape."""
    topic: str | None = None
    """Given for a source's message."""


def read_history(data: Any, config: Config, options: TableOptions, order: Order) -> Table:
    """With every numeric column, since a later model may want more than today's."""
    model = config.model_if_any()
    messages, tables = split_input(data, config, options)
    earlier = [_read_tables(tables, model, config, options, order)] if tables else []
    if not messages:
        return earlier[0]
    labelled = config.model_copy(update={"labels": _labels(config, model)})
    return read_messages(messages, model, labelled, options, order, earlier, every_signal=True)


def _read_tables(
    data: Any, model: Model | None, config: Config, options: TableOptions, order: Order
) -> Table:
    unit = model.preprocessor.time_unit if model else "hours"
    read = partial(
        read_table,
        data,
        options,
        labels=_labels(config, model),
        order=order,
        time_unit=unit,
        attributes=model.preprocessor.attributes if model else (),
    )
    table = read(optional=config.texts(model))
    if (
        model
        and not set(model.inputs) <= set(table.signals)
        and not _only_events(table.readings, model)
    ):
        # Asked for by name, a column is either found under a like name or reported missing.
        signals = list(dict.fromkeys([*model.inputs, *table.signals]))
        return read(signals=signals, optional=[*config.texts(model), *table.signals])
    return table


def table_messages(
    readings: pl.DataFrame, config: Config, *, interleave: bool = True
) -> Iterator[Outbound]:
    """In the config's shape. To `interleave` is to go by the clock, keeping each unit's order."""
    mapping, model, places = config.message, config.model_if_any(), {}
    if not mapping.is_plain or _only_events(readings, model):
        # The feed's own shape or keys cannot be made again, so these go as `event` sends them.
        mapping, readings = MessageMapping(), _for_this_fleet(readings, config)
        with Cluster(config) as cluster:
            ensure_topics(cluster)
            places = Placement(cluster).of_all(config, readings)
    interleaved, moments = by_the_clock(readings)
    readings = interleaved if interleave else readings
    # Peers must share a partition, so a unit that has some is keyed by its group.
    label = model.preprocessor.peers if model else None
    keys = peer_groups(readings, label if label in readings.columns else None)
    for row, unit, payload in Encoder(mapping, _labels(config, model)).encode(readings):
        yield Outbound(keys.get(unit, unit).encode(), payload, moments[row], places.get(unit))


def _only_events(readings: pl.DataFrame, model: Model | None) -> bool:
    """Work orders have numbers of their own, such as a cost, which are no readings."""
    numbers = readings.select(pl.col(pl.Float64)).drop(RESERVED_COLUMNS, strict=False)
    has_values = any(c.count() for c in numbers if model is None or c.name in model.inputs)
    return "event" in readings and not readings["event"].has_nulls() and not has_values


def _for_this_fleet(readings: pl.DataFrame, config: Config) -> pl.DataFrame:
    """A worker applies no `where` to messages in our own shape, so it is applied here."""
    is_event = pl.col("event").is_not_null() if "event" in readings else pl.lit(False)
    for test in map(Comparison.parse, config.where):
        holds = test.expression() if test.column in readings else pl.lit(None, pl.Boolean)
        readings = readings.filter(holds.fill_null(is_event))
    return readings


def file_messages(paths: Sequence[Path], config: Config) -> Iterator[Outbound]:
    """The lines of JSON Lines files as they are, unreadable ones too."""
    for path in paths:
        source = config.source_of(path)
        for key, line in keyed_lines((source or config).message, path):
            yield Outbound(key, line, topic=source.topic if source else None)


def publish(
    config: Config,
    messages: Iterable[Outbound],
    *,
    rate: float | None = None,
    speed: float | None = None,
) -> Iterator[int]:
    """Yield how many the broker holds so far.

    `rate` is in messages a second, and `speed` in steps of the history's clock a second.
    """
    with Cluster(config) as cluster:
        ensure_readings_topic(cluster)
        with Producer(cluster) as producer:
            sent = 0
            for batch in _batches(iter(messages), rate, speed):
                producer.send(_record(config.kafka, message) for message in batch)
                sent += len(batch)
                yield sent


def _record(kafka: KafkaOptions, message: Outbound) -> Record:
    record = Record(message.topic or kafka.topic, message.key, message.payload, message.partition)
    if message.partition is None:
        return record
    return record._replace(headers=[OWN_HEADER, (GROUP_HEADER, kafka.group.encode())])


def _batches(
    messages: Iterator[Outbound], rate: float | None, speed: float | None
) -> Iterator[list[Outbound]]:
    if not rate and not speed:
        yield from iter(lambda: list(islice(messages, _AT_ONCE)), [])
        return
    batch: list[Outbound] = []
    for count, message in enumerate(messages):
        if count == 0:
            began, first = time.monotonic(), message.moment
        due = began + max(
            count / rate if rate else 0, (message.moment - first) / speed if speed else 0
        )
        if len(batch) >= _AT_ONCE or due - time.monotonic() > _SHORTEST_SLEEP:
            yield batch
            batch = []
            time.sleep(max(due - time.monotonic(), 0))
        batch.append(message)
    yield batch


def _labels(config: Config, model: Model | None) -> tuple[str, ...]:
    """With what `where` reads, or else the worker would pass over every message."""
    tested = [Comparison.parse(text) for text in config.where]
    texts = [test.column for test in tested if isinstance(test.value, str)]
    names = dict.fromkeys([*config.texts(model), *texts])
    return tuple(name for name in names if name != "unit")
