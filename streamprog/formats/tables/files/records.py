"""JSON Lines, JSON arrays and lists of dicts: flat, or with `values` nested as in a message."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.documents import MAX_DOCUMENT_BYTES, MAX_NESTING, parse_json
from streamprog.formats.tables.cells.grid import Chunk, Fault, Grid, refuse_too_wide
from streamprog.formats.tables.cells.spool import Scratch, Spool
from streamprog.formats.tables.files.blocks import TextFile
from streamprog.formats.tables.files.frames import NESTS_OF_COLUMNS, frame_grid
from streamprog.formats.unpacking import unpacked
from streamprog.readings.frame import ROW

# Numbers stay text, as in any other table, so that a unit keeps every digit of its name.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_Rows = Iterable[tuple[int, Any]]


def json_grid(file: TextFile, unit: str, start: str, scratch: Scratch) -> Grid:
    """`start` is how the file's text begins."""
    lines = [line.strip() for line in start.strip().split("\n")[:3]]
    is_one_line_of_columns = len(lines) == 1 and '":[' in lines[0][:200].replace(" ", "")
    if (
        any(line[:1] + line[-1:] == "{}" for line in lines)
        and lines[0][0] == "{"
        and not is_one_line_of_columns
    ):
        batches = (_decoded(block, line) for line, block in file.blocks())
        return _grid(batches, file.name, unit, "line", scratch)
    with unpacked(file.path, file.name) as stream:
        document = parse_json(stream.read(MAX_DOCUMENT_BYTES + 1), file.name)
    if isinstance(document, dict):
        tables = [rows for rows in document.values() if isinstance(rows, list) and rows]
        if len(tables) != 1 or not isinstance(tables[0][0], dict):
            return frame_grid(document, file.name, unit)
        document = tables[0]
    return records_grid(document, file.name, unit, scratch)


def records_grid(records: Iterable[Any], name: str, unit: str, scratch: Scratch) -> Grid:
    return _grid([enumerate(records, 1)], name, unit, "record", scratch)


def _decoded(block: str, first_line: int) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(block.split("\n"), first_line):
        if not line.strip() or line.startswith(("```", "//", "#")):
            continue
        try:
            yield number, _DECODER.decode(line.rstrip(", "))
        except (ValueError, RecursionError):
            yield number, Fault(number, "not valid JSON. Write one whole object a line.", line)


def _grid(batches: Iterable[_Rows], name: str, unit: str, row_word: str, scratch: Scratch) -> Grid:
    """A key may first appear on the last line, so every line is read before any is used."""
    positions: dict[str, str] = {}
    spool, faults = Spool(scratch), []
    for batch in batches:
        chunk = _chunk(batch, positions, name)
        spool.add(chunk.cells)
        faults.append(chunk.faults)
    if not positions:
        first = next((fault for batch in faults for fault in batch), None)
        cause = f", {row_word} {first.row}: {first.reason}" if first else " is empty."
        raise InputError(f"{name}{cause}")

    def read() -> Iterator[Chunk]:
        for cells, batch in zip(spool, faults, strict=True):
            absent = [position for position in positions.values() if position not in cells]
            blanks = [pl.lit(None, pl.String).alias(position) for position in absent]
            yield Chunk(cells.with_columns(blanks).select(*positions.values(), ROW), batch)

    return Grid(name, unit, [key.strip() for key in positions], read, "JSON", row_word)


def _chunk(batch: _Rows, positions: dict[str, str], name: str) -> Chunk:
    numbers: list[int] = []
    columns: dict[str, dict[int, str]] = {}
    faults = []
    for number, record in batch:
        try:
            cells = _flattened(record, "", {}, 0)
        except ValueError as error:
            is_known = isinstance(record, Fault)
            faults.append(record if is_known else Fault(number, str(error), _shown(record)))
            continue
        for key, cell in cells.items():
            columns.setdefault(key, {})[number] = cell
        numbers.append(number)
        refuse_too_wide(len(columns), name)
    series = [pl.Series(ROW, numbers, pl.Int64)]
    for key, column in columns.items():
        position = positions.setdefault(key, str(len(positions)))
        series.append(pl.Series(position, list(map(column.get, numbers)), pl.String))
    return Chunk(pl.DataFrame(series), tuple(faults))


def _flattened(record: Any, prefix: str, cells: dict[str, Any], depth: int) -> dict[str, Any]:
    if not isinstance(record, dict | Mapping):
        raise ValueError('not an object. Write each row as {"unit": ..., "time": ..., ...}.')
    if depth > MAX_NESTING:
        raise ValueError(f"objects are nested more than {MAX_NESTING} deep. Flatten them.")
    for key, value in record.items():
        path = _text(f"{prefix}{key}")
        if isinstance(value, dict):
            is_bare = not depth and key in NESTS_OF_COLUMNS
            _flattened(value, "" if is_bare else f"{path}.", cells, depth + 1)
        elif path in cells:
            raise ValueError(f'"{path}" is given twice. Rename one.')
        else:
            cells[path] = None if value is None else _text(_shown(value))
    return cells


def _shown(value: Any) -> str:
    return (
        "[...]" if isinstance(value, list) else "{...}" if isinstance(value, dict) else str(value)
    )


def _text(text: str) -> str:
    """JSON can spell half of a surrogate pair, which is not text."""
    return text if text.isascii() else text.encode(errors="replace").decode()
