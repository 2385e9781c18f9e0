"""One unit's rows when they are not in time order: were they shuffled, or did the clock restart?"""

from dataclasses import dataclass, field

import numpy as np

from streamprog.arrays import Bools, Floats, Ints

_SHUFFLED_SHARE_OF_STEPS = 0.25
_NEWEST_FIRST_SHARE_OF_STEPS = 0.75
_ROWS_THAT_PROVE_A_REPEAT = 3


@dataclass(frozen=True)
class Rows:
    """A unit's rows, in the input's order. NaN stands for a missing time or timestamp."""

    clock: Floats
    timestamp: Floats
    content: Ints
    """A hash of the values."""
    is_reading: Bools
    opens: Bools
    """`installed` or `replaced`."""
    declares_restart: Bools
    is_from_event_table: Bools
    """From a table of events, so that its position among the readings says nothing."""


@dataclass
class ClockRuns:
    """How to sort the rows: by `run`, then by `key`."""

    run: Ints
    """Counts the times that the clock has restarted."""
    clock: Floats
    """With a time for events that had only a date."""
    key: Floats
    announced: list[int] = field(default_factory=list)
    """The events at which the clock restarts."""
    last_of_life: list[int] = field(default_factory=list)
    """Rows whose values are of the old clock, though their event restarts it."""
    unexplained: list[tuple[int, int]] = field(default_factory=list)
    """The readings before and after each restart that has no event."""
    lives_are_mixed: bool = False
    """The lives are shuffled together, and cannot be told apart."""


def find_clock_runs(rows: Rows, table_is_shuffled: bool, is_live: bool) -> ClockRuns:
    is_dated = _is_dated(rows)
    order = (
        _chronological(rows, is_dated) if is_dated or not is_live else np.arange(len(rows.clock))
    )
    readings = order[rows.is_reading[order]]
    lives = ClockRuns(np.zeros(len(order), np.int64), rows.clock.copy(), rows.clock.copy())
    steps = np.diff(rows.clock[readings])
    drops = np.flatnonzero(steps < 0) + 1
    openings_so_far = np.cumsum(rows.opens[order])[rows.is_reading[order]]
    bare_drops = np.sum(openings_so_far[drops] == openings_so_far[drops - 1])
    is_shuffled = bare_drops > max(_SHUFFLED_SHARE_OF_STEPS * len(steps), 1) or table_is_shuffled
    if is_shuffled and not is_dated and not rows.declares_restart.any():
        lives.lives_are_mixed = _mark_clash(rows, readings, lives)
    else:
        _RestartFinder(rows, order, readings, lives, is_dated, is_live).find_restarts(drops)
    _time_the_dated_events(rows, readings, lives, is_live)
    if is_dated:
        _keep_glitches_in_place(readings, lives)
    lives.key[lives.announced] = -np.inf
    return lives


def _is_dated(rows: Rows) -> bool:
    """Whether timestamps beside the clock give the order in which the readings were taken."""
    stamps = rows.timestamp[rows.is_reading]
    if len(stamps) < 2 or np.isnan(stamps).any():
        return False
    return len(np.unique(stamps)) >= 0.9 * len(np.unique(rows.clock[rows.is_reading]))


def _chronological(rows: Rows, is_dated: bool) -> Ints:
    if is_dated and not np.isnan(rows.timestamp).any():
        return np.lexsort((~rows.opens, rows.timestamp))
    order = np.arange(len(rows.clock))
    if is_dated:
        places = order[rows.is_reading]
        order[places] = places[np.argsort(rows.timestamp[places], kind="stable")]
        return order
    steps = np.diff(rows.clock[rows.is_reading])
    if np.sum(steps < 0) > _NEWEST_FIRST_SHARE_OF_STEPS * np.sum(steps != 0):
        order[~rows.is_from_event_table] = order[~rows.is_from_event_table][::-1]
    return order


class _RestartFinder:
    """Goes through the places where the clock falls, in the order in which things happened."""

    def __init__(
        self,
        rows: Rows,
        order: Ints,
        readings: Ints,
        lives: ClockRuns,
        is_dated: bool,
        is_live: bool,
    ) -> None:
        self.rows, self.order, self.readings, self.lives = rows, order, readings, lives
        self.is_dated, self.is_live = is_dated, is_live
        self.times = rows.clock[readings]
        self.position = np.argsort(order)
        is_placed = ~rows.is_from_event_table | (is_dated and not np.isnan(rows.timestamp).any())
        self.loose = np.flatnonzero(~is_placed)
        self.openers = order[(rows.opens & is_placed)[order]]
        self.run_starts_at = 0

    def find_restarts(self, drops: Ints) -> None:
        declared = self.openers[self.rows.declares_restart[self.openers]]
        after_declared = np.searchsorted(self.position[self.readings], self.position[declared])
        events_at = dict(zip(after_declared.tolist(), declared.tolist(), strict=True))
        starts = sorted({*drops.tolist(), *events_at})
        for start, end in zip(starts, [*starts[1:], len(self.times)], strict=False):
            if start in events_at:
                self._restart_at(events_at[start], start)
            elif start > self.run_starts_at and self._falls_far(start):
                self._explain(start, end)
        self._place_loose_events()

    def _falls_far(self, start: int) -> bool:
        return bool(self.times[start] <= self.times[(self.run_starts_at + start - 1) // 2])

    def _explain(self, start: int, end: int) -> None:
        before, after = self.readings[start - 1], self.readings[start]
        is_one_late_row = end > start + 1 and self.times[start + 1] > self.times[start - 1]
        if is_one_late_row and start - self.run_starts_at > _ROWS_THAT_PROVE_A_REPEAT:
            return
        between = self.openers[
            (self.position[self.openers] >= self.position[before])
            & (self.position[self.openers] <= self.position[after])
        ]
        events = [e for e in between if self._fits(e, start) and e not in self.lives.announced]
        # In a feed, the old part's last readings may well arrive after its replacement.
        if events and (self.is_dated or not self.is_live or self._overlaps(start, end)):
            self._restart_at(events[-1], start)
        elif (original := self._repeated(start, end)) is not None:
            self._continue_from(self.position[after], self.lives.run[original], start)
        elif self._overlaps(start, end):
            self.lives.unexplained.append((before, after))
            self._continue_from(self.position[after], self.lives.run[before] + 1, start)

    def _fits(self, event: int, start: int) -> bool:
        """An event's time is at the end of the old clock or the start of the new one."""
        return not self.times[start] < self.rows.clock[event] < self.times[start - 1]

    def _restart_at(self, event: int, start: int) -> None:
        place = self.position[event]
        run = self.lives.run[self.order[place - 1]] + 1 if place else 0
        is_last_reading = start > 0 and event == self.readings[start - 1]
        (self.lives.last_of_life if is_last_reading else self.lives.announced).append(event)
        self._continue_from(place + is_last_reading, run, start)

    def _continue_from(self, place: int, run: int, start: int) -> None:
        self.lives.run[self.order[place:]] = run
        self.run_starts_at = start

    def _repeated(self, start: int, end: int) -> int | None:
        """The earlier reading from which these are a copy, as when an export comes twice."""
        content = self.rows.content[self.readings]
        length = min(end - start, _ROWS_THAT_PROVE_A_REPEAT)
        same = (self.times[:start] == self.times[start]) & (content[:start] == content[start])
        for first in np.flatnonzero(same)[:10]:
            span = min(end - start, start - first)
            equal = content[first : first + span] == content[start : start + span]
            if span >= length and equal.mean() >= 0.8:
                return int(self.readings[first])
        return None

    def _overlaps(self, start: int, end: int) -> bool:
        """Whether the readings go over the same stretch again, unlike late ones that fill gaps."""
        earlier = np.unique(self.times[self.run_starts_at : start])
        again = np.unique(self.times[start:end])
        again = again[again <= earlier[-1]]
        if len(again) < 2:
            return False
        if self.is_dated:
            return True
        shared = np.isin(again, earlier)
        if shared.sum() >= max(2, len(again) / 2):
            pairs = np.column_stack((self.times, self.rows.content[self.readings].astype(float)))
            seen = {*map(tuple, pairs[:start])}
            return (
                sum(tuple(pair) not in seen for pair in pairs[start:end][: len(again)])
                > len(again) / 3
            )
        gaps = np.unique(np.searchsorted(earlier, again))
        return len(gaps) >= 3 and 3 * len(gaps) >= gaps[-1] - gaps[0]

    def _place_loose_events(self) -> None:
        """Match restarts, in order, with the replacements in a table of events."""
        self.lives.run[self.loose] = 0
        replacements = [
            e for e in self.loose.tolist() if self.rows.opens[e] and self.rows.clock[e] != 0
        ]
        if not self.lives.unexplained or len(replacements) < len(self.lives.unexplained):
            return
        for event, (before, _) in zip(replacements, self.lives.unexplained, strict=False):
            if not self.rows.clock[event] >= self.rows.clock[before]:
                return
        self.lives.announced += replacements
        self.lives.unexplained = []
        is_replacement = np.isin(self.loose, replacements)
        # An event listed just after a replacement, at its time, is still on the old clock.
        is_tied = np.diff(self.rows.clock[self.loose], prepend=np.nan) == 0
        is_old = is_tied & np.roll(is_replacement, 1) & ~is_replacement
        self.lives.run[self.loose] = np.cumsum(is_replacement) - is_old


def _mark_clash(rows: Rows, readings: Ints, lives: ClockRuns) -> bool:
    """Whether many times have two different readings that do not stand next to each other."""
    by_time = np.argsort(rows.clock[readings], kind="stable")
    first, second = readings[by_time[:-1]], readings[by_time[1:]]
    is_tie = rows.clock[first] == rows.clock[second]
    clashes = is_tie & (rows.content[first] != rows.content[second]) & (np.diff(by_time) > 1)
    if clashes.sum() < max(2, 0.2 * np.sum(~is_tie)):
        return False
    lives.unexplained.append((first[clashes][0], second[clashes][0]))
    return True


def _time_the_dated_events(rows: Rows, readings: Ints, lives: ClockRuns, is_live: bool) -> None:
    """Between the readings on either side, or at the last one where the clock restarts."""
    dated = readings[~np.isnan(rows.timestamp[readings])]
    for event in np.flatnonzero(np.isnan(rows.clock)):
        run = lives.run[event] - (event in lives.announced)
        near = dated[lives.run[dated] == run]
        near = near[np.argsort(rows.timestamp[near], kind="stable")]
        if len(near):
            time = np.interp(rows.timestamp[event], rows.timestamp[near], rows.clock[near])
            if not is_live and rows.timestamp[event] < rows.timestamp[dated].min():
                time = _counted_back(rows.timestamp[event], rows.timestamp[near], rows.clock[near])
            lives.clock[event] = lives.key[event] = time
            if is_live and rows.timestamp[event] > rows.timestamp[dated].max():
                # The loop places it when the next reading comes. Until then, dates give the order.
                earlier = np.sum(rows.timestamp < rows.timestamp[event])
                lives.clock[event], lives.key[event] = (
                    np.nan,
                    time + earlier * np.spacing(max(time, 1)),
                )


def _counted_back(date: float, dates: Floats, clock: Floats) -> np.float64:
    """The usage at a date before the readings, at their mean rate. No counter runs below 0."""
    span = dates[-1] - dates[0]
    rate = max(clock[-1] - clock[0], 0) / span if span else 0
    return np.float64(max(clock[0] - rate * (dates[0] - date), min(clock[0], 0)))


def _keep_glitches_in_place(readings: Ints, lives: ClockRuns) -> None:
    """A dated reading whose counter fell back is left where it was taken, to be counted late."""
    for run in np.unique(lives.run[readings]):
        own = readings[lives.run[readings] == run]
        floor = np.maximum.accumulate(np.minimum(lives.clock[own[:-2]], lives.clock[own[1:-1]]))
        is_sound = np.ones(len(own), bool)
        is_sound[2:] = lives.clock[own[2:]] >= floor
        last_sound = np.maximum.accumulate(np.where(is_sound, np.arange(len(own)), 0))
        lives.key[own] = lives.clock[own[last_sound]]
