"""Rows whose times cannot be right, judged by the rows that arrived around them.

The engine drops these as they come. Sorting would lose that evidence: it would put two stray times
side by side, where they confirm each other, or make a date in 1970 the beginning of a life.
"""

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats

YEAR = 365 * 86400.0
ABSURD_GAPS = 10.0
"""A gap this many times a unit's usual ones is not believed until a later reading confirms it."""
ABSURD_EVENT_GAPS = 1000.0
"""Events come late and early, so on a usage clock theirs is allowed more."""
SECONDS_TO_DOUBT_AN_EVENT = 300 * 86400.0
UNSET_DATES, FIRST_SET_DATE = (-86_400.0, YEAR), 20 * YEAR
"""A date of 1970, in any zone, beside dates from about 1990 on, is from an unset clock."""
_DECADES = 30 * YEAR
LONGEST_STRAY_RUN = 7
"""More wrong times than this in a row are believed."""
_WITNESSES = 3


def without_strays(rows: pl.DataFrame) -> pl.DataFrame:
    """`rows` are in their order of arrival."""
    date = pl.col("timestamp") if "timestamp" in rows else pl.lit(None, pl.Float64)
    is_event = pl.col("event").is_not_null() if "event" in rows else pl.lit(False)
    is_dated = pl.col("time").filter(~is_event).count().over("unit") == 0
    timed = rows.select(
        "unit",
        row=pl.int_range(pl.len()),
        clock=pl.when(is_dated).then(date).otherwise("time"),
        date=date,
        is_dated=is_dated,
        is_event=is_event,
    )
    falls = [(pl.col(name).forward_fill().diff() < 0).any() for name in ("clock", "date")]
    stray = np.zeros(len(rows), np.bool_)
    for unit in timed.filter(pl.any_horizontal(falls).over("unit")).partition_by("unit"):
        columns = (unit[name].to_numpy() for name in ("clock", "date", "is_event"))
        stray[unit["row"]] = _strays(*columns, is_dated=unit["is_dated"][0])
    return rows.filter(~stray)


def may_be_marked(rows: pl.DataFrame) -> pl.Series:
    """The rows of units that have an event, or a clock that goes on from far behind its best."""
    clocks = [name for name in ("time", "timestamp") if name in rows]
    step, behind = pl.coalesce(clocks).diff(), pl.coalesce(clocks).cum_max() - pl.coalesce(clocks)
    suspect = (step > 0) & (behind > ABSURD_GAPS * step)
    suspect |= pl.col("event").is_not_null() if "event" in rows else False
    return rows.select(suspect.any().over("unit")).to_series()


def _strays(clock: Floats, date: Floats, is_event: Bools, *, is_dated: bool) -> Bools:
    is_unset = (clock >= UNSET_DATES[0]) & (clock < UNSET_DATES[1])
    is_set = ~is_event & (clock >= FIRST_SET_DATE)
    stray = ~is_event & is_unset & (is_dated and is_set.sum() > LONGEST_STRAY_RUN)
    readings = np.flatnonzero(~(is_event | stray | np.isnan(clock)))
    steps = np.diff(clock[readings])
    if not (steps > 0).any():
        return stray
    gap = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    stray[readings] = _ahead(clock[readings], gap)
    readings = readings[~stray[readings]]
    stray[readings] = _behind(clock[readings], gap, is_dated)
    readings = readings[~stray[readings]]

    times, is_refuted = clock[readings], is_event & (np.arange(len(clock)) < readings[-1])
    if not is_dated:
        reach = max(ABSURD_EVENT_GAPS * gap, ABSURD_GAPS * np.ptp(times))
        stray |= is_refuted & (clock > times.max() + reach)
    if len(dates := date[readings][~np.isnan(date[readings])]):
        by_date, usual = is_event & (is_dated | np.isnan(clock)), np.median(dates)
        latest = dates[dates < usual + _DECADES].max()
        stray |= by_date & is_refuted & (date > latest + SECONDS_TO_DOUBT_AN_EVENT)
        stray |= by_date & (date < UNSET_DATES[1]) & (usual >= FIRST_SET_DATE)
    return stray


def _ahead(times: Floats, gap: float) -> Bools:
    """Short runs that leap ahead, after which the clock goes on from where it was."""
    stray, absurd = np.zeros(len(times), np.bool_), ABSURD_GAPS * gap
    for back in np.flatnonzero(np.diff(times) < -absurd) + 1:
        # One late reading refutes nothing, so the median of those that follow stands for them.
        after = np.quantile(times[back : back + _WITNESSES], 0.5, method="lower")
        start = back
        while start and back - start <= LONGEST_STRAY_RUN and times[start - 1] > after + absurd:
            start -= 1
        if 0 < back - start <= LONGEST_STRAY_RUN:
            # A clock that restarts falls below where it was. A late reading may too, but alone.
            is_witnessed = back + 1 < len(times) or (start and back - start == 1)
            resumes = not start or times[start - 1] <= after + gap
            is_far = times[start:back].min() - times[start - 1] > ABSURD_EVENT_GAPS * gap
            stray[start:back] |= bool(is_witnessed and (resumes or is_far))
    return stray


def _behind(times: Floats, gap: float, is_dated: bool) -> Bools:
    """A few that came late, with times long before the first of all the others."""
    ordered = np.unique(times)[: LONGEST_STRAY_RUN + 1]
    for first_sound in ordered[1:][np.diff(ordered) > ABSURD_GAPS * gap][::-1]:
        early = times < first_sound
        # On a usage clock, low times that last to the end are a restart.
        if is_dated or not early[-1]:
            return np.asarray(early & np.maximum.accumulate(~early))
    return np.zeros(len(times), np.bool_)
