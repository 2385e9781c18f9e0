"""What a replay reads: tables by the reader's options, or messages by a config's mapping."""

import os
from collections.abc import Iterator
from typing import Any, Literal

import polars as pl

from streamprog.engine.fleet import Fleet
from streamprog.formats.config.config import Config
from streamprog.formats.messages.files import hold_messages, stream_messages
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.tables import Table, TableOptions, stream_table
from streamprog.readings.order import in_time_order

Order = Literal["time", "arrival"]


def read_input(
    data: Any, fleet: Fleet, config: Config, options: TableOptions, order: Order
) -> Iterator[Table]:
    """At least one table."""
    if sources := _message_sources(data, config.message, fleet.columns):
        yield _read_messages(sources, fleet, config, order)
        return
    options = options.model_copy(update={"where": (*options.where, *config.where)})
    optional = [*fleet.labels, *(name for name in fleet.columns if name not in fleet.model.inputs)]
    yield from stream_table(
        data, options, signals=fleet.columns, labels=fleet.labels, optional=optional, order=order
    )


def _message_sources(data: Any, mapping: MessageMapping, columns: tuple[str, ...]) -> list[Any]:
    """The lists and files that hold messages. The table reader has everything else."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if isinstance(data, list | tuple) and any(map(_is_message, items)):
        are_rows = all(isinstance(item, dict) for item in items) and any(
            name in item for item in items for name in columns
        )
        return [] if are_rows and mapping == MessageMapping() else [items]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    return items if hold_messages(mapping, paths) else []


def _is_message(item: Any) -> bool:
    if isinstance(item, dict):
        return not any(hasattr(v, "__array__") or isinstance(v, list) for v in item.values())
    return isinstance(item, bytes) or (isinstance(item, str) and item.lstrip().startswith("{"))


def _read_messages(sources: list[Any], fleet: Fleet, config: Config, order: Order) -> Table:
    decoder = config.decoder(fleet.model)
    chunks = [chunk for source in sources for chunk in stream_messages(decoder, source)]
    readings = pl.concat([readings for readings, _ in chunks], how="diagonal_relaxed")
    rejected = pl.concat([rejected for _, rejected in chunks])
    notes = [f"Read {len(readings):,} messages."]
    if len(rejected):
        source, place, reason, _ = rejected.row(0)
        notes.append(f"Set aside {len(rejected):,}. The first is {source}, {place}: {reason}")
    paths = tuple(str(source) for source in sources if not isinstance(source, list))
    readings = in_time_order(readings) if order == "time" else readings
    return Table(readings, rejected, notes, fleet.columns, paths)
