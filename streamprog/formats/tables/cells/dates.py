"""Dates in any usual spelling, as seconds since 1970 UTC. Day and month are never guessed."""

from functools import cached_property

import polars as pl

from streamprog.errors import InputError
from streamprog.formats.tables.cells.grid import Column, as_text
from streamprog.formats.tables.cells.numbers import NumberReader, Parsed
from streamprog.formats.tables.cells.options import TableOptions
from streamprog.formats.tables.cells.spellings import MISSING, MONTHS
from streamprog.readings import timestamps
from streamprog.readings.frame import REPEATS_AFTER, ROW
from streamprog.readings.strays import UNSET_DATES
from streamprog.readings.timestamps import EPOCH_COUNTS_PER_SECOND

_SECONDS_IN_A_DAY = 86_400
_SPREADSHEET_1970 = 25_569
_FROM_1990_TO_2100 = (6.3e8, 4.1e9)
_ISO = ("%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%d")
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +"
_PARTS = (
    r"^(?<a>m?\d{1,4})(?:st|nd|rd|th)?[-/., 年]*?(?<b>m\d\d?|[-/., 年]\d\d?)(?:st|nd|rd|th)?"
    r"[-/., 月]+(?<c>\d{1,4})[.日]?"
    r"(?:(?:t|_|,? +(?:at )?|:)(?:1899-12-3\d )?(?<hour>\d\d?)[:.\-](?<minute>\d\d)"
    r"(?:[:.\-](?<second>\d\d(?:[.,]\d+)?))? ?(?<half>[ap]\.?m\.?)?)?"
    r" ?(?<zone>[a-z]{1,4})? ?(?:(?<sign>[+-])(?<zone_hours>\d\d?):?(?<zone_minutes>\d\d)?)?$"
)
# Only abbreviations that mean one thing: IST and CST each name several zones.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "est": -5, "edt": -4, "pdt": -7}
_ZONE_HOURS |= {"pst": -8, "mst": -7, "mdt": -6}
_ORDERS = {"dmy": "cba", "mdy": "cab", "ymd": "abc"}
"""Which of a date's three numbers are its year, month and day."""


def counting_of(values: pl.Series, *, is_named_date: bool) -> str | None:
    """How numbers stand for dates, if their size says that they do."""
    values = values.drop_nulls()
    if values.is_empty():
        return None
    for name, per_second in EPOCH_COUNTS_PER_SECOND.items():
        is_set = values >= UNSET_DATES[1] * per_second
        low, high = _usual_range(values.filter(is_set) / per_second)
        # A count that runs from 0 into the billions is no date.
        # Nor is a usage clock with a few stray times.
        share = is_set.sum() / len(values)
        is_apart = share >= 0.98 or (share >= 0.25 and high - low < low / 5)
        if _FROM_1990_TO_2100[0] <= low and high <= _FROM_1990_TO_2100[1] and is_apart:
            return name
    low, high = _usual_range(values)
    if is_named_date:
        for name, (least, most) in {
            "excel": (20_000, 80_000),
            "%Y%m%d": (1900e4, 2100e4),
            "%Y%m%d%H%M%S": (1900e10, 2100e10),
        }.items():
            if least <= low and high <= most:
                return name
    return None


def _usual_range(values: pl.Series) -> list[float]:
    return [float(values.quantile(p, "nearest") or 0) for p in (0.02, 0.98)]


class DateReader:
    """Reads one column of dates, with the time of day from another if they are kept apart."""

    def __init__(
        self,
        column: Column,
        time_of_day: Column | None,
        form: str | None,
        numbers: NumberReader,
        options: TableOptions,
    ) -> None:
        self._column, self._time_of_day, self._form = column, time_of_day, form
        self._numbers, self._options = numbers, options
        self._repeated_hours: timestamps.RepeatedHours = {}

    def read(self, cells: pl.DataFrame, units: pl.Series) -> Parsed:
        raw = self._column.of(cells)
        if raw.dtype.is_temporal() and not self._time_of_day:
            moments = raw.cast(pl.Datetime("us")) if raw.dtype == pl.Date else raw
            return self._checked(self._seconds(moments, units), raw.is_not_null())
        if self._form in (*EPOCH_COUNTS_PER_SECOND, "excel"):
            return self._from_numbers(cells, units)
        text = self._text(cells)
        is_present = ~text.str.to_lowercase().is_in(MISSING).fill_null(True)
        form = None if self._time_of_day and self._form == "%Y%m%d" else self._form
        for pattern in [form] if form else self._iso_patterns:
            moments = self._by_pattern(text, pattern)
            if form or moments.count() == is_present.sum():
                return self._checked(self._seconds(moments, units), is_present)
        return self._checked(self._spelt_out(text, cells[ROW], units), is_present)

    def _text(self, cells: pl.DataFrame) -> pl.Series:
        text = as_text(self._column.of(cells))
        if not self._time_of_day:
            return text
        day = text.str.replace(r"[ T]00:00:00(\.0+)?$", "")
        if self._form == "%Y%m%d":
            day = day.str.replace(r"^(\d{4})(\d\d)", "$1-$2-")
        return day + (" " + clock_text(self._time_of_day, cells)).fill_null("")

    @cached_property
    def _iso_patterns(self) -> list[str]:
        first = self._text(self._column.grid.head.cells.head(20)).drop_nulls().head(1)
        if not first.str.contains(r"^\d{4}-").any():
            return []
        return [pattern for pattern in _ISO if self._by_pattern(first, pattern).count()]

    def _by_pattern(self, text: pl.Series, pattern: str) -> pl.Series:
        try:
            return text.str.to_datetime(pattern, time_unit="us", strict=False)
        except pl.exceptions.PolarsError:
            raise InputError(
                f'--date-format "{pattern}" is not a pattern for dates. Write one like '
                '"%d/%m/%Y %H:%M", or one of: s, ms, us, ns, excel, number.'
            ) from None

    def _from_numbers(self, cells: pl.DataFrame, units: pl.Series) -> Parsed:
        values, unreadable = self._numbers.read(self._column, cells)
        is_present = (
            values.is_not_null() if unreadable is None else values.is_not_null() | unreadable
        )
        if self._form in EPOCH_COUNTS_PER_SECOND:
            return self._checked(
                pl.Series(values.to_numpy() / EPOCH_COUNTS_PER_SECOND[self._form]), is_present
            )
        milliseconds = ((values - _SPREADSHEET_1970) * _SECONDS_IN_A_DAY * 1e3).round()
        if self._time_of_day:
            midnight = _parts("1970-01-01 " + clock_text(self._time_of_day, cells))
            since = midnight.select(_moment("ymd").dt.epoch("ms")).to_series()
            milliseconds = (
                milliseconds // (_SECONDS_IN_A_DAY * 1e3) * _SECONDS_IN_A_DAY * 1e3 + since
            )
        local = milliseconds.clip(-1e15, 1e15).cast(pl.Int64).cast(pl.Datetime("ms"))
        return self._checked(self._seconds(local, units), is_present)

    def _seconds(self, moments: pl.Series, units: pl.Series) -> pl.Series:
        zone = self._options.timezone
        if not zone or getattr(moments.dtype, "time_zone", None):
            return _since_1970(moments)
        first, second = (
            _since_1970(moments.dt.replace_time_zone(zone, ambiguous=side, non_existent="null"))
            for side in ("earliest", "latest")
        )
        columns = {
            "unit": units,
            "timestamp": first,
            REPEATS_AFTER: (second - first).replace(0, None),
        }
        # The values are not read yet, so each row is taken for another reading.
        rows = pl.DataFrame(columns).with_row_index()
        return timestamps.with_repeated_hour_settled(rows, self._repeated_hours)["timestamp"]

    def _checked(self, seconds: pl.Series, is_present: pl.Series) -> Parsed:
        """Years outside 1900 to 2200 are placeholders or slips."""
        is_date = seconds.is_between(-2.209e9, 7.26e9).fill_null(False)
        return Parsed(seconds.set(~is_date, None), is_present & ~is_date)

    def _spelt_out(self, text: pl.Series, rows: pl.Series, units: pl.Series) -> pl.Series:
        parts = _parts(text)
        order = self._order if parts["open"].any() else "dmy"
        parts = parts.with_columns(local=_moment(order), offset=_offset())
        is_zoned = parts["offset"].is_not_null()
        is_plain = parts["local"].is_not_null() & ~is_zoned
        if not self._options.timezone and is_plain.any() and parts["offset"].abs().sum():
            first = is_plain.arg_true()[0]
            raise InputError(
                f'{self._column.grid.place(rows[first])}: "{text[first]}" names no time zone, '
                "though other dates do. Pass --timezone with its zone, such as Europe/Berlin."
            )
        in_utc = parts["local"].dt.replace_time_zone("UTC")
        zoned = self._seconds(in_utc, units) - parts["offset"]
        return zoned.zip_with(is_zoned, self._seconds(parts["local"], units))

    @cached_property
    def _order(self) -> str:
        """The one order of day, month and year in which the column's dates exist."""
        grid = self._column.grid
        if given := self._options.date_order or grid.date_order:
            return given
        days = pl.DataFrame()
        for chunk in grid.chunks():
            parts = _parts(self._text(chunk.cells)).with_columns(chunk.cells[ROW])
            days = pl.concat([days, parts.filter("open")] if days.width else [parts.filter("open")])
            days = days.unique(["a", "b", "c"], maintain_order=True)
        read = days.select(**{order: _moment(order) for order in _ORDERS})
        read = read.filter(pl.any_horizontal(pl.all().is_not_null()))
        possible = [order for order in _ORDERS if not read[order].has_nulls()]
        if "ymd" in possible[1:] and days["a"].n_unique() > 3 * days["c"].n_unique():
            possible.remove("ymd")
        if possible and all(read[order].equals(read[possible[0]]) for order in possible):
            return possible[0]
        cause = "could be read in more than one order" if possible else "are not all in one order"
        raise InputError(
            f'{grid.place(days[ROW][0])}: dates such as "{days["text"][0]}" in column '
            f"{self._column} {cause} of day and month. Pass --date-order dmy, mdy or ymd."
        )


def clock_text(column: Column, cells: pl.DataFrame) -> pl.Series:
    """Times of day, with colons put into 0600, 600, 060000 and a bare 6."""
    text = as_text(column.of(cells))
    if column.kind != "number":
        return text
    longest = as_text(column.sample).str.strip_suffix(".0").str.len_bytes()
    digits = text.str.strip_suffix(".0") + ("" if (longest > 2).any() else "00")
    digits = digits.str.zfill(6 if (longest > 4).sum() > len(longest) / 10 else 4)
    return digits.str.replace(r"^(\d\d)(\d\d)(\d\d)?$", "$1:$2:$3").str.strip_suffix(":")


def _since_1970(moments: pl.Series) -> pl.Series:
    # numpy divides exactly, where polars multiplies by the reciprocal.
    return pl.Series(moments.dt.epoch("us").cast(pl.Float64).to_numpy() / 1e6, nan_to_null=True)


def _parts(text: pl.Series) -> pl.DataFrame:
    """A date's pieces. `open` is true where they do not show which is the day."""
    plain = text.str.normalize("NFKC").str.to_lowercase().str.replace(_WEEKDAY, "")
    plain = plain.str.replace(r"^(\d{4})(\d\d)(\d\d)t(\d\d):?(\d\d):?(\d\d)", "$1-$2-$3 $4:$5:$6")
    plain = plain.str.replace(r"^(\d{4}-\d\d)$", "$1-01")
    if plain.str.contains(r"^[^:]*\pL{3}").any():
        for number, month in enumerate(MONTHS, 1):
            plain = plain.str.replace(
                rf"^([^:\pL]*(?:st|nd|rd|th)? ?)(?:{month})\pL*", f"${{1}}m{number}"
            )
    parts = plain.str.extract_groups(_PARTS).struct.unnest().with_columns(text=text)
    first, second = pl.col("a"), pl.col("b")
    shown = (
        pl.when(first.str.contains(r"^\d{4}"))
        .then(pl.lit("ymd"))
        .when(first.str.starts_with("m"))
        .then(pl.lit("mdy"))
        .when(second.str.starts_with("m"))
        .then(pl.lit("dmy"))
    )
    return parts.with_columns(
        pl.col("a", "b", "c").str.extract(r"(\d+)").cast(pl.Int64, strict=False),
        shown=shown,
        open=shown.is_null() & first.is_not_null(),
    )


def _moment(order: str) -> pl.Expr:
    def piece(index: int) -> pl.Expr:
        chosen = pl.col("shown").fill_null(order)
        return pl.coalesce(pl.when(chosen == o).then(p[index]) for o, p in _ORDERS.items())

    year = piece(0) + pl.when(piece(0) < 70).then(2000).when(piece(0) < 100).then(1900).otherwise(0)
    day = pl.format("{}-{}-{}", year, piece(1), piece(2)).str.to_date("%Y-%m-%d", strict=False)
    hour, minute, second = (
        pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
        for name in ("hour", "minute", "second")
    )
    is_valid = (
        (hour <= 24) & (minute < 60) & (second < 61) & (pl.col("half").is_null() | (hour <= 12))
    )
    is_valid &= pl.col("zone").is_in(list(_ZONE_HOURS)).fill_null(True)
    afternoon = pl.col("half").str.starts_with("p").cast(pl.Float64)
    hour = (hour % 12 + 12 * afternoon).fill_null(hour)
    microseconds = ((hour * 3600 + minute * 60 + second) * 1e6).round().cast(pl.Int64)
    return pl.when(is_valid).then(
        day.cast(pl.Datetime("us")) + pl.duration(microseconds=microseconds)
    )


def _offset() -> pl.Expr:
    """Seconds ahead of UTC, or null where a date names no zone."""
    hours, minutes = (
        pl.col(n).cast(pl.Int64, strict=False) for n in ("zone_hours", "zone_minutes")
    )
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    named = pl.col("zone").replace_strict(_ZONE_HOURS, default=None, return_dtype=pl.Int64)
    return (sign * (hours * 3600 + minutes.fill_null(0) * 60)).fill_null(named * 3600)
