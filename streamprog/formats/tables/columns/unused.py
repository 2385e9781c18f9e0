"""Warnings about columns that have no role, but change what the others mean."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from streamprog.arrays import Floats, Ints
from streamprog.formats.tables.cells import names
from streamprog.formats.tables.cells.grid import Column, as_text
from streamprog.formats.tables.columns.layout import ColumnRoles
from streamprog.readings.frame import ROW

_GOOD = re.compile(r"good.*|ok|valid|gut|gültig|pass(ed)?|normal")
_BAD = re.compile(r"(bad|uncertain|invalid|questionable|suspect|stale|schlecht|ungültig).*")
_FAULTY = re.compile(r"(sensor|comm)?.?(err(or)?|fault|fail(ed|ure)?)|nok|not ok|offline")
_YES, _NO = {"1", "1.0", "true", "yes", "y", "x"}, {"0", "0.0", "false", "no", "n"}
_QUALITY = re.compile(
    r".*(quality|qualität|validity|statuscode)(code|flag)?|(is)?(valid|good|ok)|q|qc"
)
_FAILURE = re.compile(
    r".*(fail(ed|ure|s)?|broken|breakdown|ausfall)(flag|label|event|status)?|fault|eol"
)
_CANCELLED = re.compile(r".*(cancel|stornier|void|reject|withdrawn|abort|annul).*|can|cncl|dlfl")
_PENDING = re.compile(
    r"plan(ned)?|geplant|sched(uled)?|open|offen|draft|pending|requested|created|released|approved|"
    r"deferred|postponed|on.?hold|not .*|waiting.*|w?appr|wsch|wmatl|crtd|rel"
)
_DONE = re.compile(r"comp(lete.*)?|done|closed?|finished|erledigt|abgeschlossen|teco|clsd")
_OUTCOME = re.compile(r"label|target|class|outcome|status|state")
"""Such a flag marks failures only if it is set on nothing but a unit's last row."""
_STATUS = re.compile(r".*(status|state|zustand)")
_PART = re.compile(r"(position|pos|side|seite|axle|achse|bogie|car|channel|location|point)(id|no)?")

_MOST_VALUES = 64
_UNITS_LOOKED_AT, _ROWS_LOOKED_AT, _SIGNALS_LOOKED_AT, _COLUMNS_LOOKED_AT = 8, 4000, 4, 12


class UnusedColumns:
    """Notes which values such columns take on the rows that count, and then judges them."""

    def __init__(self, layout: ColumnRoles, spare: list[Column]) -> None:
        tested = [column for _, column in layout.tests]
        self._layout = layout
        self._spare = [c for c in spare if c.header and c not in tested]
        self._values: dict[Column, set[str | None]] = {
            c: set() for c in self._spare if _may_matter(c)
        }
        self._at_events = {c: set[str | None]() for c in self._spare if layout.event}
        self._has_failures = False
        self._ends_lives: set[Column] = set()

    def see(self, cells: pl.DataFrame, readings: pl.DataFrame) -> None:
        if self._layout.signals:
            _collect(self._values, cells)
        if "event" in readings and readings["event"].count():
            rows = readings.drop_nulls("event")
            self._has_failures |= "failed" in rows["event"]
            _collect(self._at_events, cells.filter(pl.col(ROW).is_in(rows[ROW].implode())))

    def warnings(self) -> Iterator[tuple[Column, str]]:
        for column, values in self._values.items():
            is_flag = column in self._ends_lives or _FAILURE.fullmatch(names.key(column.header))
            flags = _failure_flag(column, values) if is_flag and not self._has_failures else ()
            yield from ((column, text) for text in (*_quality(column, values), *flags))
        for column, values in self._at_events.items():
            yield from ((column, text) for text in _not_carried_out(column, values))

    def explaining_jumps(
        self, cells: pl.DataFrame, readings: pl.DataFrame
    ) -> Iterator[tuple[Column, str]]:
        """A column by whose values a jagged signal falls into smooth ones."""
        labels = [c for c in self._layout.labels.values() if _names_a_part(c)]
        suspects = [c for c in (*labels, *self._spare) if self._may_group(c)][:_COLUMNS_LOOKED_AT]
        if not suspects or readings.height < 6:
            return
        rows = _sample(readings)
        cells = cells.filter(pl.col(ROW).is_in(rows[ROW].implode()))
        cells = rows.select(ROW).join(cells.unique(ROW), on=ROW, how="left", maintain_order="left")
        times = rows["time" if "time" in rows else "timestamp"].to_numpy()
        signals = {n: rows[n].to_numpy() for n in self._layout.signals if rows[n].n_unique() > 1}
        lives = rows.select(_lives(rows)).to_series().to_numpy().astype(np.int64)
        for column in suspects:
            words = as_text(column.of(cells)).fill_null("")
            is_set = words.str.to_lowercase().is_in(_YES).to_numpy()
            if _OUTCOME.fullmatch(names.key(column.header)) and np.diff(lives)[is_set[:-1]].all():
                self._ends_lives.add(column)
            groups = lives * (len(words) + 1) + words.rank("dense").to_numpy()
            if not lives[-1] < len(np.unique(groups)) <= len(words) / 2:
                continue
            takes_turns = np.count_nonzero(np.diff(groups)) > max(len(words) / 2, 2 * lives[-1])
            explained = [
                name
                for name, values in list(signals.items())[:_SIGNALS_LOOKED_AT]
                if _is_explained(times, values, lives, groups)
            ]
            # An operating condition that the caller reads too is no surprise to it.
            is_known = len(signals) > 1 and any(_is_set_by(groups, v) for v in signals.values())
            if (explained and not is_known) or (takes_turns and _names_a_part(column)):
                yield column, self._hidden_groups(column, words, explained)
                return

    def _may_group(self, column: Column) -> bool:
        roles = [*self._layout.units, *(tested for _, tested in self._layout.tests)]
        return column not in roles and _may_name(column)

    def _hidden_groups(self, column: Column, words: pl.Series, explained: list[str]) -> str:
        cause = f"a unit's readings take turns among the values of {column}"
        if explained:
            cause = f'"{explained[0]}" jumps with {column}'
        parts = "+".join(part.name for part in (*self._layout.units, column))
        usual = words.filter(words != "").mode().min()
        return (
            f'{cause}. If it is part of the unit\'s name, pass --unit-column "{parts}". If only '
            f"some of its rows count, pick them, as in {_where(column, '==', str(usual))}."
        )


def _collect(found: dict[Column, set[str | None]], cells: pl.DataFrame) -> None:
    for column, values in found.items():
        if len(values) <= _MOST_VALUES:
            values.update(as_text(column.of(cells).unique().head(_MOST_VALUES + 1)))


def _may_matter(column: Column) -> bool:
    key = names.key(column.header)
    if any(pattern.fullmatch(key) for pattern in (_QUALITY, _FAILURE, _STATUS, _OUTCOME)):
        return True
    words = {str(cell).strip().lower() for cell in column.head.head(20)}
    return "192" in words or any(_GOOD.fullmatch(w) or _BAD.fullmatch(w) for w in words)


def _quality(column: Column, values: set[str | None]) -> Iterator[str]:
    words = sorted(filter(None, values))
    is_named = _QUALITY.fullmatch(names.key(column.header))
    good = [word for word in words if _GOOD.fullmatch(word.lower())]
    bad = [word for word in words if _BAD.fullmatch(word.lower())]
    if (good and not _STATUS.fullmatch(names.key(column.header))) or is_named:
        bad += [word for word in words if _FAULTY.fullmatch(word.lower())]
    tests = [("==", good[0])] if len(good) == 1 and None not in values else [("!=", w) for w in bad]
    tests = [("==", '""')] if values == {None, *bad} else tests
    codes = [int(word) for word in words if word.isdecimal() and len(word) < 11]
    if 192 in codes and len(codes) == len(words) and max(codes) < 256:
        # OPC's codes: bad from 0, uncertain from 64, good from 192.
        is_opc = is_named or all(code % 4 == 0 and code % 64 < 32 for code in codes)
        bad, tests = [str(code) for code in codes if code < 192 and is_opc], [(">=", "192")]
    elif is_named and 0 in codes and max(codes) >= 2**30:
        # In OPC UA, 0 is good, and the two highest bits mark the rest.
        bad, tests = [str(max(codes))], [("<", str(2**30))]
    elif is_named and len(words) == 2 and sorted(w.lower() in _YES for w in words) == [False, True]:
        no, yes = sorted(words, key=lambda word: word.lower() in _YES)
        if no.lower() in _NO:
            bad, tests = [no], [("==", yes)]
    if bad:
        yield (
            f'{column} marks some readings "{bad[0]}", and they are used like the rest. To leave '
            f"them out, pass {' '.join(_where(column, *test) for test in tests)}."
        )


def _failure_flag(column: Column, values: set[str | None]) -> Iterator[str]:
    words = [word for word in filter(None, values) if word.lower() not in _NO]
    if words and {*map(str.lower, words)} <= _YES:
        yield (
            f"{column} seems to mark failures, but is not read as events. If it does, pass "
            f'--event-column "{column.name}" --event-name {min(words)}=failed.'
        )


def _not_carried_out(column: Column, values: set[str | None]) -> Iterator[str]:
    words, key = sorted(filter(None, values)), names.key(column.header)
    # Elsewhere "planned" is a kind of maintenance, as opposed to "unplanned".
    is_status = _STATUS.fullmatch(key) or any(_DONE.fullmatch(word.lower()) for word in words)
    undone = [
        word
        for word in words
        if (_CANCELLED.fullmatch(word.lower()) and (is_status or len(word.split()) < 3))
        or (is_status and _PENDING.fullmatch(word.lower()))
        or (_CANCELLED.fullmatch(key) and word.lower() in _YES)
        or (_DONE.fullmatch(key) and word.lower() in _NO)
    ]
    if undone:
        yield (
            f'{column} says "{undone[0]}" of some events, and they are applied all the same. If '
            f"they did not happen, pass {' '.join(_where(column, '!=', word) for word in undone)}."
        )


def _where(column: Column, sign: str, word: str) -> str:
    is_padded = word.isdecimal() and word.startswith("0") and word != "0"
    constant = f'"{word}"' if is_padded else word
    return f"--where '{column.name} {sign} {constant}'"


def _may_name(column: Column) -> bool:
    """Words and small whole numbers may name something. Other numbers measure it."""
    cells = [str(cell).strip() for cell in column.head.head(_ROWS_LOOKED_AT).unique().head(99)]
    is_named = _names_a_part(column)
    is_measured = any(re.fullmatch(r"-?(\d{3,}|\d*[.,]\d*[1-9].*)", cell) for cell in cells)
    return len(cells) <= _MOST_VALUES and (is_named or not is_measured)


def _names_a_part(column: Column) -> bool:
    return bool(_PART.fullmatch(names.key(column.header))) or (
        names.rank(column.header, names.UNIT[:-1]) is not None
    )


def _sample(readings: pl.DataFrame) -> pl.DataFrame:
    units = (
        readings["unit"].head(_ROWS_LOOKED_AT).unique(maintain_order=True).head(_UNITS_LOOKED_AT)
    )
    rows = readings.filter(pl.col("unit").is_in(units.implode())).head(_ROWS_LOOKED_AT)
    return rows.sort("unit", "timestamp" if "timestamp" in rows else "time", maintain_order=True)


def _lives(rows: pl.DataFrame) -> pl.Expr:
    is_new = pl.col("unit").ne_missing(pl.col("unit").shift())
    return (is_new | pl.col("event").is_not_null() if "event" in rows else is_new).cum_sum()


def _is_explained(times: Floats, values: Floats, lives: Ints, groups: Ints) -> bool:
    has_value = np.isfinite(values + times)
    mixed, apart = (
        _bends(times[has_value], values[has_value], by[has_value]) for by in (lives, groups)
    )
    if len(apart) < max(4, len(mixed) / 2) or abs(mixed).max() < np.ptp(values[has_value]) / 10:
        return False
    # A few readings may fall into line by chance.
    return bool(np.mean(mixed**2) > (16 if len(apart) >= 8 else 100) * np.mean(apart**2))


def _bends(times: Floats, values: Floats, groups: Ints) -> Floats:
    """How far each value lies off the line between its neighbours in its group."""
    order = np.argsort(groups, kind="stable")
    times, values, groups = times[order], values[order], groups[order]
    span = times[2:] - times[:-2]
    share = np.divide(times[1:-1] - times[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    bends = values[1:-1] - values[:-2] - share.clip(0, 1) * (values[2:] - values[:-2])
    return np.extract(groups[2:] == groups[:-2], bends)


def _is_set_by(groups: Ints, values: Floats) -> bool:
    frame = pl.DataFrame({"group": groups, "value": values}, nan_to_null=True)
    within = (pl.col("value") - pl.col("value").mean().over("group")).var()
    return bool(frame.select(within < 1e-3 * pl.col("value").var()).item())
