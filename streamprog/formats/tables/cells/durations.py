"""Elapsed time written as 30:15:00, 1 days 06:15:00, 1d 6h 15m or P1DT6H15M."""

import re
from datetime import datetime

import polars as pl

_COUNT = r"\d+(?:[.,]\d+)?"
_SPELLINGS = (
    r"(?:(?P<d>\d+)(?: ?d(?:ays?)?,? ?|[. -]))?(?P<h>\d+):(?P<m>[0-5]\d)"
    r"(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?",
    r"(?P<d>\d+):(?P<h>[0-2]\d):(?P<m>[0-5]\d):(?P<s>[0-5]\d(?:[.,]\d+)?)",
    rf"p?(?:(?P<d>{_COUNT}) ?d(?:ays?)?,? ?)?t?(?:(?P<h>{_COUNT}) ?h(?:ours?|rs?)?,? ?)?"
    rf"(?:(?P<m>{_COUNT}) ?m(?:in(?:ute)?s?)?,? ?)?(?:(?P<s>{_COUNT}) ?s(?:ec(?:ond)?s?)?)?",
)
_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_PATTERNS = [re.compile(spelling) for spelling in _SPELLINGS]


def is_duration(text: str) -> bool:
    """Of a cell in lower case. "30 h" is left to be a number with its measure."""
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)
    return found is not None and sum(map(bool, found.groups())) > (not text.startswith("p"))


def seconds_in(cells: pl.Series) -> pl.Series:
    """Null where a cell is no duration."""
    text = cells.str.strip_chars().str.to_lowercase().replace("0", "0s")
    counts = [
        pl.col(n).str.replace(",", ".").cast(pl.Float64, strict=False) * s
        for n, s in _SECONDS.items()
    ]
    total = pl.when(pl.any_horizontal(pl.all().is_not_null())).then(pl.sum_horizontal(counts))
    seconds = pl.repeat(None, len(text), dtype=pl.Float64, eager=True)
    for spelling in _SPELLINGS:
        if seconds.count() < text.count():
            parts = text.str.extract_groups(f"^{spelling}$").struct.unnest()
            seconds = seconds.fill_null(parts.select(total).to_series())
    if seconds.count() < text.count():
        # A workbook's [h]:mm comes as a date from its day 0, and its 1900 has a false 29 February.
        moments = text.str.extract(r"^(1899-12-31 .*|190\d-.*)").str.to_datetime(
            "%F %T%.f", time_unit="ms", strict=False
        )
        since = (moments - datetime(1899, 12, 31)).dt.total_milliseconds() / 1e3
        seconds = seconds.fill_null(
            since + _SECONDS["d"] * (since >= 60 * _SECONDS["d"]).cast(pl.Float64)
        )
    return seconds
