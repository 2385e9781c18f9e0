"""What the user named, as a list of files and frames."""

import glob
import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamprog.errors import InputError
from streamprog.formats.tables.cells.spool import Scratch
from streamprog.formats.text import open_input

_PACKED = (".gz", ".bz2", ".xz", ".zip")
_TABLES = (
    ".csv", ".tsv", ".tab", ".txt", ".dat", ".jsonl", ".ndjson", ".json", ".parquet", ".pq",
    ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".lvm",
)  # fmt: skip
_NOT_DATA = re.compile(r"[.~]|readme|licen[cs]e|RUL_FD\d", re.IGNORECASE)


@dataclass(frozen=True)
class TableSource:
    name: str
    """How messages refer to it."""
    unit: str
    """The unit's name, if the table has no column for it."""
    path: Path | None = None
    frame: Any = None

    @property
    def file(self) -> str | None:
        """The path that the user knows, unlike that of a pipe's copy."""
        return self.name if self.name == str(self.path) else None


def sources_of(data: Any, scratch: Scratch, unit_from: str | None = None) -> list[TableSource]:
    is_many = isinstance(data, list | tuple) and not _is_records(data)
    parts = list(data) if is_many else [data]
    if not parts:
        raise InputError("no data was given. Name a file or a folder, or pass a frame.")
    sources: list[TableSource | Path] = []
    for number, part in enumerate(parts, 1):
        if not isinstance(part, str | os.PathLike):
            name = f"table {number}" if len(parts) > 1 else "the table"
            sources.append(TableSource(name, str(number), frame=part))
        elif str(part) == "-" or Path(part).is_fifo():
            sources.append(_kept(part, scratch))
        else:
            sources += expand_paths(part)
    units = _unit_names([path for path in sources if isinstance(path, Path)], unit_from)
    return [TableSource(str(s), units[s], s) if isinstance(s, Path) else s for s in sources]


def expand_paths(data: Any) -> list[Path]:
    """The files that paths, folders or patterns stand for; "2" comes before "10" in a folder."""
    if isinstance(data, list | tuple):
        return [path for part in data for path in expand_paths(part)]
    path = Path(data).expanduser()
    if path.is_dir():
        found = [file for file in path.rglob("*") if _is_table(file.relative_to(path), file)]
        if not found:
            raise InputError(f"{path} holds no table. Name a folder of {' '.join(_TABLES)} files.")
    else:
        matches = [] if path.exists() else glob.glob(str(path))  # noqa: PTH207
        found = list(map(Path, matches)) or [path]
    return sorted(found, key=lambda file: natural_key(str(file)))


def natural_key(text: str) -> list[str]:
    return [part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", text)]


def _is_records(parts: Any) -> bool:
    """A list of rows, as opposed to a list of dicts of columns."""
    if not parts or not isinstance(parts[0], Mapping):
        return False
    return any(isinstance(value, str | int | float) for value in parts[0].values())


def _is_table(relative: Path, file: Path) -> bool:
    hidden = any(part.startswith(".") for part in relative.parts)
    if hidden or _NOT_DATA.match(file.name) or not file.is_file():
        return False
    return _without_packing(file).suffix.lower() in _TABLES


def _without_packing(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in _PACKED else path


def _kept(stream: Any, scratch: Scratch) -> TableSource:
    """A pipe can be read only once, and the reader looks at a table more than once."""
    copy = scratch.new_path()
    with copy.open("wb") as file:
        if str(stream) == "-":
            shutil.copyfileobj(sys.stdin.buffer, file)
        else:
            with open_input(stream) as pipe:
                shutil.copyfileobj(pipe, file)
    return TableSource("standard input" if str(stream) == "-" else str(stream), "1", copy)


def _unit_names(paths: list[Path], unit_from: str | None) -> dict[Path, str]:
    if unit_from == "folder":
        return {path: path.resolve().parent.name for path in paths}
    stems = {path: _without_packing(path).stem for path in paths}
    # Files of one name in different folders are different units.
    uses = Counter(stem for stem, _ in {(stems[p], p.resolve().parent) for p in paths})
    if unit_from or max(uses.values(), default=1) == 1:
        return stems
    prefix = {path: path.resolve().parent.name for path in paths}
    return prefix if len(uses) == 1 else {p: f"{prefix[p]}/{stems[p]}" for p in paths}
