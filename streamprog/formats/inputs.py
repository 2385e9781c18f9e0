"""Whether an input holds messages or a table, and reading it as that.

Messages go through the config's decoder, as a worker's do. Without a config, every file is a table.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import polars as pl

from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.files import lines_of, stream_messages
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.paths import value_at
from streamprog.formats.messages.payloads import json_in
from streamprog.formats.messages.unreadable import Unreadable
from streamprog.formats.tables import Table, TableOptions, expand_paths, read_table, stream_table
from streamprog.readings.checks import warnings_about
from streamprog.readings.frame import REPEATS_AFTER, RESERVED_COLUMNS
from streamprog.readings.order import in_time_order
from streamprog.readings.timestamps import with_repeated_hour_settled
from streamprog.readings.unset_clock import (
    eras_of,
    has_unset_dates,
    unset_note,
    without_unset_dates,
)
from streamprog.readings.values import is_column

Order = Literal["time", "arrival"]

_JSON_LINES = {".jsonl", ".ndjson"}
_LINES_LOOKED_AT = 1000


def read_input(
    data: Any, model: Model, config: Config, options: TableOptions, order: Order
) -> Iterator[Table]:
    """At least one table, with the columns that the model and the config read."""
    columns, labels = config.columns(model), config.texts(model)
    optional = [*labels, *(name for name in columns if name not in model.inputs)]
    wanted: dict[str, Any] = {"signals": columns, "labels": labels, "optional": optional}
    wanted["time_unit"] = model.preprocessor.time_unit
    wanted["attributes"] = model.preprocessor.attributes
    messages, tables = split_input(data, config, options, columns)
    filtering = options.model_copy(update={"where": (*options.where, *config.where)})
    if not messages:
        yield from stream_table(data, filtering, **wanted, order=order)
        return
    earlier = [read_table(tables, filtering, **wanted, order=order)] if tables else []
    yield read_messages(messages, model, config, options, order, earlier)


def split_input(
    data: Any, config: Config, options: TableOptions, columns: Sequence[str] = ()
) -> tuple[list[Any], list[Any]]:
    """The lists and files that hold messages, and the tables."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    is_mapped = config.message != MessageMapping()
    table_only = sorted(options.model_dump(exclude_defaults=True, exclude={"where"}))
    if isinstance(data, list | tuple) and any(map(_is_message, items)):
        are_rows = all(isinstance(item, dict) for item in items) and not is_mapped
        if are_rows and any(name in item for item in items for name in columns):
            return [], items
        messages, tables = [items], []
    elif not config.is_from_file or (table_only and not is_mapped):
        return [], items
    else:
        items = [p for item in items for p in (expand_paths(item) if _is_path(item) else [item])]
        found = [_is_path(item) and _holds_messages(item, config) for item in items]
        messages = [item for item, is_found in zip(items, found, strict=True) if is_found]
        tables = [item for item, is_found in zip(items, found, strict=True) if not is_found]
    if messages and table_only and not tables:
        raise InputError(
            f'"{table_only[0]}" applies to tables, and these are messages. Leave it out: the '
            "config's [message] says how they are read, and events are messages too."
        )
    return messages, tables


def read_messages(
    sources: Sequence[Any],
    model: Model | None,
    config: Config,
    options: TableOptions,
    order: Order,
    earlier: Sequence[Table] = (),
    *,
    every_signal: bool = False,
) -> Table:
    """One table of these messages. In the order of arrival, they follow the `earlier` tables."""
    config = config.model_copy(update={"where": (*options.where, *config.where)})
    decoder = config.decoder(model, keep_other_signals=every_signal)
    chunks, doubts = list[tuple[pl.DataFrame, pl.DataFrame]](), list[str]()
    for data in sources:
        source = config.source_of(data)
        own = source and config.for_source(source).decoder(model, keep_other_signals=every_signal)
        chunks += stream_messages(own or decoder, data, doubts.append)
    readings = pl.concat([readings for readings, _ in chunks], how="diagonal_relaxed")
    readings = with_repeated_hour_settled(readings, {}).drop(REPEATS_AFTER, strict=False)
    rejected = pl.concat([rejected for _, rejected in chunks])
    notes = [
        *(note for table in earlier for note in table.notes),
        f"Read {len(readings):,} messages.",
    ]
    if len(rejected):
        source, place, reason, _ = rejected.row(0)
        notes.append(f"Set aside {len(rejected):,}. The first is {source}, {place}: {reason}")
    if has_unset_dates(eras_of(readings)):
        kept, lost = without_unset_dates(readings)
        count = readings["timestamp"].count() - kept["timestamp"].count()
        notes.append(unset_note(count, are_kept=lost.is_empty()))
        readings = kept
    signals = config.columns(model) if model else None
    warnings = doubts + warnings_about(readings, config.message.provenance, signals)
    notes += [f"warning: {text}" for text in warnings]
    readings = pl.concat([*(table.readings for table in earlier), readings], how="diagonal_relaxed")
    return Table(
        in_time_order(readings) if order == "time" else readings,
        pl.concat([*(table.rejected for table in earlier), rejected]),
        notes,
        tuple(n for n in readings.select(pl.col(pl.Float64)).columns if n not in RESERVED_COLUMNS),
        tuple(str(source) for source in sources if not isinstance(source, list)),
        [*(text for table in earlier for text in table.warnings), *warnings],
    )


def _is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_message(item: Any) -> bool:
    if isinstance(item, dict):
        return not item or not _holds_only_columns(item)
    if isinstance(item, list):
        return bool(item) and isinstance(item[0], dict) and isinstance(item[0].get("values"), dict)
    return isinstance(item, bytes) or (
        isinstance(item, str) and item.lstrip().startswith(("{", "[{"))
    )


def _holds_only_columns(item: Any) -> bool:
    if isinstance(item, Mapping):
        return bool(item) and all(map(_holds_only_columns, item.values()))
    return is_column(item)


def _holds_messages(path: Path, config: Config) -> bool:
    """JSON Lines in the config's shape. Under the default mapping, flat rows are a table."""
    if not _JSON_LINES.intersection(suffix.lower() for suffix in path.suffixes[-2:]):
        return False
    if (mapping := config.message) != MessageMapping() or config.source_of(path):
        return True
    # The table reader explains a file that cannot be read as messages, or reads it after all.
    with suppress(InputError):
        for _, line in islice(lines_of(path) if path.is_file() else (), _LINES_LOOKED_AT):
            with suppress(Unreadable):
                message = json_in(line)
                message = message[0] if isinstance(message, list) and message else message
                if isinstance(message, dict) and isinstance(
                    value_at(message, mapping.values), dict
                ):
                    return {"unit", "time"} <= message.keys()
    return False
