"""Writing frames: to CSV, TSV, JSON Lines or Parquet files, or to standard output."""

import gzip
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO, cast

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.atomic import write_atomically

Write = Callable[[pl.DataFrame], None]

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_SUFFIXES = (*_SEPARATORS, ".jsonl", ".ndjson", ".parquet")
_FORMULA_START = r"^(\s*[=+\-@]|[\t\r])"
_PLAIN_NUMBER = r"^[+-]?\d+(\.\d+)?$"
_ROWS_ON_A_TERMINAL = 200


@contextmanager
def frame_writer(path: str | os.PathLike[str] | None) -> Iterator[Write]:
    """Yield `write(frame)`, to call for each chunk. A file appears only when the block ends.

    With no path, or "-", standard output gets a table on a terminal and CSV in a pipe.
    """
    with ExitStack() as stack:
        if path is None or str(path) == "-":
            yield stack.enter_context(_standard_output())
            return
        suffix = _format_of(Path(path))
        file = stack.enter_context(write_atomically(path))
        if str(path).lower().endswith(".gz"):
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0)))
        if suffix == ".parquet":
            yield stack.enter_context(_parquet(file))
        elif suffix in _SEPARATORS:
            yield stack.enter_context(_csv(file, _SEPARATORS[suffix]))
        else:
            yield lambda frame: _write_json_lines(frame, file)


def write_frame(frame: pl.DataFrame, path: str | os.PathLike[str] | None) -> None:
    with frame_writer(path) as write:
        write(frame)


def csv_text(frame: pl.DataFrame, *, header: bool = True, separator: str = ",") -> str:
    """CSV in which text that a spreadsheet would run as a formula starts with an apostrophe."""
    names = pl.DataFrame({"name": frame.columns}, {"name": pl.String}).select(_escaped("name"))
    texts = [name for name, kind in frame.schema.items() if _is_text(kind)]
    safe = frame.with_columns(map(_escaped, texts))
    safe = safe.rename(dict(zip(frame.columns, names["name"], strict=True)))
    return safe.write_csv(include_header=header, separator=separator)


def _is_text(kind: pl.DataType) -> bool:
    return kind in (pl.String, pl.Categorical, pl.Enum)


def _escaped(column: str) -> pl.Expr:
    text = pl.col(column).cast(pl.String)
    is_formula = text.str.contains(_FORMULA_START) & ~text.str.contains(_PLAIN_NUMBER)
    return pl.when(is_formula).then("'" + text).otherwise(text).alias(column)


def _format_of(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _SUFFIXES:
        return suffix
    if path.exists() and not path.is_file() and not path.is_dir():
        return ".csv"
    raise InputError(f"{path}: end the name with one of {', '.join(_SUFFIXES)} to pick a format.")


def _standard_output() -> AbstractContextManager[Write]:
    sys.stdout.flush()
    return _terminal_table() if sys.stdout.isatty() else _csv(sys.stdout.buffer, ",")


@contextmanager
def _csv(file: BinaryIO, separator: str) -> Iterator[Write]:
    header = True

    def write(frame: pl.DataFrame) -> None:
        nonlocal header
        file.write(csv_text(frame, header=header, separator=separator).encode())
        file.flush()
        header = False

    yield write


def _write_json_lines(frame: pl.DataFrame, file: BinaryIO) -> None:
    # polars writes NaN and infinity as null, which keeps the JSON valid.
    file.write(frame.write_ndjson().encode())


@contextmanager
def _parquet(file: BinaryIO) -> Iterator[Write]:
    """Parquet cannot be appended to, so the chunks wait on disk rather than in memory."""
    with TemporaryDirectory(prefix="streamprog-") as folder:
        parts: list[Path] = []

        def write(frame: pl.DataFrame) -> None:
            parts.append(Path(folder, f"{len(parts)}.arrow"))
            frame.write_ipc(parts[-1], compression="lz4")

        yield write
        scans = [pl.scan_ipc(part, glob=False) for part in parts] or [pl.LazyFrame()]
        pl.concat(scans, how="vertical_relaxed").sink_parquet(file)


@contextmanager
def _terminal_table() -> Iterator[Write]:
    """A person reads the latest rows; the rest would only scroll past."""
    from streamprog.formats.terminal import print_table

    latest, total = pl.DataFrame(), 0

    def write(frame: pl.DataFrame) -> None:
        nonlocal latest, total
        latest = pl.concat([latest, frame], how="diagonal_relaxed").tail(_ROWS_ON_A_TERMINAL)
        total += frame.height

    yield write
    print_table(latest)
    if total > latest.height:
        print(f"The last {latest.height} of {total:,} rows. Pipe or save the output to get all.")
