"""Keeping frames on disk while a large table is read, so that memory does not grow with it."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from streamprog.formats.tables.cells import limits


class Scratch:
    """A temporary folder, made only if it is needed, and an allowance of memory before that."""

    def __init__(self) -> None:
        self._folder: TemporaryDirectory[str] | None = None
        self._files = 0
        self._allowance = float(limits.BYTES_KEPT_IN_MEMORY)

    def new_path(self) -> Path:
        self._folder = self._folder or TemporaryDirectory(prefix="streamprog-")
        self._files += 1
        return Path(self._folder.name, str(self._files))

    def keep(self, frame: pl.DataFrame) -> pl.DataFrame | Path:
        self._allowance -= frame.estimated_size()
        if self._allowance >= 0:
            return frame
        path = self.new_path()
        frame.write_ipc(path, compression="lz4")
        return path

    def close(self) -> None:
        if self._folder:
            self._folder.cleanup()


class Spool:
    """Frames, to be read back in the order in which they were added."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._kept: list[pl.DataFrame | Path] = []
        self.filled_columns: set[str] = set()
        """Those that have a value in some frame."""

    def add(self, frame: pl.DataFrame) -> None:
        self._kept.append(self._scratch.keep(frame))
        self.filled_columns.update(column.name for column in frame if column.count())

    def discard(self) -> None:
        for kept in self._kept:
            if isinstance(kept, Path):
                kept.unlink()
        self._kept = []

    def __iter__(self) -> Iterator[pl.DataFrame]:
        for kept in self._kept:
            yield pl.read_ipc(kept.read_bytes()) if isinstance(kept, Path) else kept
