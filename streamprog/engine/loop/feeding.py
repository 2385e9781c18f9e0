"""The steps from a reading's raw values to the family: stage, sensor offset, outlier gate, update.

The gate's part of a row is the usual gap, a variance for each signal, and the held readings, each
an age (NaN in an empty place) and its values.
"""

import math

from streamprog.arrays import Floats
from streamprog.compiled import call_step, copy, hot_kernel, inlined, inner_kernel
from streamprog.engine.loop.fresh_start import may_start_afresh, start_afresh
from streamprog.engine.state import layout as at
from streamprog.engine.state.layout import HEADER, Plan, count_in, has, put, put_count
from streamprog.signals.running import RUNNING, take_features
from streamprog.signals.tracker import TRACK, anchored, expected, follow

_WARM_UP = 5
"""With no fitted scale, the gate first learns one from a unit's own readings."""
_CALM_STEPS = 20.0
"""Two steps this many times smaller than the scale so learnt show that it rests on a spike."""
_CALM = -math.inf
"""Notes the first of them, in an empty place for a held value."""
_AGREEMENT = 3.0
_SOUND_AGAIN = 3
_FORGETTING = 0.1
_ROUNDING = 1e-9


@inner_kernel
def take_values(row: Floats, age: float, inputs: Floats, plan: Plan, constants: Floats) -> None:
    values = plan.values[: plan.inputs]
    copy(inputs, values)
    if plan.normalise:
        state = row[plan.stage_at : plan.family_at]
        own = constants[plan.stage_constants_at : plan.family_constants_at]
        unseen = call_step(plan.normalise, state, own, age, values) > 0.0
        put(row, at.UNSEEN_REGIME, unseen)
        plan.unseen_regimes += unseen
    for signal in range(plan.peer_at - plan.shared_at):
        values[signal] -= row[plan.shared_at + signal]
    for signal in range(plan.signals):
        values[signal] = anchored(_track(row, signal, plan), age, values[signal])
    held = _count_held(row, plan)
    is_young = plan.hold_capacity > 0 and row[HEADER.readings] <= 2 * max(
        plan.hold_capacity, _WARM_UP
    )
    if is_young and _refutes_the_start(row, held, age, values, plan):
        start_afresh(row, plan.held_at, plan, constants)
        row[HEADER.readings] = held + 1
    if held and (held == plan.hold_capacity or not _still_in_doubt(row, age, values, plan)):
        _settle(row, age, values, math.inf, plan, constants)
        held = 0
    if held or (plan.hold_capacity and _any_suspect(row, age, values, plan)):
        place = _held(row, held, plan)
        place[0] = age
        copy(values, place[1:])
        plan.outcome |= at.HELD_READING
    else:
        plan.accepted += 1
        _feed(row, age, values, plan, constants)


@inner_kernel
def release_held(row: Floats, up_to_age: float, plan: Plan, constants: Floats) -> None:
    """Accept what the gate holds, as far as that age. What it holds beyond is dropped."""
    no_evidence = plan.values[: plan.inputs]
    for index in range(plan.inputs):
        no_evidence[index] = math.nan
    _settle(row, up_to_age, no_evidence, up_to_age, plan, constants)


@inner_kernel
def await_anchors(row: Floats, plan: Plan) -> None:
    for signal in range(plan.signals):
        _track(row, signal, plan)[TRACK.offset] = math.nan


@inner_kernel
def take_service(row: Floats, age: float, plan: Plan, constants: Floats) -> None:
    """Step the level by the usual amount, and let the next reading show the true step."""
    if math.isnan(age):
        return
    for signal in range(plan.signals):
        _track(row, signal, plan)[TRACK.level] = math.nan
    if plan.features_at < plan.stage_at:
        row[plan.features_at + RUNNING.unlike] = 1.0
    # An open bin and a smoothed level would mix readings from both sides of the step.
    copy(constants[plan.stage_at :], row[plan.stage_at : plan.baseline_at])
    copy(constants[plan.smoothing_at :], row[plan.smoothing_at : plan.family_at])
    state, own = row[plan.family_at : plan.gate_at], constants[plan.family_constants_at :]
    age = max(age, row[HEADER.fed_age], 0.0)
    call_step(plan.service, state, own, age, plan.service_steps[: plan.outputs])
    put(row, at.STEP_UNSEEN, True)


@hot_kernel
def latch_failure(row: Floats, plan: Plan, constants: Floats) -> None:
    """After a reading. A latched failure stands, but readings that belie it draw a warning."""
    failed = has(row, at.FAILED)
    if not plan.crossed or has(row, at.JUST_CLEARED | at.STEP_UNSEEN):
        return
    if failed and not has(row, at.LATCHED):
        return
    state, own = row[plan.family_at : plan.gate_at], constants[plan.family_constants_at :]
    crossed = call_step(plan.crossed, state, own, row[HEADER.fed_age], plan.scratch[:0]) > 0.0
    in_a_row = count_in(row, at.IN_A_ROW) + 1 if crossed != failed else 0
    if failed and in_a_row == _SOUND_AGAIN:
        plan.sound_again, plan.sound_slot = plan.sound_again + 1, plan.slot
    elif not failed and in_a_row >= plan.confirm_failure:
        put(row, at.FAILED | at.LATCHED, True)
        row[HEADER.failed_age], row[HEADER.verdict_at] = row[HEADER.fed_age], row[HEADER.clock]
        in_a_row = 0
    put_count(row, at.IN_A_ROW, in_a_row)


@inner_kernel
def _refutes_the_start(row: Floats, held: int, age: float, newest: Floats, plan: Plan) -> bool:
    """Whether the readings since show that a spike got in before the gate could tell."""
    if not may_start_afresh(row) or row[HEADER.recalibrated_at] > -math.inf:
        return False
    first, refuted = _held(row, 0, plan), False
    outnumbered = held == plan.hold_capacity and row[HEADER.readings] <= 2 * held + 1
    for signal in range(plan.signals):
        value = newest[signal]
        if outnumbered:
            surprise = _surprise(row, signal, first[0], first[1 + signal], plan)
            refuted |= _AGREEMENT * abs(value - first[1 + signal]) < abs(surprise)
        elif not held and plan.least_variances[signal] == 0.0 and not math.isnan(value):
            step = abs(value - _track(row, signal, plan)[TRACK.level])
            # A coarse instrument often stands still, which says nothing of its scale.
            step = abs(value) if step == 0.0 else step
            is_calm = (_CALM_STEPS * step) ** 2 < row[plan.gate_at + 1 + signal]
            refuted |= is_calm and first[1 + signal] == _CALM
            first[1 + signal] = _CALM if is_calm and not refuted else math.nan
    return refuted


@inner_kernel
def _feed(row: Floats, age: float, accepted: Floats, plan: Plan, constants: Floats) -> None:
    plan.outcome |= at.TOOK_READING
    if plan.hold_capacity:
        _learn_scales(row, age, accepted, plan)
    for signal in range(plan.signals):
        if not math.isnan(accepted[signal]):
            follow(_track(row, signal, plan), age, accepted[signal], plan.weights[signal])
    if plan.features_at < plan.stage_at:
        take_features(row[plan.features_at :], plan.spans[:], age, accepted)
    values = plan.scratch[: plan.inputs]
    copy(accepted, values)
    if plan.reduce:
        own = constants[plan.stage_constants_at : plan.family_constants_at]
        age = call_step(plan.reduce, row[plan.stage_at : plan.family_at], own, age, values)
    present = False
    for index in range(plan.outputs):
        values[index] *= plan.signs[index]
        present |= not math.isnan(values[index])
    if present and age > row[HEADER.fed_age]:
        row[HEADER.fed_age] = age
        state, own = row[plan.family_at : plan.gate_at], constants[plan.family_constants_at :]
        if has(row, at.STEP_UNSEEN) and not math.isnan(values[0]):
            put(row, at.STEP_UNSEEN, False)
            call_step(plan.service, state, own, math.nan, values[: plan.outputs])
        plan.error = call_step(plan.update, state, own, age, values[: plan.outputs])
        put(row, at.JUST_CLEARED, False)
        latch_failure(row, plan, constants)


@inner_kernel
def _settle(
    row: Floats, age: float, newest: Floats, up_to_age: float, plan: Plan, constants: Floats
) -> None:
    """Pass on the held readings, without the values that the newest reading refutes."""
    for index in range(_count_held(row, plan)):
        place = _held(row, index, plan)
        held_age, values = place[0], place[1:]
        place[0] = math.nan
        if held_age > up_to_age:
            plan.outlier += 1
            continue
        refuted = False
        for signal in range(plan.signals):
            surprise = _surprise(row, signal, held_age, values[signal], plan)
            track = _track(row, signal, plan)
            if surprise and _refutes(track, age, newest[signal], surprise):
                values[signal], refuted = math.nan, True
            elif surprise and index == 0:
                # One step moves the level. Only a second one shows a new slope or more noise.
                track[TRACK.level] += surprise
        plan.outlier += refuted
        plan.accepted += not refuted
        _feed(row, held_age, values, plan, constants)


@inner_kernel
def _still_in_doubt(row: Floats, age: float, newest: Floats, plan: Plan) -> bool:
    """Whether the newest reading repeats the first held one's surprise, or says nothing of it."""
    first = _held(row, 0, plan)
    for signal in range(plan.signals):
        surprise, value = _surprise(row, signal, first[0], first[1 + signal], plan), newest[signal]
        stands = surprise != 0.0 and not _refutes(_track(row, signal, plan), age, value, surprise)
        if stands and (math.isnan(value) or _surprise(row, signal, age, value, plan) != 0.0):
            return True
    return False


@inner_kernel
def _refutes(track: Floats, age: float, value: float, surprise: float) -> bool:
    """Whether a later value lies nearer the old track than the surprise. A missing one does not."""
    return (value - expected(track, age)) / surprise < 0.5


@hot_kernel
def _any_suspect(row: Floats, age: float, values: Floats, plan: Plan) -> bool:
    suspect = False
    for signal in range(plan.signals):
        suspect |= _surprise(row, signal, age, values[signal], plan) != 0.0
    return suspect


@inner_kernel
def _surprise(row: Floats, signal: int, age: float, value: float, plan: Plan) -> float:
    """How far a value lies from its track, or 0 if the gate lets it pass."""
    track, least = _track(row, signal, plan), plan.least_variances[signal]
    if least == 0.0 and row[HEADER.readings] < _WARM_UP:
        return 0.0
    gap = age - track[TRACK.age]
    variance = max(row[plan.gate_at + 1 + signal], least) * _stretch(row, gap, plan)
    # Any rate from standing still to twice the slope is plausible, however quiet the signal.
    leeway = abs(track[TRACK.slope] * gap) + _ROUNDING * abs(track[TRACK.level])
    surprise = value - expected(track, age)
    return surprise if abs(surprise) > plan.gate_limit * math.sqrt(variance) + leeway else 0.0


@inner_kernel
def _learn_scales(row: Floats, age: float, values: Floats, plan: Plan) -> None:
    weight = max(_FORGETTING, 1.0 / max(row[HEADER.readings] - 2.0, 1.0))
    shortest_gap = math.inf
    for signal in range(plan.signals):
        track, place = _track(row, signal, plan), plan.gate_at + 1 + signal
        surprise, gap = values[signal] - expected(track, age), age - track[TRACK.age]
        if not math.isnan(surprise):
            shortest_gap = min(shortest_gap, gap)
            if track[TRACK.span] > 0.0:
                row[place] += weight * (surprise**2 / _stretch(row, gap, plan) - row[place])
    if shortest_gap < math.inf:
        row[plan.gate_at] += weight * (shortest_gap - row[plan.gate_at])


@hot_kernel
def _stretch(row: Floats, gap: float, plan: Plan) -> float:
    """How much more a signal may wander over this gap than over the usual one."""
    usual = float(row[plan.gate_at])
    return gap / usual if gap > usual > 0.0 else 1.0


@hot_kernel
def _count_held(row: Floats, plan: Plan) -> int:
    count = 0
    while count < plan.hold_capacity and not math.isnan(_held(row, count, plan)[0]):
        count += 1
    return count


@inlined
def _held(row: Floats, index: int, plan: Plan) -> Floats:
    start = plan.held_at + index * (1 + plan.inputs)
    return row[start : start + 1 + plan.inputs]


@inlined
def _track(row: Floats, signal: int, plan: Plan) -> Floats:
    start = plan.tracks_at + signal * TRACK.end
    return row[start : start + TRACK.end]
