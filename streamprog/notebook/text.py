"""Summaries as a notebook shows them. Users' text stays text."""

from collections.abc import Iterable
from html import escape

import polars as pl

from streamprog.display import number

_LEFT = 'style="text-align:left;vertical-align:top"'


class Text(str):
    """A string that shows as its lines, and not in quotes, when it is a cell's value."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def card(title: str, facts: Iterable[tuple[str, str]], table: pl.DataFrame | None = None) -> str:
    rows = (f"<tr><th {_LEFT}>{escape(k)}</th><td {_LEFT}>{escape(v)}</td></tr>" for k, v in facts)
    parts = [f"<p><strong>{escape(title)}</strong></p>", f"<table>{''.join(rows)}</table>"]
    if table is not None and len(table):
        head = "".join(f"<th>{escape(name)}</th>" for name in table.columns)
        body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in table.iter_rows())
        parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    return f"<div>{''.join(parts)}</div>"


def _cell(value: object) -> str:
    text = number(value) if isinstance(value, float) else "" if value is None else str(value)
    return f"<td>{escape(text)}</td>"
