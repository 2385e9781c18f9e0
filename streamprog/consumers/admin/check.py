"""What a worker would make of a config, found without joining its group or writing anything."""

import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Received
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.broker.rights import missing_rights
from streamprog.consumers.history.decoding import decode_records
from streamprog.display import iso_date
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.decoder import OWN_HEADER, Decoded
from streamprog.formats.messages.encodings.options import RegistryOptions
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.payloads import as_list
from streamprog.formats.messages.proposal import as_toml, propose
from streamprog.formats.messages.unreadable import Unreadable
from streamprog.readings.checks import warnings_about
from streamprog.readings.frame import OFFSET, REPEATS_AFTER
from streamprog.validation import validated

_ROWS_A_MESSAGE = 3
_KINDS_OF_REJECTION = 5
_ENCODING_KEYS = {
    "encoding",
    "schema_file",
    "message_type",
    "decoder",
    *RegistryOptions.model_fields,
}


class Check:
    """Iterating gives the report's lines. `problems` are then what would hinder a worker."""

    def __init__(self, config: Config, messages: int, shown: int) -> None:
        self._config, self._messages, self._shown = config, messages, shown
        self._model: Model | None = None
        self.problems: list[str] = []

    def __iter__(self) -> Iterator[str]:
        config = self._config
        self._model = config.model_if_any()
        if self._model:
            config.make_fleet(self._model)
        else:
            yield "There is no model yet, so every number is shown."
        config.make_output()
        feeds = {config.kafka.topic: config} | {
            s.topic: config.for_source(s) for s in config.sources
        }
        with Cluster(config) as cluster:
            missing = list(missing_rights(cluster, list(feeds)[1:]))
            yield from map(self._problem, missing)
            if not missing:
                yield "No right is missing, as far as Kafka can tell before a worker has run."
            for topic, feed in feeds.items():
                yield ""
                try:
                    yield from self._topic(cluster, topic, feed)
                except InputError as error:
                    yield self._problem(str(error))

    def _problem(self, text: str) -> str:
        self.problems.append(text)
        return f"problem: {text}"

    def _topic(self, cluster: Cluster, topic: str, feed: Config) -> Iterator[str]:
        if (layout := cluster.layouts([topic]).get(topic)) is None:
            yield self._problem(f'there is no topic "{topic}". Check its name.')
            return
        records = _latest(cluster, topic, layout.partitions, self._messages)
        yield f'Topic "{topic}" ({layout.partitions} partitions): its last {len(records)} messages.'
        if not records:
            return
        decoded = self._decode(feed, records)
        yield from self._examples(records, decoded)
        readings = decoded.readings
        yield (
            f"They give {len(readings):,} rows of {readings['unit'].n_unique():,} units. "
            f"{len(decoded.rejected):,} are rejected, and {decoded.filtered:,} passed over."
        )
        for reason, count in Counter(r.reason for r in decoded.rejected).most_common(
            _KINDS_OF_REJECTION
        ):
            yield f"  {count:,} rejected: {reason}"
        columns = feed.columns(self._model) if self._model else None
        for warning in (
            *decoded.warnings,
            *warnings_about(readings, feed.message.provenance, columns),
        ):
            yield f"warning: {warning}"
        is_unread = bool(decoded.rejected) and all(
            OWN_HEADER in (records[at].headers or ()) for at in decoded.positions
        )
        if is_unread:
            yield self._problem(f'no message of "{topic}" can be read.')
        elif feed is self._config:
            yield from self._readings_faults(records, decoded, columns or ())
        if is_unread and feed.message.model_fields_set <= _ENCODING_KEYS:
            yield from self._proposal(feed, records, columns or ())

    def _decode(self, feed: Config, records: Sequence[Received]) -> Decoded:
        decoder = feed.decoder(self._model, keep_other_signals=self._model is None)
        return decode_records(decoder, records, feed.kafka.group)

    def _examples(self, records: Sequence[Received], decoded: Decoded) -> Iterator[str]:
        reasons = {position: reason for position, _, reason in decoded.rejected}
        rows = decoded.readings.drop(OFFSET, REPEATS_AFTER, strict=False)
        for position, record in enumerate(records[: self._shown]):
            key = "no key" if record.key is None else f"key {_start(record.key, 40)}"
            yield f"  {record.partition}/{record.offset}, {key}: {_start(record.value or b'', 120)}"
            own = [row for row, at in enumerate(decoded.positions) if at == position]
            for row in own[:_ROWS_A_MESSAGE]:
                yield f"    -> {_described(rows.row(row, named=True))}"
            if own[_ROWS_A_MESSAGE:]:
                yield f"    -> and {len(own) - _ROWS_A_MESSAGE} more"
            if position in reasons or not own:
                yield (
                    f"    -> rejected: {reasons[position]}"
                    if position in reasons
                    else "    -> no row"
                )

    def _readings_faults(
        self, records: Sequence[Received], decoded: Decoded, columns: Sequence[str]
    ) -> Iterator[str]:
        readings = decoded.readings
        if readings.is_empty():
            yield "warning: no message is meant for this fleet. Check where and [message]."
            return
        for name in columns:
            if not readings[name].count():
                yield f'warning: no message has a value for "{name}". Check signals in [message].'
        places = {
            *zip(readings["unit"], (records[at].partition for at in decoded.positions), strict=True)
        }
        for unit, count in Counter(unit for unit, _ in places).most_common(1):
            if count > 1:
                yield self._problem(
                    f'unit "{unit}" is on {count} partitions. Key each message by its unit or by '
                    "what carries it, such as the train, and use one partitioner."
                )

    def _proposal(
        self, feed: Config, records: Sequence[Received], columns: Sequence[str]
    ) -> Iterator[str]:
        mapping, keys = feed.message, dict[str, Any]()
        if any(r.value and not r.value[0] and r.value[5:6] not in b"{[" for r in records):
            if not mapping.schema_registry:
                yield "These messages name their schemas. Add this to [message], and check again:"
                yield from (
                    'encoding = "avro"  # or "protobuf"',
                    'schema_registry = "https://HOST:8081"',
                )
                return
            if mapping.encoding == "json":
                # The registry says what each schema is, so either encoding reads them all.
                mapping = mapping.model_copy(update=(keys := {"encoding": "avro"}))
        payloads = feed.model_copy(update={"message": mapping}).decoder(None).payloads
        sample = []
        for record in records:
            with suppress(Unreadable):
                found = as_list(payloads.open(record.value, record)) if record.value else ()
                sample += [(record.key, one) for one in islice(found, 20) if isinstance(one, dict)]
        if not sample:
            yield "These are not JSON objects. Set encoding and schema, or decoder, in [message]."
            return
        lines = as_toml(keys | propose(sample, columns))
        given = feed.message.model_dump(by_alias=True, exclude_unset=True)
        proposed = validated(MessageMapping, given | tomllib.loads("\n".join(lines)))
        decoded = self._decode(feed.model_copy(update={"message": proposed}), records)
        yield ""
        yield (
            f"# A guess, under which {len({*decoded.positions})} of these {len(records)} messages "
            "give readings. Correct it, and check again."
        )
        yield from ("[message]" if feed is self._config else "[sources.message]", *lines)


def _latest(cluster: Cluster, topic: str, partitions: int, most: int) -> list[Received]:
    numbers = range(partitions)
    firsts, ends = cluster.first_offsets(topic, numbers), cluster.end_offsets(topic, numbers)
    filled = [number for number in numbers if firsts[number] < ends[number]]
    # Twice the share, since transaction markers take up offsets too.
    share = 2 * (most // max(len(filled), 1) + 1)
    with Reader(cluster, skip_expired=True) as reader:
        records = [
            record
            for n in filled
            for batch in reader.read_range(topic, n, max(firsts[n], ends[n] - share), ends[n])
            for record in batch
        ]
    newest = sorted(records, key=lambda record: ends[record.partition] - record.offset)[:most]
    return newest[::-1]


def _start(content: bytes, size: int) -> str:
    return content[:size].decode(errors="backslashreplace") + "..." * (len(content) > size)


def _described(row: dict[str, Any]) -> str:
    if row.get("timestamp") is not None:
        row["timestamp"] = iso_date(row["timestamp"])
    return ", ".join(f"{name}={value}" for name, value in row.items() if value is not None)
