"""Rounds of peers: a group's readings of one time wait for each other, and then go on together.

A round closes when every unit of the recent rounds has reported, or when a reading
of another time comes. All that is remembered lies in the units' rows.
"""

import math
from typing import Any

from streamprog.arrays import Floats, Ints
from streamprog.compiled import copy, inlined, inner_kernel, kernel, lean_kernel
from streamprog.engine.loop.clock import count_present, merge_values
from streamprog.engine.loop.peer_comparison import compare
from streamprog.engine.loop.peer_state import (
    GROUP,
    MEMBER,
    RULES,
    WORK,
    Rounds,
    held_entry,
    own_part,
)
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import ENTRY, PEER, READING, Plan, time_of
from streamprog.readings.frame import MAX_MAGNITUDE

ROUNDS_AWAITED = 3
"""A unit that has missed this many rounds is no longer waited for."""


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


@inner_kernel
def _take_reading(rounds: Rounds, slot: int, source: int, entry: Floats, plan: Plan) -> None:
    own, held, number = (
        own_part(rounds, slot, plan),
        held_entry(rounds, slot, plan),
        _group(rounds, slot),
    )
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
        opener = own_part(rounds, group[GROUP.opener], plan)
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
    other = held_entry(rounds, group[GROUP.opener], plan)[ENTRY.reading :]
    seconds = abs(reading[READING.timestamp] - other[READING.timestamp])
    if math.isnan(seconds):
        return not abs(reading[READING.time] - other[READING.time]) <= rounds.rules[RULES.within]
    return bool(seconds > rounds.rules[RULES.within_seconds])


@inner_kernel
def _take_event(rounds: Rounds, slot: int, source: int, entry: Floats, plan: Plan) -> None:
    """An event never waits. The unit's reading goes first, but still counts for its peers."""
    own, number = own_part(rounds, slot, plan), _group(rounds, slot)
    if own[PEER.status] == at.HELD_FOR_PEERS:
        _release(rounds, number, slot, plan)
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
        held_entry(rounds, slot, plan)[ENTRY.reading + READING.time] = -math.inf


@inner_kernel
def _move(rounds: Rounds, slot: int, number: int, plan: Plan) -> None:
    own, members, old = own_part(rounds, slot, plan), rounds.members, _group(rounds, slot)
    if old >= 0:
        if own[PEER.status] == at.HELD_FOR_PEERS:
            _release(rounds, old, slot, plan)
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
    _release(rounds, number, -1, plan)
    slot = rounds.groups[number, GROUP.first]
    while slot >= 0:
        own = own_part(rounds, slot, plan)
        if own[PEER.status] != at.IN_NO_ROUND:
            own[PEER.usual_inputs] = count_present(
                held_entry(rounds, slot, plan)[ENTRY.reading :], plan.inputs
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
def _release(rounds: Rounds, number: int, only: int, plan: Plan) -> None:
    """Let the round's readings go on, or `only` that slot's."""
    for place in range(compare(rounds, number, only, plan)):
        slot = int(rounds.work[place, WORK.slot])
        own = own_part(rounds, slot, plan)
        if own[PEER.status] == at.HELD_FOR_PEERS and only in (-1, slot):
            own[PEER.status] = at.RELEASED
            _emit(rounds, slot, rounds.members[slot, MEMBER.source], held_entry(rounds, slot, plan))


@inlined
def _emit(rounds: Rounds, slot: int, source: int, entry: Floats) -> Floats:
    place = rounds.origins[-1, 0]
    rounds.origins[-1, 0] += 1
    rounds.origins[place, 0], rounds.origins[place, 1] = slot, source
    released: Floats = rounds.released[place]
    copy(entry, released)
    return released
