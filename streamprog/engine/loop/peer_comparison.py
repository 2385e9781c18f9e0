"""What a unit's peers shared in a round: the median of their departures from their own offsets."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import call_step, copy, inner_kernel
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
from streamprog.engine.state.layout import ENTRY, PEER, READING, Plan
from streamprog.signals.peers import FEWEST_PEERS

_ROUNDS_TO_SETTLE = 20.0


@inner_kernel
def compare(rounds: Rounds, number: int, only: int, plan: Plan) -> int:
    """Note what was shared in each reading and learn the offsets, or note it in `only` that slot's.

    Returns how many units have reported. Their slots are in `rounds.work`.
    """
    count, work = _gather(rounds, number, plan), rounds.work
    for signal in range(plan.signals):
        known = _sort_departures(rounds, count, signal, True, plan)
        # Until the offsets are known, the group's median stands for the fleet's usual level.
        is_new = known <= FEWEST_PEERS
        ranked = _sort_departures(rounds, count, signal, False, plan) if is_new else known
        for place in range(count):
            slot, value = int(work[place, WORK.slot]), work[place, WORK.values + signal]
            own, entry = own_part(rounds, slot, plan), held_entry(rounds, slot, plan)
            offset = rounds.rules[RULES.centre + signal] if is_new else own[PEER.end + signal]
            shared = _median(work, ranked, math.nan if is_new else value - offset)
            shared = shared if ranked > FEWEST_PEERS else 0.0
            if only in (-1, slot):
                entry[len(entry) - plan.signals + signal] = shared
            work[place, WORK.values + signal] = value - shared
        if only < 0 and ranked > FEWEST_PEERS:
            # The narrower half, since faulty members may fill the other.
            middle = _median(work, ranked, math.nan)
            half = min(
                work[3 * ranked // 4, WORK.sorted] - middle,
                middle - work[(ranked - 1) // 4, WORK.sorted],
            )
            _learn_offsets(rounds, count, signal, 2.0 * half, plan)
    return count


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
                own_part(rounds, int(rounds.work[place, WORK.slot]), plan),
                rounds.work[place, WORK.values + signal],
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
        if own_part(rounds, slot, plan)[PEER.status] != at.IN_NO_ROUND:
            reading, values = (
                held_entry(rounds, slot, plan)[ENTRY.reading :],
                rounds.work[count, WORK.values :],
            )
            copy(reading[READING.values :], values)
            if plan.normalise:
                call_step(plan.normalise, values[:0], rounds.constants, 0.0, values)
            for signal in range(plan.signals if reading[READING.running] == 0.0 else 0):
                values[signal] = math.nan
            rounds.work[count, WORK.slot] = slot
            count += 1
        slot = rounds.members[slot, MEMBER.next]
    return count


@inner_kernel
def _sort_departures(rounds: Rounds, count: int, signal: int, from_own: bool, plan: Plan) -> int:
    """Into `WORK.sorted`: each value less its offset, or else the fleet's centre."""
    work, found = rounds.work, 0
    for place in range(count):
        own = own_part(rounds, int(work[place, WORK.slot]), plan)[PEER.end + signal]
        departure = work[place, WORK.values + signal] - (
            own if from_own else rounds.rules[RULES.centre + signal]
        )
        if not math.isnan(departure):
            work[found, WORK.sorted] = departure
            found += 1
    gap = found
    while gap > 1:  # Shell's sort, which needs no memory.
        gap = max(gap // 3, 1)
        for place in range(gap, found):
            value, hole = work[place, WORK.sorted], place
            while hole >= gap and work[hole - gap, WORK.sorted] > value:
                work[hole, WORK.sorted] = work[hole - gap, WORK.sorted]
                hole -= gap
            work[hole, WORK.sorted] = value
    return found


@inner_kernel
def _median(work: Floats, count: int, own: float) -> float:
    """Of the sorted departures without `own`, which is NaN if it is not among them."""
    others = count - (not math.isnan(own))
    if others < 1:
        return 0.0
    low, high = (others - 1) // 2, others // 2
    return 0.5 * float(
        work[low + (work[low, WORK.sorted] >= own), WORK.sorted]
        + work[high + (work[high, WORK.sorted] >= own), WORK.sorted]
    )
