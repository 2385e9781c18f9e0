"""Comparing peers: a group's readings of one time wait for each other, and then go on together.

They form a round. It closes when every unit of the recent rounds has reported, or when a reading
of another time comes. Each reading then gets what the others shared: the median of their
departures from their own usual offsets. All that is remembered lies in the units' rows.
"""

import math
from typing import Any, NamedTuple

from streamprog.arrays import Bools, Floats, Ints, fields
from streamprog.compiled import call_step, copy, inlined, inner_kernel, kernel, lean_kernel
from streamprog.engine.loop.clock import count_present, merge_values
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, PEER, READING, Plan, time_of
from streamprog.readings.frame import MAX_MAGNITUDE
from streamprog.signals.peers import FEWEST_PEERS

GROUP = fields("first", "reported", "awaited", "opener")
"""`first` starts the list of a group's slots. `opener` is a slot that has the round's time."""
MEMBER = fields("group", "next", "source")
"""`source` is the row of the batch that brought the held reading, or -1 for an earlier batch."""
RULES = fields("within", "within_seconds", "centre")
ROUNDS_AWAITED = 3
"""A unit that has missed this many rounds is no longer waited for."""
_ROUNDS_TO_SETTLE = 20.0


class Rounds(NamedTuple):
    """The kernels' arguments."""

    rows: Floats
    changed: Bools
    groups: Ints
    members: Ints
    rules: Floats
    constants: Floats
    """The stage's."""
    released: Floats
    """The entries that go on."""
    origins: Ints
    """Their slots and sources. The last row counts them."""
    work: Floats
    """A row for each unit of the largest group: a place to sort, and its normalised inputs."""


@kernel
def take_entries(
    rounds: Rounds, slots: Ints, sources: Ints, joining: Ints, entries: Floats, plans: Any
) -> None:
    """`joining` has each entry's group, or -1 if it names none."""
    plan = plans[0]
    for index in range(len(slots)):
        slot, entry, source = slots[index], entries[index], sources[index]
        if joining[index] >= 0 and joining[index] != rounds.members[slot, MEMBER.group]:
            _move(rounds, slot, joining[index], plan)
            rounds.rows[slot, plan.shared_at - 1] = entry[len(entry) - plan.signals - 1]
        kind, reading = entry[ENTRY.event], entry[ENTRY.reading :]
        for place in range(READING.values, READING.values + plan.inputs):
            reading[place] = reading[place] if abs(reading[place]) <= MAX_MAGNITUDE else math.nan
        if rounds.members[slot, MEMBER.group] < 0:
            _emit(rounds, slot, source, entry)
            continue
        if 0 < kind <= at.SERVICED:
            _take_event(rounds, slot, source, entry, plan)
        if kind == 0 or count_present(reading, plan.inputs):
            _take_reading(rounds, slot, source, entry, plan)
        if kind > at.SERVICED:
            _take_event(rounds, slot, source, entry, plan)


@lean_kernel
def count_round(rows: Floats, groups: Ints, members: Ints, group: int, plans: Any) -> None:
    """Work out a group's counters from its rows."""
    _count(rows, groups[group], members, plans[0])


@inner_kernel
def _count(rows: Floats, group: Ints, members: Ints, plan: Plan) -> None:
    group[GROUP.reported] = group[GROUP.awaited] = 0
    slot = group[GROUP.first]
    while slot >= 0:
        own = rows[slot, plan.peer_at :]
        group[GROUP.awaited] += _is_awaited(own, plan)
        if own[PEER.status] != at.IN_NO_ROUND:
            group[GROUP.reported] += 1
            # The earliest, so that the round's time does not depend on the order of the list.
            is_earlier = group[GROUP.reported] == 1 or _moment(own, plan) < _moment(
                rows[group[GROUP.opener], plan.peer_at :], plan
            )
            group[GROUP.opener] = slot if is_earlier else group[GROUP.opener]
        slot = members[slot, MEMBER.next]


@inner_kernel
def _moment(own: Floats, plan: Plan) -> float:
    reading = own[PEER.end + plan.signals + ENTRY.reading :]
    stamp = reading[READING.timestamp]
    return float(reading[READING.time] if math.isnan(stamp) else stamp)


@inner_kernel
def _is_awaited(own: Floats, plan: Plan) -> bool:
    """Also while some of the values that it usually sends are still to come."""
    if own[PEER.status] == at.HELD_FOR_PEERS:
        present = count_present(own[PEER.end + plan.signals + ENTRY.reading :], plan.inputs)
        return bool(own[PEER.rounds] == 0.0 or 0 < present < own[PEER.usual_inputs])
    return bool(own[PEER.status] == at.IN_NO_ROUND and own[PEER.missed] < ROUNDS_AWAITED)


@inlined
def _own(rounds: Rounds, slot: int, plan: Plan) -> Floats:
    return rounds.rows[slot, plan.peer_at : plan.tracks_at]


@inlined
def _entry(rounds: Rounds, slot: int, plan: Plan) -> Floats:
    return rounds.rows[slot, plan.peer_at + PEER.end + plan.signals : plan.tracks_at]


@inner_kernel
def _take_reading(rounds: Rounds, slot: int, source: int, entry: Floats, plan: Plan) -> None:
    own, held, number = _own(rounds, slot, plan), _entry(rounds, slot, plan), _group(rounds, slot)
    group, reading = rounds.groups[number], entry[ENTRY.reading :]
    gap, is_held = (
        time_of(reading) - time_of(held[ENTRY.reading :]),
        own[PEER.status] == at.HELD_FOR_PEERS,
    )
    rounds.changed[slot] = True
    if gap == 0.0 and is_held:
        group[GROUP.awaited] -= _is_awaited(own, plan)
        values = held[ENTRY.reading + READING.values :]
        plan.accepted += merge_values(reading[READING.values :], values, True, plan)
    elif gap <= 0.0:
        # Late or repeated, so it has no round. If the last time was absurd, the next has one again.
        _emit(rounds, slot, source, entry)[ENTRY.event] = 0.0
        if own[PEER.status] == at.IN_NO_ROUND:
            copy(entry, held)
        return
    else:
        has_reported = own[PEER.status] != at.IN_NO_ROUND
        if group[GROUP.reported] and (has_reported or _is_apart(rounds, group, reading, plan)):
            _close(rounds, number, plan)
        group[GROUP.awaited] -= _is_awaited(own, plan)
        copy(entry, held)
        held[ENTRY.event], own[PEER.status] = 0.0, at.HELD_FOR_PEERS
        rounds.members[slot, MEMBER.source] = source
        opener = _own(rounds, group[GROUP.opener], plan)
        if not group[GROUP.reported] or _moment(own, plan) < _moment(opener, plan):
            group[GROUP.opener] = slot
        group[GROUP.reported] += 1
    group[GROUP.awaited] += _is_awaited(own, plan)
    if not group[GROUP.awaited]:
        _close(rounds, number, plan)


@inner_kernel
def _group(rounds: Rounds, slot: int) -> int:
    return int(rounds.members[slot, MEMBER.group])


@inner_kernel
def _is_apart(rounds: Rounds, group: Ints, reading: Floats, plan: Plan) -> bool:
    other = _entry(rounds, group[GROUP.opener], plan)[ENTRY.reading :]
    seconds = abs(reading[READING.timestamp] - other[READING.timestamp])
    if math.isnan(seconds):
        return not abs(reading[READING.time] - other[READING.time]) <= rounds.rules[RULES.within]
    return bool(seconds > rounds.rules[RULES.within_seconds])


@inner_kernel
def _take_event(rounds: Rounds, slot: int, source: int, entry: Floats, plan: Plan) -> None:
    """An event never waits. The unit's reading goes first, but still counts for its peers."""
    own, number = _own(rounds, slot, plan), _group(rounds, slot)
    if own[PEER.status] == at.HELD_FOR_PEERS:
        _compare(rounds, number, slot, plan)
    event = _emit(rounds, slot, source, entry)
    for place in range(plan.inputs):
        event[ENTRY.reading + READING.values + place] = math.nan
    if entry[ENTRY.event] <= at.SERVICED:
        # Another part, another sensor or a service: the unit's offsets are learnt again.
        own[PEER.rounds] = min(own[PEER.rounds], 1.0)
        for signal in range(plan.signals):
            own[PEER.end + signal] = math.nan
    if entry[ENTRY.event] == at.RETIREMENT:
        own[PEER.missed] = math.inf
    rounds.changed[slot] = True
    _count(rounds.rows, rounds.groups[number], rounds.members, plan)
    if entry[ENTRY.clock_restarts] == 1.0:
        _entry(rounds, slot, plan)[ENTRY.reading + READING.time] = -math.inf


@inner_kernel
def _move(rounds: Rounds, slot: int, number: int, plan: Plan) -> None:
    own, members, old = _own(rounds, slot, plan), rounds.members, _group(rounds, slot)
    if old >= 0:
        if own[PEER.status] == at.HELD_FOR_PEERS:
            _compare(rounds, old, slot, plan)
        before = rounds.groups[old, GROUP.first]
        if before == slot:
            rounds.groups[old, GROUP.first] = members[slot, MEMBER.next]
        else:
            while members[before, MEMBER.next] != slot:
                before = members[before, MEMBER.next]
            members[before, MEMBER.next] = members[slot, MEMBER.next]
        _count(rounds.rows, rounds.groups[old], members, plan)
    own[PEER.status], own[PEER.missed], own[PEER.rounds] = at.IN_NO_ROUND, math.inf, 0.0
    for signal in range(plan.signals):
        own[PEER.end + signal] = math.nan
    members[slot, MEMBER.group], members[slot, MEMBER.next] = (
        number,
        rounds.groups[number, GROUP.first],
    )
    rounds.groups[number, GROUP.first], rounds.changed[slot] = slot, True


@inner_kernel
def _close(rounds: Rounds, number: int, plan: Plan) -> None:
    _compare(rounds, number, -1, plan)
    slot = rounds.groups[number, GROUP.first]
    while slot >= 0:
        own = _own(rounds, slot, plan)
        if own[PEER.status] != at.IN_NO_ROUND:
            own[PEER.usual_inputs] = count_present(
                _entry(rounds, slot, plan)[ENTRY.reading :], plan.inputs
            )
            own[PEER.status], own[PEER.missed] = at.IN_NO_ROUND, 0.0
            own[PEER.rounds] += 1.0
            rounds.changed[slot] = True
        elif own[PEER.missed] < ROUNDS_AWAITED:
            own[PEER.missed] += 1.0
            rounds.changed[slot] = True
        slot = rounds.members[slot, MEMBER.next]
    _count(rounds.rows, rounds.groups[number], rounds.members, plan)


@inner_kernel
def _compare(rounds: Rounds, number: int, only: int, plan: Plan) -> None:
    """Release the round's readings and learn the offsets; or release `only` that slot's."""
    count, work = _gather(rounds, number, plan), rounds.work
    for signal in range(plan.signals):
        known = _sort_departures(rounds, count, signal, True, plan)
        # Until the offsets are known, the group's median stands for the fleet's usual level.
        is_new = known <= FEWEST_PEERS
        ranked = _sort_departures(rounds, count, signal, False, plan) if is_new else known
        for place in range(count):
            slot, value = int(work[place, 1]), work[place, 2 + signal]
            own, entry = _own(rounds, slot, plan), _entry(rounds, slot, plan)
            offset = rounds.rules[RULES.centre + signal] if is_new else own[PEER.end + signal]
            shared = _median(work, ranked, math.nan if is_new else value - offset)
            shared = shared if ranked > FEWEST_PEERS else 0.0
            if only in (-1, slot):
                entry[len(entry) - plan.signals + signal] = shared
            work[place, 2 + signal] = value - shared
        if only < 0 and ranked > FEWEST_PEERS:
            # The narrower half, since faulty members may fill the other.
            middle = _median(work, ranked, math.nan)
            half = min(work[3 * ranked // 4, 0] - middle, middle - work[(ranked - 1) // 4, 0])
            _learn_offsets(rounds, count, signal, 2.0 * half, plan)
    for place in range(count):
        slot = int(work[place, 1])
        own = _own(rounds, slot, plan)
        if own[PEER.status] == at.HELD_FOR_PEERS and only in (-1, slot):
            own[PEER.status] = at.RELEASED
            _emit(rounds, slot, rounds.members[slot, MEMBER.source], _entry(rounds, slot, plan))


@inner_kernel
def _learn_offsets(rounds: Rounds, count: int, signal: int, scatter: float, plan: Plan) -> None:
    """From the compared values in `work`. A defect moves a settled offset by `scatter` at most.

    Only differences between offsets can be seen, so the settled ones keep their mean. Else they
    would all drift together, and the whole group would seem to wear.
    """
    moved, settled = 0.0, 0
    for again in (False, True):
        for place in range(count):
            own, value = (
                _own(rounds, int(rounds.work[place, 1]), plan),
                rounds.work[place, 2 + signal],
            )
            usual = own[PEER.end + signal]
            if math.isnan(value):
                continue
            if own[PEER.rounds] >= _ROUNDS_TO_SETTLE and not math.isnan(usual):
                change = min(max(value - usual, -scatter), scatter) / _ROUNDS_TO_SETTLE
                if again:
                    own[PEER.end + signal] += change - moved / settled
                else:
                    moved, settled = moved + change, settled + 1
            elif again:
                change = (value - usual) / (own[PEER.rounds] + 1.0)
                own[PEER.end + signal] = value if math.isnan(usual) else usual + change


@inner_kernel
def _gather(rounds: Rounds, number: int, plan: Plan) -> int:
    """Fill `work` with the slots that have reported, and their normalised inputs."""
    count, slot = 0, rounds.groups[number, GROUP.first]
    while slot >= 0:
        if _own(rounds, slot, plan)[PEER.status] != at.IN_NO_ROUND:
            reading, values = _entry(rounds, slot, plan)[ENTRY.reading :], rounds.work[count, 2:]
            copy(reading[READING.values :], values)
            if plan.normalise:
                call_step(plan.normalise, values[:0], rounds.constants, 0.0, values)
            for signal in range(plan.signals if reading[READING.running] == 0.0 else 0):
                values[signal] = math.nan
            rounds.work[count, 1] = slot
            count += 1
        slot = rounds.members[slot, MEMBER.next]
    return count


@inner_kernel
def _sort_departures(rounds: Rounds, count: int, signal: int, from_own: bool, plan: Plan) -> int:
    """Into the first column of `work`: each value less its offset, or else the fleet's centre."""
    work, found = rounds.work, 0
    for place in range(count):
        own = _own(rounds, int(work[place, 1]), plan)[PEER.end + signal]
        departure = work[place, 2 + signal] - (
            own if from_own else rounds.rules[RULES.centre + signal]
        )
        if not math.isnan(departure):
            work[found, 0] = departure
            found += 1
    gap = found
    while gap > 1:  # Shell's sort, which needs no memory.
        gap = max(gap // 3, 1)
        for place in range(gap, found):
            value, hole = work[place, 0], place
            while hole >= gap and work[hole - gap, 0] > value:
                work[hole, 0] = work[hole - gap, 0]
                hole -= gap
            work[hole, 0] = value
    return found


@inner_kernel
def _median(work: Floats, count: int, own: float) -> float:
    """Of the sorted departures without `own`, which is NaN if it is not among them."""
    others = count - (not math.isnan(own))
    if others < 1:
        return 0.0
    low, high = (others - 1) // 2, others // 2
    return 0.5 * float(
        work[low + (work[low, 0] >= own), 0] + work[high + (work[high, 0] >= own), 0]
    )


@inlined
def _emit(rounds: Rounds, slot: int, source: int, entry: Floats) -> Floats:
    place = rounds.origins[-1, 0]
    rounds.origins[-1, 0] += 1
    rounds.origins[place, 0], rounds.origins[place, 1] = slot, source
    released: Floats = rounds.released[place]
    copy(entry, released)
    return released
