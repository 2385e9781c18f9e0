"""Reading history back: from the archive, and from Kafka what has not reached it yet."""

from collections.abc import Collection, Iterator, Sequence

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.decoding import Control, decode_records
from streamprog.consumers.history.placement import Placement
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.stored.archive import IMPORT_NAME, Archive, refuse_gaps
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.readings.frame import CONTROL, MAX_NAME_BYTES, OFFSET, REPEATS_AFTER
from streamprog.readings.order import IMPORT, REBUILD, FindLate, imports_in, in_effect, joined

_ROWS_AT_ONCE = 250_000


def require_archive(config: Config) -> ArchiveOptions:
    if config.archive is None:
        raise InputError(
            f"{config.source} has no archive, and this needs the units' history. Add an [archive] "
            'table with a "path" that every worker can reach, and restart the workers.'
        )
    return config.archive


def open_archive(config: Config, cluster: Cluster) -> Archive:
    topic_id = cluster.layout(cluster.topics.readings).topic_id
    return Archive(require_archive(config), config.kafka.group, topic_id)


def request_of(message: dict[str, object]) -> tuple[str | None, str] | None:
    """A control message as the archive's `unit` and CONTROL; None if it makes no sense."""
    match message:
        case {"control": "rebuild", "unit": str(unit)} if 0 < len(unit.encode()) <= MAX_NAME_BYTES:
            return unit, REBUILD
        case {"control": "import", "id": str(identity)} if IMPORT_NAME.fullmatch(identity):
            return None, IMPORT + identity
    return None


def with_requests(readings: pl.DataFrame, controls: Sequence[Control]) -> pl.DataFrame:
    """A batch as the archive keeps it."""
    rows = [(*found, offset) for offset, body in controls if (found := request_of(body))]
    if not rows:
        return readings
    requests = pl.DataFrame(rows, {"unit": str, CONTROL: str, OFFSET: int}, orient="row")
    return joined([readings, requests]).sort(OFFSET, maintain_order=True)


def read_topic(
    config: Config, cluster: Cluster, partition: int, start: int, end: int
) -> Iterator[tuple[int, int, list[pl.DataFrame]]]:
    """Adjoining ranges from `start` to `end`, each with its rows as the archive keeps them."""
    decoder = config.decoder(config.load_model(), keep_other_signals=True)
    frames: list[pl.DataFrame] = []
    with Reader(cluster) as reader:
        for records in reader.read_range(cluster.topics.readings, partition, start, end):
            decoded = decode_records(decoder, records, config.kafka.group)
            frames.append(with_requests(decoded.readings, decoded.controls))
            if sum(map(len, frames)) >= _ROWS_AT_ONCE and records[-1].offset + 1 < end:
                yield start, records[-1].offset + 1, frames
                start, frames = records[-1].offset + 1, []
    yield start, end, frames


class PartitionHistory:
    """One partition's history: the archive below offset `end`, and then the rows of `tail`."""

    def __init__(
        self, archive: Archive, partition: int, end: int, tail: Sequence[pl.DataFrame] = ()
    ) -> None:
        self._archive, self._partition, self._end = archive, partition, end
        self._tail = joined(tail)

    @classmethod
    def until_now(cls, config: Config, cluster: Cluster, partition: int) -> "PartitionHistory":
        archive, topic = open_archive(config, cluster), cluster.topics.readings
        archived = archive.end(partition)
        first = cluster.first_offsets(topic, [partition])[partition]
        end = cluster.end_offsets(topic, [partition])[partition]
        if archived < first and not archive.options.accept_gaps:
            refuse_gaps(partition, [(archived, first)])
        start = max(archived, first)
        ranges = read_topic(config, cluster, partition, start, end) if start < end else ()
        return cls(archive, partition, archived, [rows for *_, part in ranges for rows in part])

    def units(self) -> list[str]:
        units = self._archive.units(self._partition, self._end) | {*self._tail["unit"].drop_nulls()}
        for identity in imports_in(self.arrivals([])):
            units.update(self.imported_units(identity))
        return sorted(units)

    def imported_units(self, identity: str) -> list[str]:
        return self._archive.read_import(self._partition, identity, None)["unit"].to_list()

    def arrivals(self, units: Collection[str]) -> pl.DataFrame:
        """What the topic brought for these units and for the partition, in that order."""
        wanted = pl.col("unit").is_in(list(units)) | pl.col("unit").is_null()
        archived = self._archive.read(self._partition, units=units, end=self._end)
        return joined([archived, self._tail.filter(wanted)])

    def read(
        self, units: Collection[str], find_late: FindLate, up_to: int | None = None
    ) -> pl.DataFrame:
        """Their readings and events in the order that counts, as known at offset `up_to`."""
        rows = self.arrivals(units)
        rows = rows if up_to is None else rows.filter(pl.col(OFFSET) <= up_to)
        imported = [
            (self._archive.read_import(self._partition, identity, units), offset)
            for identity, offset in imports_in(rows).items()
        ]
        return in_effect(rows, imported, find_late)


def unit_history(config: Config, unit: str, find_late: FindLate) -> pl.DataFrame:
    """All of one unit's readings and events, in the order that counts."""
    require_archive(config)
    with Cluster(config) as cluster:
        past = PartitionHistory.until_now(config, cluster, Placement(cluster).of_known(unit))
    return past.read([unit], find_late).drop(OFFSET, REPEATS_AFTER, strict=False)
