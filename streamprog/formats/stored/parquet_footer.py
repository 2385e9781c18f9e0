"""Where a Parquet file's row groups lie, which polars does not say.

The footer is a Thrift structure in the compact protocol, with the field numbers of parquet.thrift.
"""

from collections.abc import Iterator
from typing import Any

_ROW_GROUPS = 4
_COLUMNS, _ROWS = 1, 3
_CHUNK_METADATA = 3
_DATA_PAGE, _DICTIONARY_PAGE = 9, 11
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)


def row_groups(footer: bytes) -> list[tuple[int, int]]:
    """Each row group's first byte, and its number of rows."""
    found = []
    for group in _struct(iter(footer)).get(_ROW_GROUPS, []):
        chunk = group[_COLUMNS][0][_CHUNK_METADATA]
        found.append((chunk.get(_DICTIONARY_PAGE) or chunk[_DATA_PAGE], group[_ROWS]))
    return found


def _struct(source: Iterator[int]) -> dict[int, Any]:
    fields, number = {}, 0
    while head := next(source):
        step, kind = divmod(head, 16)
        number = number + step if step else _value(source, _I16)
        fields[number] = kind == _TRUE if kind <= _FALSE else _value(source, kind)
    return fields


def _value(source: Iterator[int], kind: int) -> Any:
    if kind <= _BYTE:
        return next(source)
    if kind <= _I64:
        zigzag = _varint(source)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind <= _BINARY:
        return bytes(next(source) for _ in range(8 if kind == _DOUBLE else _varint(source)))
    if kind <= _SET:
        count, element = divmod(next(source), 16)
        return [_value(source, element) for _ in range(_varint(source) if count == 15 else count)]
    assert kind == _STRUCT, "a Parquet footer holds no maps"
    return _struct(source)


def _varint(source: Iterator[int]) -> int:
    number = shift = 0
    while (byte := next(source)) >= 128:
        number, shift = number | (byte - 128) << shift, shift + 7
    return number | byte << shift
