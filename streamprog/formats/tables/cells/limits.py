"""Limits on what is read, set well above real use, and the sizes of the pieces it is read in."""

MAX_COLUMNS = 16_384
MAX_LINE_CHARACTERS = 1 << 20
MAX_LINES_IN_A_ROW = 50
"""A quoted cell may hold line breaks; past this many, its quote was never closed."""
MAX_WORKBOOK_BYTES = 2 << 30
MAX_WORKBOOK_CELLS = 100_000_000

CHUNK_CHARACTERS = 4 << 20
CHUNK_CELLS = 1_000_000
CELLS_SORTED_AT_ONCE = 6_000_000
BYTES_KEPT_IN_MEMORY = 16 << 20
