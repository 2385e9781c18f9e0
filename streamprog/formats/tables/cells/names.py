"""What headers mean: comparing them loosely, and the names people give to units and clocks."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_BRACKETS = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]")
_NUMBERED = "(id|no|nr|num|number|name|tag|code|index)?"
_ASSET = (
    "asset|engine|serial|sn|equipment|machine|device|component|part|specimen|bearing|battery|"
    "laser|motor|pump|turbine|gearbox|wheel|tool|drive|einheit|maschine|anlage|seriennummer|"
    "unidad|unité|设备|设备编号"
)
_SPAN = "s|sec|secs|seconds|min|mins|minutes|h|hr|hrs|hours|d|days|weeks|months|years|cycles|km"

# In each tuple a name that matches an earlier pattern is preferred.
UNIT = (
    "unit",
    f"units?{_NUMBERED}",
    f"({_ASSET}){_NUMBERED}",
    f"(cell|item|vehicle|train|system|subject|sample|entity|object){_NUMBERED}",
    "id|name|编号",
)
USAGE = (
    "time",
    f"(elapsed|operating|running|run|test|service)?time(in)?({_SPAN})?|zeit|temps|tiempo|时间|"
    "xvalue",
    "(operating|running|run|engine|service|total|elapsed|load|flight|n|num)?"
    "(cycles?|hours|hrs)(no|number|count|index)?|km|kilomet(er|re)s|miles|mileage|odometer(km)?|"
    "distance(km)?|usage|betriebsstunden|stunden|zyklus|zyklen|循环次数|循环",
    f"age({_SPAN})?|elapsed({_SPAN})?|t|seconds|minutes|days|weeks|months|years|revolutions",
    "second|minute|hour|day|week|month|year|step|timestep|duration|uptime|laufzeit",
)
CALENDAR = (
    "timestamp",
    "(timestamp|datetime|date|ts|epoch|unixtime)(utc|local|s|ms|us|ns)?|timeutc|utc|timestring|"
    "(measured|recorded|observed|read)(at|on)|(reading|measurement|inspection|event)(date|time)|"
    "zeitstempel|datum|fecha|日期",
)
TIME_OF_DAY = (
    "(local|utc|start|clock|log)?time(utc|local)?|hhmm(ss)?|timeofday|tod|clock|(uhr)?zeit|heure|hora",
)
EVENT = ("event", "events|event(type|name|kind)|maintenance(event|action|type)?|ereignis")
TAG = ("(signal|sensor|tag|parameter|variable|metric|channel|measurement|quantity)(name|id)?",)
VALUE = ("(var)?value|val|reading",)

_MEASURE = re.compile(
    rf"{_SPAN}|[mµunck]?(m|g|v|a|w|s|n|pa|hz|ah|ohm|bar)|[kmg](pa|hz|w|wh)|°?[cfk]|deg[cf]?|db|"
    r"in|inch|%|pct|rpm|psi|ppm|[µmk]?[mglw]/(s|s2|s²|h|min)|[(\[].*[)\]]",
    re.IGNORECASE,
)


@lru_cache(maxsize=1 << 16)
def key(header: str, *, with_measure: bool = False) -> str:
    """The header without case, spaces, punctuation or, unless asked for, its bracketed part."""
    text = unicodedata.normalize("NFKC", header).casefold()
    bare = text if with_measure else _BRACKETS.sub("", text) or text
    # "s1_1" is not "s11".
    return re.sub(r"[^\w|]|_", "", re.sub(r"(?<=\d)[\W_]+(?=\d)", "|", bare)) or text


def clock_unit_of(header: str) -> str | None:
    """The "km" of "odometer_km", the "cycles" of "cycle", the "h" of "time (h)"."""
    if bracketed := re.search(r"[(\[]\s*([^()\[\]]{1,24}?)\s*[)\]]", header):
        return bracketed[1]
    words = "cycle|flight|revolution|second|minute|hour|day|week|month|year|mile|step"
    found = re.search(f"({words})|km$", key(header))
    return found and (f"{found[1]}s" if found[1] else "km")


def measure_of(header: str) -> str | None:
    """The "mm" of "wear (mm)"."""
    found = _BRACKETS.search(unicodedata.normalize("NFKC", header))
    return found[1].strip() if found else None


def is_measure(text: str) -> bool:
    return bool(_MEASURE.fullmatch(text))


def matching(name: str, headers: Sequence[str]) -> list[int]:
    """The positions of the headers that `name` refers to, by the strictest test that any passes."""
    for form in (str, str.casefold, lambda text: key(text, with_measure=True), key):
        if found := [
            i for i, header in enumerate(headers) if header and form(header) == form(name)
        ]:
            return found
    return []


def rank(header: str, patterns: Sequence[str]) -> int | None:
    """Which of a role's patterns the header matches, if any."""
    text = key(header)
    return next((i for i, pattern in enumerate(patterns) if re.fullmatch(pattern, text)), None)


def names_a_role(header: str) -> bool:
    return any(rank(header, role) is not None for role in (UNIT, USAGE, CALENDAR, EVENT))
