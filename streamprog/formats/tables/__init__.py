"""The one reader of tables, from whatever users have to the frame of streamprog.readings.

sources -> grid (text cells) -> reshape -> layout (roles) -> tidy (values) -> joins -> ordering
"""

from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.table import Table
from streamprog.formats.tables.files.sources import expand_paths
from streamprog.formats.tables.raw import read_cells, read_truth
from streamprog.formats.tables.reader import read_table, stream_table

__all__ = [
    "Table", "TableOptions", "expand_paths", "read_cells", "read_table",
    "read_truth", "stream_table",
]  # fmt: skip
