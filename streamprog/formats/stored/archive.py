"""Every reading and event of a topic, in Parquet files named for their partition and offsets.

A file holds the rows of its offset range. Ranges may overlap, after a crash, a merge or with two
writers; a reader takes each offset from one file only. So writers need no lock between them. A
file is rewritten only to delete rows that readers already pass over.
"""

import copy
import re
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from threading import Lock
from typing import NamedTuple, Self, TypeVar

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.stored.archive_file import DamagedFile
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.archive_store import ParquetStore
from streamprog.formats.stored.segments import (
    Range,
    Segment,
    gaps_in,
    latest_small_run,
    needed,
    runs_of_one_file,
    segments_in,
)
from streamprog.readings.frame import CONTROL, OFFSET
from streamprog.readings.order import joined

IMPORT_NAME = re.compile(r"[0-9a-f]{1,64}")

_EXPIRY = re.compile(r"\d{20}\.parquet")
_MERGE_FROM_FILES = 12
Result = TypeVar("Result")


class MissingHistory(InputError):
    """Readings that a result would depend on are not in the archive."""


class Expiry(NamedTuple):
    """What retention has let go of, having looked at the offsets below `horizon`."""

    horizon: int
    written: float
    units: pl.DataFrame


class Archive:
    """One consumer group's archive. Its rows are readings with an OFFSET column.

    A topic that is deleted and made again counts from 0 anew, so each has a folder of its own.
    """

    def __init__(self, options: ArchiveOptions, group: str, topic_id: str) -> None:
        self.options = options
        self._store = ParquetStore(options, f"{group}/topic={topic_id}")
        self._rewriting = Lock()
        """A merge would bring back the rows that were deleted while it ran."""

    @contextmanager
    def downloading_once(self) -> Iterator[Self]:
        """This archive, for one who reads its files many times over."""
        keeping = copy.copy(self)
        with self._store.downloading_once() as keeping._store:
            yield keeping

    def end(self, partition: int) -> int:
        """The offset after the last one archived."""
        return max((segment.end for segment in self._segments(partition)), default=0)

    def end_written_by(self, partition: int, moment: float, at_least: int = 0) -> int:
        """All below this offset was archived before `moment`, in seconds since 1970."""
        for segment in needed(self._segments(partition)):
            if segment.end > at_least:
                if self._store.written(segment.name(partition), segment.size) > moment:
                    break
                at_least = segment.end
        return at_least

    def size(self, partition: int) -> int:
        """In bytes, with the imports."""
        folders = (f"partition={partition}", _imports(partition))
        return sum(size for folder in folders for size in self._store.sizes(folder).values())

    def gaps(self, partition: int, end: int) -> list[Range]:
        """The ranges below `end` that no file covers."""
        return gaps_in(needed(self._segments(partition)), end)

    def write(self, partition: int, start: int, end: int, rows: Iterable[pl.DataFrame]) -> None:
        """Store all the rows that the offsets from `start` to `end` hold, which may be none."""
        inside = joined(rows).filter(pl.col(OFFSET).is_between(start, end, closed="left"))
        self._store.write(Segment(start, end).name(partition), inside, time.time())

    def read(
        self,
        partition: int,
        *,
        units: Collection[str] | None = None,
        start: int = 0,
        end: int | None = None,
    ) -> pl.DataFrame:
        """The rows from offset `start` up to `end` in the order of arrival, or MissingHistory."""
        names = None if units is None else sorted(units)
        pieces = self._pieces(partition, start, end, partial(self._read, names=names))
        return joined(pieces).sort(OFFSET, maintain_order=True)

    def requests(self, partition: int, end: int) -> pl.DataFrame:
        """The rows that stand for control messages, of all units."""

        def read(name: str, size: int) -> pl.DataFrame:
            rows = self._store.open(name, size).read([])
            return rows.drop_nulls(CONTROL) if CONTROL in rows else rows.clear()

        return joined(self._pieces(partition, 0, end, read)).sort(OFFSET)

    def units(self, partition: int, end: int | None = None) -> set[str]:
        def read(name: str, size: int) -> pl.DataFrame:
            rows = self._store.open(name, size).read()
            return rows.group_by("unit").agg(pl.min(OFFSET))

        pieces = self._pieces(partition, 0, end, read)
        return {unit for piece in pieces for unit in piece["unit"].drop_nulls()}

    def write_import(self, partition: int, identity: str, rows: pl.DataFrame) -> None:
        """Store history that never passed through the topic."""
        self._store.write(f"{_imports(partition)}/{identity}.parquet", rows, time.time())

    def has_import(self, partition: int, identity: str) -> bool:
        return f"{identity}.parquet" in self._store.sizes(_imports(partition))

    def read_import(
        self, partition: int, identity: str, units: Collection[str] | None
    ) -> pl.DataFrame:
        """The rows of these units; with None, just the name of each unit that it holds."""
        name = f"{_imports(partition)}/{identity}.parquet"

        def read(sizes: Mapping[str, int]) -> pl.DataFrame:
            if (size := sizes.get(f"{identity}.parquet")) is None:
                if self.options.accept_gaps:
                    return joined([])
                raise MissingHistory(
                    f"{self._store.root}/{name} is missing. Check that every process has the same "
                    '"archive.path", and run that import again.'
                )
            if units is None:
                return self._store.open(name, size).read(column="unit").unique()
            return self._read(name, size, sorted(units))

        return self._while_changing(_imports(partition), read)

    def expiry(self, partition: int) -> Expiry | None:
        def read(sizes: Mapping[str, int]) -> Expiry | None:
            if (name := max(filter(_EXPIRY.fullmatch, sizes), default=None)) is None:
                return None
            file = self._store.open(f"{_expired(partition)}/{name}", sizes[name])
            return Expiry(int(name[:20]), file.written or 0.0, file.read())

        return self._while_changing(_expired(partition), read)

    def write_expiry(self, partition: int, horizon: int, units: pl.DataFrame) -> None:
        folder, latest = _expired(partition), f"{horizon:020d}.parquet"
        self._store.write(f"{folder}/{latest}", units, time.time())
        for name in filter(_EXPIRY.fullmatch, self._store.sizes(folder)):
            if name < latest:
                self._store.remove(f"{folder}/{name}")

    def delete(self, partition: int, below: Mapping[str, int], imports: Mapping[str, int]) -> None:
        """Delete each unit's rows below an offset, with the `imports` requested below it."""
        names, last = sorted(below), max(below.values(), default=0)
        limit = pl.col("unit").replace_strict(below, default=0, return_dtype=pl.Int64)
        with self._rewriting:
            self._remove_covered(partition)
            for segment in self._segments(partition):
                if segment.start < last:
                    name = segment.name(partition)
                    self._delete_from(name, segment.size, names, pl.col(OFFSET) < limit)
            for name, size in self._store.sizes(_imports(partition)).items():
                if (offset := imports.get(name.removesuffix(".parquet"), last)) < last:
                    self._delete_from(f"{_imports(partition)}/{name}", size, names, offset < limit)

    def tidy(self, partition: int, emptied_below: int = 0) -> None:
        """Merge runs of small files, then remove the files that others cover."""
        if not self._rewriting.acquire(blocking=bool(emptied_below)):
            return
        try:
            segments = needed(self._segments(partition))
            emptied = [segment for segment in segments if segment.end <= emptied_below]
            for run in runs_of_one_file(emptied):
                self._merge(partition, run, fewest=2)
            self._merge(partition, latest_small_run(segments[len(emptied) :]), _MERGE_FROM_FILES)
            self._remove_covered(partition)
        finally:
            self._rewriting.release()

    def _merge(self, partition: int, run: Sequence[Segment], fewest: int) -> None:
        if len(run) < fewest:
            return
        whole = Segment(run[0].start, run[-1].end)
        try:
            rows = joined(_take(partition, run, whole.start, whole.end, self._read))
            written = self._store.written(run[-1].name(partition), run[-1].size)
        except FileNotFoundError:
            return  # Another writer is merging the same files.
        self._store.write(whole.name(partition), rows, written)

    def _remove_covered(self, partition: int) -> None:
        segments = self._segments(partition)
        for segment in sorted(set(segments) - set(needed(segments))):
            self._store.remove(segment.name(partition))

    def _delete_from(self, name: str, size: int, names: list[str], unwanted: pl.Expr) -> None:
        if len(self._read(name, size, names).filter(unwanted)):
            kept = self._read(name, size).remove(unwanted)
            self._store.write(name, kept, self._store.written(name, size))

    def _segments(self, partition: int) -> list[Segment]:
        return segments_in(self._store.sizes(f"partition={partition}"))

    def _read(self, name: str, size: int, names: list[str] | None = None) -> pl.DataFrame:
        rows, unit = self._store.open(name, size).read(names), pl.col("unit")
        # Rows with no unit concern the whole partition.
        return rows if names is None else rows.filter(unit.is_null() | unit.is_in(names))

    def _pieces(
        self,
        partition: int,
        start: int,
        end: int | None,
        read: Callable[[str, int], pl.DataFrame],
    ) -> list[pl.DataFrame]:
        def read_all(sizes: Mapping[str, int]) -> list[pl.DataFrame]:
            segments = needed(segments_in(sizes))
            limit = end if end is not None else segments[-1].end if segments else 0
            if not self.options.accept_gaps:
                refuse_gaps(partition, [gap for gap in gaps_in(segments, limit) if gap[1] > start])
            return _take(partition, segments, start, limit, read)

        return self._while_changing(f"partition={partition}", read_all)

    def _while_changing(self, folder: str, read: Callable[[Mapping[str, int]], Result]) -> Result:
        """Merges and deletions change the listing under a reader. Give up once it is stable."""
        previous = None
        while True:
            sizes = self._store.sizes(folder)
            try:
                return read(sizes)
            except (FileNotFoundError, MissingHistory, DamagedFile):
                if sizes == previous:
                    raise
                previous = sizes


def refuse_gaps(partition: int, gaps: Sequence[Range]) -> None:
    if gaps:
        start, end = gaps[0]
        raise MissingHistory(
            f"offsets {start} to {end - 1} of partition {partition} are missing from the archive. "
            'Restore its files from a backup, or set "archive.accept_gaps" to go on without them.'
        )


def _take(
    partition: int,
    segments: Sequence[Segment],
    start: int,
    end: int,
    read: Callable[[str, int], pl.DataFrame],
) -> list[pl.DataFrame]:
    pieces = []
    for segment in segments:
        if segment.start < end and segment.end > start:
            unseen = pl.col(OFFSET).is_between(start, end, closed="left")
            pieces.append(read(segment.name(partition), segment.size).filter(unseen))
            start = segment.end
    return pieces


def _imports(partition: int) -> str:
    return f"imports/partition={partition}"


def _expired(partition: int) -> str:
    return f"expired/partition={partition}"
