"""Readings that a device dated from 1970 after it booted, before its clock was set."""

import polars as pl

from streamprog.readings.strays import FIRST_SET_DATE, UNSET_DATES

UNSET_REASON = "it is dated 1970, so the device's clock was not yet set."


def eras_of(readings: pl.DataFrame) -> set[str]:
    """Which of "unset", "old" and "set" the readings' dates fall in."""
    if "timestamp" not in readings or not readings["timestamp"].count():
        return set()
    if (readings["timestamp"] >= FIRST_SET_DATE).all():
        return {"set"}
    date = pl.col("timestamp")
    era = pl.when(date >= FIRST_SET_DATE).then(pl.lit("set")).when(date.is_between(*UNSET_DATES))
    eras = era.then(pl.lit("unset")).otherwise(pl.lit("old"))
    return {*readings.filter(_is_dated_reading(readings)).select(eras.unique()).to_series()}


def has_unset_dates(eras: set[str]) -> bool:
    """A simulation may lie wholly in 1970, and a long history may pass through it."""
    return eras == {"unset", "set"}


def without_unset_dates(readings: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows to keep, and those to leave out. On a usage clock a reading loses only its date."""
    if "timestamp" not in readings:
        return readings, readings.clear()
    is_unset = _is_dated_reading(readings) & pl.col("timestamp").is_between(*UNSET_DATES)
    is_lost = is_unset & pl.col("time").is_null() if "time" in readings else is_unset
    kept = readings.filter(~is_lost).with_columns(pl.when(~is_unset).then("timestamp"))
    return kept, readings.filter(is_lost)


def unset_note(count: int, *, are_kept: bool) -> str:
    what = "the dates of " if are_kept else ""
    return f"left out {what}{count:,} readings dated 1970, before their device's clock was set"


def _is_dated_reading(readings: pl.DataFrame) -> pl.Expr:
    """A part may truly have been installed in 1970."""
    is_dated = pl.col("timestamp").is_not_null()
    return is_dated & pl.col("event").is_null() if "event" in readings else is_dated
