"""One file of the archive: Parquet, with checksums and an index that allow reading a part of it.

    row groups | index (JSON) | its length, its CRC-32, a marker | Parquet's footer

Other readers of Parquet never look between the row groups and the footer. Requests come first, and
then the rows by unit. Format 1 has no index, and is read whole.
"""

import io
import json
import struct
import zlib
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.stored.parquet_footer import row_groups
from streamprog.formats.stored.versions import check_format
from streamprog.readings.frame import CONTROL

FORMAT = 2
_FORMAT_KEY = "streamprog.format"
_MARKER = b"SPINDEX1"
_INDEX_END = struct.Struct("<II8s")
_FILE_END = struct.Struct("<I4s")
_GROUPS_IN_A_FILE = 32
_FEWEST_ROWS_IN_A_GROUP = 1024
_FIRST_FETCH_BYTES = 32 << 10

Fetch = Callable[[int, int], bytes]
"""A file's bytes from the first position up to the second."""


class DamagedFile(InputError):
    def __init__(self, path: str, reason: str) -> None:
        super().__init__(
            f"{path} is damaged ({reason}). Restore it from a backup, or remove it: a worker then "
            "reads again what Kafka still has."
        )


class _Group(NamedTuple):
    start: int
    end: int
    checksum: int
    row: int
    rows: int
    has_requests: bool
    first: str | None
    """With `last`, the range of the units that have readings or events here."""
    last: str | None

    def may_hold(self, names: Sequence[str]) -> bool:
        if self.has_requests or self.first is None or self.last is None:
            return self.has_requests
        place = bisect_left(names, self.first)
        return place < len(names) and names[place] <= self.last


def encode(rows: pl.DataFrame, written: float) -> bytes:
    """`written` is when the newest of the rows was first archived, in seconds since 1970."""
    is_request = pl.col(CONTROL).is_not_null() if CONTROL in rows else pl.col("unit").is_null()
    rows, buffer = rows.sort([~is_request, pl.col("unit")], maintain_order=True), io.BytesIO()
    size = max(len(rows) // _GROUPS_IN_A_FILE, _FEWEST_ROWS_IN_A_GROUP)
    rows.write_parquet(buffer, row_group_size=size, metadata={_FORMAT_KEY: str(FORMAT)})
    content = buffer.getvalue()
    footer_at = len(content) - _footer_bytes(content)
    found, groups = row_groups(content[footer_at:]), []
    bounds = pairwise([0, *(start for start, _ in found[1:]), footer_at])
    row_bounds = pairwise(accumulate((count for _, count in found), initial=0))
    for (start, end), (row, stop) in zip(bounds, row_bounds, strict=False):
        units = rows[row:stop].filter(~is_request)["unit"]
        held = (len(units) < stop - row, units.first(), units.last())
        groups.append((start, end, zlib.crc32(content[start:end]), row, stop - row, *held))
    footer = content[footer_at:]
    index = json.dumps(
        {"written": written, "footer": zlib.crc32(footer), "groups": groups}
    ).encode()
    index_end = _INDEX_END.pack(len(index), zlib.crc32(index), _MARKER)
    return b"".join((content[:footer_at], index, index_end, footer))


class ArchiveFile:
    def __init__(self, path: str, size: int, fetch: Fetch) -> None:
        self._path, self._size, self._fetch = path, size, fetch
        self._tail = b""
        self._index = self._read_index()
        self.written: float | None = self._index["written"] if self._index else None

    def read(self, names: Sequence[str] | None = None, column: str | None = None) -> pl.DataFrame:
        """All rows, or at least the requests and the rows of these units, given in sorted order."""
        try:
            if self._index is None:
                content = self._last(self._size)
                self._check_format(content, has_index=False)
                return pl.read_parquet(content, columns=[column] if column else None)
            groups = [_Group(*group) for group in self._index["groups"]]
            runs = groupby(groups, lambda group: names is None or group.may_hold(names))
            return self._read_runs([list(run) for wanted, run in runs if wanted], column)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise DamagedFile(self._path, str(error).splitlines()[0]) from None

    def _read_runs(self, runs: list[list[_Group]], column: str | None) -> pl.DataFrame:
        # polars gets bytes, and never the file: it would map that, and die of an unreadable page.
        tail_at = self._size - len(self._tail)
        sparse = bytearray(tail_at) + self._tail
        for run in runs:
            start, end = run[0].start, min(run[-1].end, tail_at)
            if start < end:
                sparse[start:end] = self._exactly(start, end)
            for group in run:
                if zlib.crc32(memoryview(sparse)[group.start : group.end]) != group.checksum:
                    raise DamagedFile(self._path, "a row group does not match its checksum")
        content = bytes(sparse)
        self._check_format(content, has_index=True)
        scan = pl.scan_parquet(content).select(pl.col(column) if column else pl.all())
        parts = [scan.slice(run[0].row, sum(group.rows for group in run)) for run in runs]
        return pl.concat([part.collect() for part in parts or [scan.clear()]])

    def _read_index(self) -> dict[str, Any] | None:
        if self._size < _FILE_END.size:
            raise DamagedFile(self._path, "it is cut short")
        footer_bytes = _footer_bytes(self._last(_FILE_END.size))
        if (behind := footer_bytes + _INDEX_END.size) > self._size:
            return None
        length, checksum, marker = _INDEX_END.unpack_from(self._last(behind))
        if marker != _MARKER:
            return None
        text = self._last(behind + length)[:length]
        if zlib.crc32(text) != checksum:
            raise DamagedFile(self._path, "its index does not match its checksum")
        index: dict[str, Any] = json.loads(text)
        if zlib.crc32(self._last(footer_bytes)) != index["footer"]:
            raise DamagedFile(self._path, "its footer does not match its checksum")
        return index

    def _last(self, count: int) -> bytes:
        if (known := len(self._tail)) < min(count, self._size):
            start = max(self._size - max(count, _FIRST_FETCH_BYTES), 0)
            self._tail = self._exactly(start, self._size - known) + self._tail
        return self._tail[-count:]

    def _exactly(self, start: int, end: int) -> bytes:
        if len(content := self._fetch(start, end)) != end - start:
            raise DamagedFile(self._path, "it is cut short")
        return content

    def _check_format(self, content: bytes, *, has_index: bool) -> None:
        if (written := pl.read_parquet_metadata(content).get(_FORMAT_KEY)) is None:
            raise InputError(
                f"{self._path} was not written by streamprog. Move it out of the archive."
            )
        check_format(int(written) if written.isdecimal() else written, FORMAT, self._path)
        if not has_index and written != "1":
            raise DamagedFile(self._path, "its checksums are missing")


def _footer_bytes(content: bytes) -> int:
    return int(_FILE_END.unpack(content[-_FILE_END.size :])[0]) + _FILE_END.size
