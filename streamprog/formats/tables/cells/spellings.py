"""A quick guess at what one cell holds. The strict readers are numbers.py and dates.py."""

import re
from functools import lru_cache
from typing import Literal

from streamprog.formats.tables.cells.durations import is_duration
from streamprog.readings.frame import EVENTS

Kind = Literal["empty", "number", "date", "time of day", "duration", "text"]

MISSING = (
    "", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "<na>", "null", "(null)", "none", "nil",
    "missing", "-", "--", "---", "\u2013", "\u2014", "?", ".", "\\n", "nd", "n.d.", "no data",
    "#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!",
    "1.#ind", "-1.#ind", "1.#qnan", "1.#inf", "-1.#inf", "\u221e", "-\u221e",
)  # fmt: skip
"""In lower case."""

MONTHS = (
    "jan|jän|ene", "feb|fév", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun|juin", "jul|juil",
    "aug|aoû|ago", "sep", "oct|okt", "nov", "dec|dez|déc|dic",
)  # fmt: skip
"""How each month's name starts."""

EVENT_WORDS = {event: event for event in EVENTS} | {
    word: event
    for event, words in {
        "serviced": "washed wash turned reprofiled reprofiling",
        "installed": "install installation commissioned fitted",
        "replaced": "replace replacement renewed renewal",
        "recalibrated": "recalibrate recalibration calibrated calibration",
        "failed": "fail failure broken breakdown",
        "cleared": "clear",
        "retired": "retire retirement decommissioned scrapped",
    }.items()
    for word in words.split()
}

_MONTH = rf"(?:{'|'.join(MONTHS)})[^\W\d]*\.?"
_NUMBER = re.compile(
    r"[+\-\u2212]?(?:[.,]?\d[\d.,'\u2019\s]{0,40}(?:[ed][+-]?\d+)?(?:\s*%|\s[^\d\s]\S{0,7})?"
    r"|inf|infinity)|true|false"
)
_DATE = re.compile(
    r"(?:[^\W\d]+,? )?(?:\d{1,4}[-/年]\d{1,2}[-/月]\d{1,4}|\d{4}\.\d\d?\.\d\d?(?!\d)"
    rf"|\d\d?\. ?\d\d?\. ?\d\d(?:\d\d)?(?![\d,])|\d{{8}}t\d|\d{{4}}-\d\d$"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/ ,]*\d|{_MONTH}[-/ ]\d\d?\D+\d)"
)
_TIME_OF_DAY = re.compile(r"(?:1899-12-3\d )?\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?")


@lru_cache(maxsize=1024)
def kind_of(cell: str) -> Kind:
    text = cell.strip().lower()[:80]
    if text.replace(".", "", 1).isdecimal():
        return "number"
    if text in MISSING:
        return "empty"
    if _TIME_OF_DAY.fullmatch(text):
        return "time of day"
    if _DATE.match(text):
        return "date"
    if is_duration(text):
        return "duration"
    return "number" if _NUMBER.fullmatch(text) else "text"


def is_value(cell: str) -> bool:
    return kind_of(cell) in ("number", "date", "duration")


def is_event(cell: str) -> bool:
    return cell.strip().lower() in EVENT_WORDS
