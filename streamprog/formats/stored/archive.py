"""Every reading and event of a topic, in Parquet files named for their partition and offsets.

A file holds all the rows of its offset range and never changes. Ranges may overlap, after a crash,
a merge or with two writers; a reader takes each offset from one file only. So writers need no lock.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.archive_store import ParquetStore
from streamprog.readings.frame import OFFSET
from streamprog.readings.order import joined

IMPORT_NAME = re.compile(r"[0-9a-f]{1,64}")

_SEGMENT = re.compile(r"(\d{20})-(\d{20})\.parquet")
_MERGE_FROM_FILES = 12
_FULL_BYTES = 16 * 2**20

Range = tuple[int, int]
"""Offsets from the first up to, but not including, the second."""


class MissingHistory(InputError):
    """Readings that a result would depend on are not in the archive."""


class Segment(NamedTuple):
    start: int
    end: int
    size: int = 0

    def name(self, partition: int) -> str:
        return f"partition={partition}/{self.start:020d}-{self.end:020d}.parquet"


class Archive:
    """One consumer group's archive. Its rows are readings with an OFFSET column.

    A topic that is deleted and made again counts from 0 anew, so each has a folder of its own.
    """

    def __init__(self, options: ArchiveOptions, group: str, topic_id: str) -> None:
        self.options = options
        self._store = ParquetStore(options, f"{group}/topic={topic_id}")

    def end(self, partition: int) -> int:
        """The offset after the last one archived."""
        return max((segment.end for segment in self._segments(partition)), default=0)

    def size(self, partition: int) -> int:
        """In bytes, with the imports."""
        folders = (f"partition={partition}", f"imports/partition={partition}")
        return sum(size for folder in folders for size in self._store.sizes(folder).values())

    def gaps(self, partition: int, end: int) -> list[Range]:
        """The ranges below `end` that no file covers."""
        return _gaps(_needed(self._segments(partition)), end)

    def write(self, partition: int, start: int, end: int, rows: Iterable[pl.DataFrame]) -> None:
        """Store all the rows that the offsets from `start` to `end` hold, which may be none."""
        inside = joined(rows).filter(pl.col(OFFSET).is_between(start, end, closed="left"))
        self._store.write(Segment(start, end).name(partition), inside)

    def read(
        self, partition: int, *, units: Collection[str] | None = None, end: int | None = None
    ) -> pl.DataFrame:
        """The rows below offset `end` in the order of arrival, or MissingHistory."""
        selection = [] if units is None else _of_units(units)
        return joined(self._pieces(partition, end, selection)).sort(OFFSET, maintain_order=True)

    def units(self, partition: int, end: int | None = None) -> set[str]:
        pieces = self._pieces(partition, end, [], column="unit")
        return {unit for piece in pieces for unit in piece["unit"].drop_nulls()}

    def write_import(self, partition: int, identity: str, rows: pl.DataFrame) -> None:
        """Store history that never passed through the topic."""
        self._store.write(_import_name(partition, identity), rows)

    def read_import(
        self, partition: int, identity: str, units: Collection[str] | None
    ) -> pl.DataFrame:
        """The rows of these units; with None, just the name of each unit that it holds."""
        name = _import_name(partition, identity)
        try:
            if units is None:
                return self._store.read(name, column="unit")
            return self._store.read(name, *_of_units(units))
        except FileNotFoundError:
            if self.options.accept_gaps:
                return joined([])
            raise MissingHistory(
                f"{self._store.root}/{name} is missing. Check that every process has the same "
                '"archive.path", and run that import again.'
            ) from None

    def tidy(self, partition: int) -> None:
        """Merge a run of small files, then remove the files that others cover."""
        small = _small_run(_needed(self._segments(partition)))
        if len(small) >= _MERGE_FROM_FILES:
            try:
                rows = self._take(partition, small, small[-1].end, [])
            except FileNotFoundError:
                return  # Another writer is merging the same files.
            self.write(partition, small[0].start, small[-1].end, rows)
        segments = self._segments(partition)
        needed = set(_needed(segments))
        for segment in set(segments) - needed:
            self._store.remove(segment.name(partition))

    def _segments(self, partition: int) -> list[Segment]:
        sizes = self._store.sizes(f"partition={partition}")
        found = ((_SEGMENT.fullmatch(name), size) for name, size in sizes.items())
        return [Segment(int(match[1]), int(match[2]), size) for match, size in found if match]

    def _pieces(
        self, partition: int, end: int | None, selection: list[pl.Expr], column: str | None = None
    ) -> list[pl.DataFrame]:
        previous = None
        while True:
            segments = _needed(self._segments(partition))
            limit = end if end is not None else segments[-1].end if segments else 0
            try:
                if not self.options.accept_gaps:
                    refuse_gaps(partition, _gaps(segments, limit))
                return self._take(partition, segments, limit, selection, column)
            except (FileNotFoundError, MissingHistory):
                # A merge changes the listing under a reader. Give up once it is stable.
                if segments == previous:
                    raise
                previous = segments

    def _take(
        self,
        partition: int,
        segments: Sequence[Segment],
        end: int,
        selection: list[pl.Expr],
        column: str | None = None,
    ) -> list[pl.DataFrame]:
        pieces, reached = [], 0
        for segment in segments:
            if segment.start < end:
                unseen = pl.col(OFFSET).is_between(reached, end, closed="left")
                name = segment.name(partition)
                pieces.append(self._store.read(name, unseen, *selection, column=column))
                reached = segment.end
        return pieces


def refuse_gaps(partition: int, gaps: Sequence[Range]) -> None:
    if gaps:
        start, end = gaps[0]
        raise MissingHistory(
            f"offsets {start} to {end - 1} of partition {partition} are missing from the archive. "
            'Restore its files from a backup, or set "archive.accept_gaps" to go on without them.'
        )


def _of_units(units: Collection[str]) -> list[pl.Expr]:
    names, unit = sorted(units), pl.col("unit")
    # Rows with no unit concern the whole partition. The bounds let Parquet skip row groups.
    bounded = unit.is_between(pl.lit(names[0]), pl.lit(names[-1])) if names else pl.lit(False)
    return [unit.is_null() | (bounded & unit.is_in(names))]


def _import_name(partition: int, identity: str) -> str:
    return f"imports/partition={partition}/{identity}.parquet"


def _needed(segments: Iterable[Segment]) -> list[Segment]:
    """In order, the segments that lie inside no other."""
    needed: list[Segment] = []
    for segment in sorted(segments, key=lambda s: (s.start, -s.end)):
        if not needed or segment.end > needed[-1].end:
            needed.append(segment)
    return needed


def _gaps(segments: Sequence[Segment], end: int) -> list[Range]:
    ends = [0, *(segment.end for segment in segments)]
    starts = [*(min(segment.start, end) for segment in segments), end]
    return [(low, high) for low, high in zip(ends, starts, strict=True) if low < high]


def _small_run(segments: Sequence[Segment]) -> list[Segment]:
    """The latest adjoining files worth merging."""
    run: list[Segment] = []
    for segment in reversed(segments):
        if segment.size >= _FULL_BYTES or (run and segment.end < run[0].start):
            break
        run.insert(0, segment)
    # Merge a file only once those after it are as large, so a row is rewritten only a few times.
    while run and run[0].size > sum(segment.size for segment in run[1:]):
        del run[0]
    return run
