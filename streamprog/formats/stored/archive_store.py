"""Whole Parquet files in a folder or an object store. A file appears complete or not at all."""

import io
from contextlib import suppress
from pathlib import Path

import fsspec
import polars as pl
from fsspec.implementations.local import LocalFileSystem

from streamprog.errors import InputError
from streamprog.formats.atomic import write_atomically
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.versions import check_format

FORMAT = 1
_FORMAT_KEY = "streamprog.format"
_ROWS_IN_A_GROUP = 32_768
"""Small enough that reading one unit skips most of a file."""


class ParquetStore:
    def __init__(self, options: ArchiveOptions, folder: str) -> None:
        try:
            self._files, root = fsspec.core.url_to_fs(options.path, **options.storage_options)
        except (ImportError, ValueError) as error:
            raise InputError(f'"archive.path" cannot be opened: {error}.') from None
        self._local = isinstance(self._files, LocalFileSystem)
        self.root = f"{root.rstrip('/')}/{folder}"

    def sizes(self, folder: str) -> dict[str, int]:
        """The size of each entry of `folder`, by name."""
        path = f"{self.root}/{folder}"
        self._files.invalidate_cache(path)
        while True:
            try:
                entries = self._files.ls(path, detail=True)
            except FileNotFoundError:
                # Either there is no folder yet, or a file was merged away during the listing.
                if not self._files.exists(path):
                    return {}
            else:
                return {e["name"].rstrip("/").rpartition("/")[2]: e["size"] for e in entries}

    def write(self, name: str, rows: pl.DataFrame) -> None:
        content = io.BytesIO()
        rows.sort("unit", maintain_order=True).write_parquet(
            content, row_group_size=_ROWS_IN_A_GROUP, metadata={_FORMAT_KEY: str(FORMAT)}
        )
        path = f"{self.root}/{name}"
        if self._local:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with write_atomically(path) as file:
                file.write(content.getbuffer())
        else:
            self._files.pipe_file(path, content.getvalue())

    def read(self, name: str, *selection: pl.Expr, column: str | None = None) -> pl.DataFrame:
        """The rows that meet `selection`, or only the distinct values of `column` among them."""
        path = f"{self.root}/{name}"
        # One handle serves both reads, so a merge that removes the file cannot come between them.
        with Path(path).open("rb") if self._local else io.BytesIO(self._files.cat(path)) as file:
            try:
                _check_format(path, pl.read_parquet_metadata(file).get(_FORMAT_KEY))
                file.seek(0)
                rows = pl.scan_parquet(file).filter(*selection or [True])
                return (rows if column is None else rows.select(column).unique()).collect()
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
                reason = str(error).splitlines()[0]
                raise InputError(
                    f"{path} is damaged ({reason}). Restore it from a backup, or remove it."
                ) from None

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._files.rm_file(f"{self.root}/{name}")


def _check_format(path: str, written: str | None) -> None:
    if written is None:
        raise InputError(f"{path} was not written by streamprog. Move it out of the archive.")
    check_format(int(written) if written.isdecimal() else written, FORMAT, path)
