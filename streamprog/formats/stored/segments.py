"""The ranges of offsets that the archive's files cover."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

_NAME = re.compile(r"(\d{20})-(\d{20})\.parquet")
_FULL_BYTES = 16 * 2**20

Range = tuple[int, int]
"""Offsets from the first up to, but not including, the second."""


class Segment(NamedTuple):
    start: int
    end: int
    size: int = 0

    def name(self, partition: int) -> str:
        return f"partition={partition}/{self.start:020d}-{self.end:020d}.parquet"


def segments_in(sizes: Mapping[str, int]) -> list[Segment]:
    found = ((_NAME.fullmatch(name), size) for name, size in sizes.items())
    return [Segment(int(match[1]), int(match[2]), size) for match, size in found if match]


def needed(segments: Iterable[Segment]) -> list[Segment]:
    """In order, the segments that lie inside no other."""
    kept: list[Segment] = []
    for segment in sorted(segments, key=lambda s: (s.start, -s.end)):
        if not kept or segment.end > kept[-1].end:
            kept.append(segment)
    return kept


def gaps_in(segments: Sequence[Segment], end: int) -> list[Range]:
    ends = [0, *(segment.end for segment in segments)]
    starts = [*(min(segment.start, end) for segment in segments), end]
    return [(low, high) for low, high in zip(ends, starts, strict=True) if low < high]


def latest_small_run(segments: Sequence[Segment]) -> list[Segment]:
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


def runs_of_one_file(segments: Sequence[Segment]) -> Iterator[list[Segment]]:
    """Adjoining files that together are no larger than a full one."""
    run: list[Segment] = []
    for segment in segments:
        if run and (
            run[-1].end < segment.start or sum(s.size for s in (*run, segment)) > _FULL_BYTES
        ):
            yield run
            run = []
        run.append(segment)
    if run:
        yield run
