"""The exports of InfluxDB, WinCC and LabVIEW as plain tables. Lines keep their numbers."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

import polars as pl

from streamprog.formats.tables.cells.grid import Grid
from streamprog.formats.tables.files.blocks import TextFile

_ANNOTATION = re.compile(r'^"?#(?:group|datatype|default)"?[,;\t].*', re.MULTILINE)
_MARKER = re.compile(r'^"?\$RT_\w+\$.*', re.MULTILINE)
_INFLUX_BOOKKEEPING = ("result", "table", "_start", "_stop")


def plain_text(file: TextFile, opening: str) -> TextFile:
    """`opening` is how the file's text begins."""
    if opening.lstrip().startswith("LabVIEW Measurement"):
        return _LabViewFile(file.path, file.name, file.encoding)
    if _ANNOTATION.search(opening) or "varname" in opening[:1000].lower():
        return _AnnotatedFile(file.path, file.name, file.encoding)
    return file


def name_vendors_columns(grid: Grid) -> None:
    """Columns that only the vendor's program needs lose their headers, and so take no role."""
    places = {header.lower().replace(" ", ""): at for at, header in enumerate(grid.headers)}
    if "_time" in places:
        grid.tag = places.get("_field")
        for name in _INFLUX_BOOKKEEPING if "table" in places else ():
            if name in places:
                grid.headers[places[name]] = ""
    elif {"varname", "timestring", "varvalue"} <= places.keys():
        grid.tag = places["varname"]
        if "time_ms" in places:
            grid.date_order = _wincc_date_order(grid)
            grid.headers[places["time_ms"]] = ""


def _wincc_date_order(grid: Grid) -> str | None:
    """Time_ms counts millionths of a spreadsheet's day. It is too coarse to be the clock."""
    text, count = (grid.require(name).head.cast(pl.String) for name in ("TimeString", "Time_ms"))
    days = count.str.extract(r"^\s*(\d{5})\d{6}\b").cast(pl.Int32)
    dates = (days - 25_569).cast(pl.Date)
    first = text.str.extract(r"(\d+)").cast(pl.Int64, strict=False)
    orders = {"dmy": dates.dt.day(), "mdy": dates.dt.month()}
    fitting = [order for order, part in orders.items() if (first == part).all() and days.count()]
    return fitting[0] if len(fitting) == 1 else None


class _AnnotatedFile(TextFile):
    """Without InfluxDB's annotations, and the rows with which WinCC marks a stop."""

    def blocks(self) -> Iterator[tuple[int, str]]:
        for line, block in super().blocks():
            yield line, _MARKER.sub("", _ANNOTATION.sub("", block))


class _LabViewFile(TextFile):
    def blocks(self) -> Iterator[tuple[int, str]]:
        segments = _Segments()
        for line, block in super().blocks():
            yield line, "".join(f"{segments.plain(text)}\n" for text in block.split("\n")[:-1])


class _Segments:
    """Follows a LabVIEW file's headers, and writes its rows with tabs and decimal points."""

    def __init__(self) -> None:
        self._separator = ""
        self._keys: dict[str, list[str]] = {}
        self._clocks, self._width, self._rows = [0], 0, 0
        self._began: datetime | None = None
        self._shift, self._last = 0.0, float("-inf")

    def plain(self, line: str) -> str:
        if not self._separator:
            self._separator = line[9:10] if line.startswith("Separator") else ""
            return ""
        cells = line.split(self._separator)
        if cells[0] == "X_Value":
            return self._header(cells)
        if cells[0][:1].isalpha() or cells[0].startswith("*") or not any(cells):
            self._keys[cells[0]] = cells[1:]
            self._rows *= cells[0] != "X0"
            return ""
        cells = [cell.replace(",", ".") for cell in cells] + [""] * (self._width - len(cells))
        with suppress(ValueError, LookupError):
            self._set_clocks(cells)
        self._rows += 1
        return "\t".join(cells)

    def _header(self, cells: list[str]) -> str:
        self._clocks = [index for index, cell in enumerate(cells) if cell == "X_Value"]
        self._width = len(cells)
        for index, label in enumerate(self._keys.get("Y_Unit_Label", [])[: len(cells) - 1], 1):
            cells[index] += f" ({label})" if label and index not in self._clocks else ""
        return "\t".join(cells)

    def _set_clocks(self, cells: list[str]) -> None:
        if self._keys.get("X_Columns", [""])[0] == "No":
            start, step = (float(self._keys[key][0].replace(",", ".")) for key in ("X0", "Delta_X"))
            cells[0] = f"{start + self._rows * step:.15g}"
        if not self._rows:
            with suppress(ValueError, LookupError):
                self._begin_segment(float(cells[0]))
        for index in self._clocks if self._shift else ():
            cells[index] = f"{float(cells[index]) + self._shift:.15g}"
        self._last = float(cells[0])

    def _begin_segment(self, first: float) -> None:
        """A segment may count its seconds anew, from its own date and time."""
        day, time = self._keys["Date"][0].replace("/", "-"), self._keys["Time"][0]
        began = datetime.fromisoformat(f"{day} {time}")
        self._began = self._began or began
        self._shift = (began - self._began).total_seconds() if first <= self._last else 0.0
