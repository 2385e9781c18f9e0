"""The reader's flags, which every command that takes a table shares."""

from typing import Any

from streamprog.cli.options import Flags, with_flags
from streamprog.errors import InputError

_FLAGS: Flags = {
    "unit_column": (str, "--unit-column NAME", "The column that names the unit."),
    "time_column": (str, "--time-column NAME", "The clock: cycles, hours, km or dates."),
    "timestamp_column": (str, "--timestamp-column NAME", "Dates beside a usage clock."),
    "event_column": (str, "--event-column NAME", "The column of maintenance events."),
    "columns": (list[str], "--column OLD=NEW", "Rename a column, by header or position from 1."),
    "where": (list[str], "--where TEST", "Keep the rows that pass, as in 'depot == north'."),
    "unit_from": (str, "--unit-from file|folder", "Name units after their file or folder."),
    "wide": (bool, "--wide/--no-wide", "Each column is a unit."),
    "long": (bool, "--long/--no-long", "Each row holds one signal's name and value."),
    "header": (bool, "--header/--no-header", "The first row names the columns."),
    "skip_rows": (int, "--skip-rows N", "Lines to skip above the table."),
    "sheet": (str, "--sheet NAME", "A workbook's sheet, by name or position from 1."),
    "separator": (str, "--separator CHAR", "One character, or tab or space."),
    "decimal": (str, "--decimal .|,", "The decimal mark."),
    "encoding": (str, "--encoding NAME", "Such as utf-8, cp1252 or gbk."),
    "missing": (list[str], "--missing TEXT", "Another spelling of a missing value, such as -999."),
    "date_order": (str, "--date-order dmy|mdy|ymd", "How to read 01/02/03."),
    "date_format": (str, "--date-format FORMAT", "A strftime pattern; s, ms, us, ns; excel."),
    "timezone": (str, "--timezone ZONE", "The zone of dates that name none. Default: UTC."),
    "covariates": (list[str], "--covariates FILE", "A table of covariates to join."),
    "events": (list[str], "--events FILE", "A table of maintenance events to merge."),
    "event_names": (
        list[str],
        "--event-name WORD=EVENT",
        "The event or finding that a word means.",
    ),
    "on_restart": (str, "--on-restart refuse|new-life|sort", "When a clock starts again."),
    "rollover": (float, "--rollover COUNT", "Where the usage clock goes on from 0, such as 65536."),
    "measures": (list[str], "--measure COLUMN=UNIT", "Convert a column, as in wear=mm."),
    "scales": (list[str], "--scale COLUMN=FACTOR", "Multiply a column, as in time=1/60."),
    "unit_digits": (int, "--unit-digits N", "Give units' numbers their leading zeros back."),
}


def _as_table(given: dict[str, Any]) -> dict[str, Any]:
    paired = [name for name in ("columns", "event_names", "measures", "scales") if name in given]
    return given | {name: _pairs(name, given[name]) for name in paired}


with_table_options = with_flags(_FLAGS, "Reading tables", "table", _as_table)


def _pairs(name: str, texts: list[str]) -> dict[str, str]:
    flag, shape = _FLAGS[name][1].split()
    pairs = {}
    for text in texts:
        old, _, new = text.rpartition("=")
        if not old.strip() or not new.strip():
            raise InputError(f'{flag} takes {shape}, not "{text}".')
        pairs[old.strip()] = new.strip()
    return pairs
