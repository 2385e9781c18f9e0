"""Reading history back: from the archive, and from Kafka what has not reached it yet."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from threading import Lock

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.controls import (
    forgotten_in,
    with_requests,
    withdrawals_in,
    without_withdrawn,
)
from streamprog.consumers.history.decoding import decode_records
from streamprog.consumers.history.expiry import NO_EXPIRIES, without_expired
from streamprog.consumers.history.placement import Placement
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.peer_history import rows_to_replay_alone
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.stored.archive import Archive, refuse_gaps
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.readings.frame import CONTROL, OFFSET, REPEATS_AFTER
from streamprog.readings.order import FindLate, imports_in, in_effect, joined

ONE_AT_A_TIME = Lock()
"""Partitions take turns to replay, which bounds memory and leaves a core for the worker's loop."""
_ROWS_AT_ONCE = 250_000
_ARCHIVED_BYTES_AT_ONCE = 32 << 20

PeerGroups = dict[str, str]
"""Each unit's group, whose members are replayed together."""
_Imports = list[tuple[pl.DataFrame, int]]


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


def peer_groups(fleet: Fleet, model: Model) -> PeerGroups | None:
    """For a replay under `model`, as far as the fleet knows them. None if it has no peers."""
    if not (label := model.preprocessor.peers):
        return None
    if label != fleet.model.preprocessor.peers:
        return {}
    states = fleet.export()
    groups = states.rows[:, fleet.model.layout.peer_group_at].tolist()
    return dict(zip(states.units, map(str, groups), strict=True))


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
        for identity in self.imports():
            units.update(self.imported_units(identity))
        return sorted(units)

    def imports(self) -> dict[str, int]:
        return imports_in(self.arrivals([]))

    def imported_units(self, identity: str) -> list[str]:
        found = self._archive.read_import(self._partition, identity, None)
        return found["unit"].drop_nulls().to_list()

    def in_chunks(
        self, names: Sequence[str], peers: PeerGroups | None, share: float = 1.0
    ) -> list[list[str]]:
        """Lists of units whose history fits in memory, if all are this `share` of the partition."""
        count = math.ceil(share * self._archive.size(self._partition) / _ARCHIVED_BYTES_AT_ONCE)
        size, chunks = math.ceil(len(names) / max(count, 1)), list[list[str]]()
        if peers is not None and not peers.keys() >= set(names):
            return [list(names)]  # Any of them may be peers.
        group_of = peers.__getitem__ if peers else str
        for _, together in groupby(sorted(names, key=group_of), group_of):
            if not chunks or len(chunks[-1]) >= size:
                chunks.append([])
            chunks[-1] += together
        return chunks

    def of_unit(self, unit: str, fleet: Fleet, up_to: int | None = None) -> pl.DataFrame:
        """As `read`, and fit to be replayed without the unit's peers."""
        label = fleet.model.preprocessor.peers
        units = self._with_peers(unit, label) if label else [unit]
        return rows_to_replay_alone(fleet, unit, self.read(units, fleet.late_rows, up_to))

    def _with_peers(self, unit: str, label: str) -> list[str]:
        """The archive has no index by label, so this reads the whole partition."""
        groups: dict[str, str] = {}
        for names in self.in_chunks(self.units(), None):
            rows, imported, _ = self._standing(names, None, NO_EXPIRIES)
            parts = [*(part for part, _ in imported), rows, pl.DataFrame(schema={label: str})]
            groups |= dict(joined(parts).select("unit", label).drop_nulls().rows())
        return [name for name, group in groups.items() if group == groups.get(unit)] or [unit]

    def expiries(self) -> pl.DataFrame:
        expiry = self._archive.expiry(self._partition)
        return expiry.units if expiry else NO_EXPIRIES

    def arrivals(self, units: Collection[str]) -> pl.DataFrame:
        """What the topic brought for these units and for the partition, in that order."""
        wanted = pl.col("unit").is_in(list(units)) | pl.col("unit").is_null()
        archived = self._archive.read(self._partition, units=units, end=self._end)
        return joined([archived, self._tail.filter(wanted)])

    def read(
        self,
        units: Collection[str],
        find_late: FindLate,
        up_to: int | None = None,
        expiring: pl.DataFrame = NO_EXPIRIES,
    ) -> pl.DataFrame:
        """Their readings and events in the order that counts, as known at offset `up_to`."""
        rows, imported, expiries = self._standing(units, up_to, expiring)
        return without_expired(in_effect(rows, imported, find_late), expiries)

    def withdrawable(self, unit: str) -> pl.DataFrame:
        """A unit's rows as they arrived, but for the event with which its history now begins."""
        rows, imported, expiries = self._standing([unit], None, NO_EXPIRIES)
        rows = rows.filter(pl.col(CONTROL).is_null()) if CONTROL in rows else rows
        rows = rows.remove(pl.col(OFFSET).is_in(expiries["opening"].implode()))
        earlier = (part.with_columns(**{OFFSET: pl.lit(at, pl.Int64)}) for part, at in imported)
        return joined([*earlier, rows]).sort(OFFSET, maintain_order=True)

    def _standing(
        self, units: Collection[str], up_to: int | None, expiring: pl.DataFrame
    ) -> tuple[pl.DataFrame, _Imports, pl.DataFrame]:
        """The rows and imports that are not withdrawn, forgotten or deleted, and the expiries."""
        rows = self.arrivals(units)
        forgotten = forgotten_in(rows)
        rows = rows if up_to is None else rows.filter(pl.col(OFFSET) <= up_to)
        imported = [
            (self._archive.read_import(self._partition, identity, units), offset)
            for identity, offset in imports_in(rows).items()
        ]
        # Read last: rows are deleted only after this table has said so.
        expiries = pl.concat([self.expiries(), expiring]).unique("unit", keep="last")
        expiries = expiries.filter(pl.col("unit").is_in(list(units)))
        below = dict(expiries.select("unit", "keep_from").iter_rows())
        below |= {unit: max(offset, below.get(unit, 0)) for unit, offset in forgotten.items()}
        withdrawals = withdrawals_in(rows)

        def standing(part: pl.DataFrame, offset: pl.Expr) -> pl.DataFrame:
            if below:
                limit = pl.col("unit").replace_strict(below, default=0, return_dtype=pl.Int64)
                part = part.remove(offset < limit)
            return without_withdrawn(part, offset, withdrawals)

        imported = [(standing(part, pl.lit(offset)), offset) for part, offset in imported]
        return standing(rows, pl.col(OFFSET)), imported, expiries


def unit_history(config: Config, unit: str, fleet: Fleet) -> pl.DataFrame:
    """All of one unit's readings and events, in the order that counts."""
    require_archive(config)
    with Cluster(config) as cluster:
        past = PartitionHistory.until_now(config, cluster, Placement(cluster).of_known(unit))
    return past.of_unit(unit, fleet).drop(OFFSET, REPEATS_AFTER, strict=False)
