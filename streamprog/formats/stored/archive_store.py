"""The archive's files, in a folder or an object store. A file appears complete or not at all."""

import copy
import errno
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Self

import fsspec
import polars as pl
from fsspec.implementations.local import LocalFileSystem

from streamprog.errors import InputError
from streamprog.formats.atomic import write_atomically
from streamprog.formats.stored.archive_file import ArchiveFile, encode
from streamprog.formats.stored.archive_options import ArchiveOptions

_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_GONE = (errno.ENOENT, errno.ESTALE)
"""NFS gives the second for a file that another client has removed."""


class ParquetStore:
    def __init__(self, options: ArchiveOptions, folder: str) -> None:
        try:
            self._files, root = fsspec.core.url_to_fs(options.path, **options.storage_options)
        except (ImportError, TypeError, ValueError) as error:
            extra = isinstance(error, ImportError) and _EXTRAS.get(options.path.split(":")[0])
            remedy = f" Run pip install 'streamprog[{extra}]'." if extra else ""
            raise InputError(f'"archive.path" cannot be opened: {error}.{remedy}') from None
        self._local = isinstance(self._files, LocalFileSystem)
        self._downloads: Path | None = None
        self.root = f"{root.rstrip('/')}/{folder}"

    def check_options(self) -> None:
        """Drivers use their options only at the first request. An outage raises what it will."""
        try:
            self.sizes("")
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f'"archive.storage_options" cannot be used: {error}.') from None
        if self._local:
            # A volume that this user may only read would otherwise show with the first readings.
            root = Path(self.root)
            TemporaryFile(dir=next(up for up in (root, *root.parents) if up.exists())).close()

    @contextmanager
    def downloading_once(self) -> Iterator[Self]:
        """This store, keeping what it reads of an object store in a temporary folder."""
        if self._local:
            yield self
            return
        with TemporaryDirectory(prefix="streamprog-archive-") as folder:
            keeping = copy.copy(self)
            keeping._downloads = Path(folder)
            yield keeping

    def sizes(self, folder: str) -> dict[str, int]:
        """The size of each entry of `folder`, by name."""
        path = f"{self.root}/{folder}"
        self._files.invalidate_cache(path)
        while True:
            try:
                with _gone_as_not_found():
                    entries = self._files.ls(path, detail=True)
            except FileNotFoundError:
                # Either there is no folder yet, or a file was merged away during the listing.
                if not self._files.exists(path):
                    return {}
            else:
                return {e["name"].rstrip("/").rpartition("/")[2]: e["size"] for e in entries}

    def write(self, name: str, rows: pl.DataFrame, written: float) -> None:
        path, content = f"{self.root}/{name}", encode(rows, written)
        if self._local:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with write_atomically(path) as file:
                file.write(content)
        else:
            self._files.pipe_file(path, content)

    def open(self, name: str, size: int) -> ArchiveFile:
        """Raises FileNotFoundError, now or when it is read, if a merge has removed the file."""
        path = f"{self.root}/{name}"
        if self._local:
            return ArchiveFile(path, size, partial(_read_range, Path(path)))
        if self._downloads is None:
            return ArchiveFile(path, size, lambda a, b: self._files.cat_file(path, start=a, end=b))
        kept = self._downloads / hashlib.sha256(f"{name} {size}".encode()).hexdigest()
        if not kept.exists():
            kept.write_bytes(self._files.cat_file(path, start=0, end=size))
        return ArchiveFile(path, size, partial(_read_range, kept))

    def written(self, name: str, size: int) -> float:
        """When the newest of a file's rows was first archived, in seconds since 1970."""
        recorded = self.open(name, size).written
        return recorded or float(self._files.modified(f"{self.root}/{name}").timestamp())

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError), _gone_as_not_found():
            self._files.rm_file(f"{self.root}/{name}")


def _read_range(path: Path, start: int, end: int) -> bytes:
    with _gone_as_not_found(), path.open("rb") as file:
        file.seek(start)
        return file.read(end - start)


@contextmanager
def _gone_as_not_found() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _GONE:
            raise
        raise FileNotFoundError(errno.ENOENT, error.strerror, error.filename) from None
