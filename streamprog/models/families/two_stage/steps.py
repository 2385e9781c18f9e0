"""The compiled steps of `TwoStage`, and the layout of its constants.

A state is the detector's, with an `OnsetRate` the age at the first reading, space for one reading,
 the inner family's state and, if the second stage
is thinned, the inner state as of the last reading kept. While a unit is healthy, each reading
starts the inner state afresh, so the second stage is under way by the time that it is confirmed.
"""

import math

import numpy as np
from scipy.special import ndtr

from streamprog.arrays import Floats, fields
from streamprog.compiled import address_of, call_step, copy, inlined, lean_kernel
from streamprog.models.family import Family, Kernels
from streamprog.models.rul.rul import Rul
from streamprog.models.rul.table import ALREADY_WIDE, KNOT, TABLE, knot
from streamprog.signals.onset.age import hazard_and_rate, hazard_at, hazard_curves, wait_for
from streamprog.signals.onset.detector import (
    KEEP,
    RESTART,
    STATE,
    STOPPED,
    level_of,
    packed,
    take_step,
    watch,
)
from streamprog.signals.onset.onset import OnsetDocument, OnsetRate

CONST = fields(*Kernels._fields, "channels", "reading_at", "inner_at", "thinned", "rare")
PART = fields("rules", "inner", "blank", "known_age", "unknown_age", "durations")
"""After `CONST` come the bounds of these arrays, and then the arrays."""
_QUANTILE = fields("probability", "hazard", "duration", "rate")
HORIZON = fields("log", "horizon", "exposed", "share")
"""An onset in the first `exposed` of the horizon, on average, ends in a failure within it. `share`
of the second stages are shorter than the horizon."""
NOT_YET_SEEN = -1.0

_SHARES = ndtr(np.linspace(-5.5, 5.5, 67))
"""Where a healthy unit's table has its knots, as shares of the probability of ever failing."""


def pack(inner: Family, onset: OnsetDocument, inner_at: int) -> Floats:
    """The constants of the steps. They hold addresses, so they are good in this process only."""
    second_stage, rare = (
        Rul(inner, inner.initial_state("new unit")),
        isinstance(onset.age, OnsetRate),
    )
    parts = [
        packed(onset, inner.channels),
        inner.constants,
        inner.initial_state("known age"),
        *hazard_curves(onset.age),
        (_horizons(second_stage, onset) if rare else _durations(second_stage, onset.sudden)),
    ]
    reading_at = inner_at - inner.channels - inner.covariates
    head = [*map(address_of, inner.kernels), inner.channels, reading_at, inner_at]
    bounds = np.cumsum([CONST.end + len(parts) + 1, *map(len, parts)])
    return np.concatenate([head, [onset.step is not None, rare], bounds, *parts])


def _durations(second_stage: Rul, sudden: float) -> Floats:
    """Quantiles of the second stage's duration, with their derivatives by the probability."""
    probabilities = (sudden + (1.0 - sudden) * second_stage.p_ever_fails) * _SHARES
    durations = second_stage.quantile(np.maximum(probabilities - sudden, 0.0) / (1.0 - sudden))
    densities = (1.0 - sudden) * second_stage.pdf(durations)
    rates = np.divide(1.0, densities, out=np.zeros_like(densities), where=densities > 1e-300)
    return np.ravel([probabilities, -np.log1p(-probabilities), durations, rates], "F")


def _horizons(second_stage: Rul, onset: OnsetDocument) -> Floats:
    """Where the table of a healthy unit has its knots when onsets are rare."""
    assert isinstance(onset.age, OnsetRate)
    rate, longest = onset.age, 25.0 / min(onset.age.average, onset.age.constant)
    longest = max(min(longest, rate.scale * 25.0 ** (1.0 / rate.shape)), 25.0 / rate.average)
    typical = min(second_stage.quantile(0.5 * second_stage.p_ever_fails), 1e-3 * longest)
    typical = max(typical, 1e-9 * longest)
    late = np.arange(math.log(4.0 * typical), math.log(longest), 0.4 / max(rate.shape, 1.0))
    horizons = np.exp(np.r_[math.log(typical) + np.arange(-3.0, 1.3, 0.25), late])
    # A unit that looks healthy may be as far into a second stage as it takes to confirm one.
    staged, delay = 1.0 - onset.sudden, onset.delay or 0.0
    lived = second_stage.capped_mean(horizons + delay) - second_stage.capped_mean(delay)
    exposed = np.maximum(horizons - staged * lived, 1e-9 * horizons)
    shares = onset.sudden + staged * second_stage.cdf(horizons + delay)
    return np.ravel([np.log(horizons), horizons, np.maximum.accumulate(exposed), shares], "F")


@inlined
def part(constants: Floats, which: int) -> Floats:
    bounds = CONST.end + which
    return constants[int(constants[bounds]) : int(constants[bounds + 1])]


@inlined
def inner_state(state: Floats, constants: Floats) -> Floats:
    start = int(constants[CONST.inner_at])
    return state[start : start + len(part(constants, PART.blank))]


@lean_kernel
def _update(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    entry_age = int(constants[CONST.reading_at]) - 1
    if constants[CONST.rare] != 0.0 and state[entry_age] == NOT_YET_SEEN:
        state[entry_age] = age
    verdict = watch(state, part(constants, PART.rules), age, values)
    if verdict == STOPPED:
        return math.nan
    inner, thinned = inner_state(state, constants), constants[CONST.thinned] != 0.0
    remembered = state[len(state) - len(inner) :]
    if verdict == RESTART:
        copy(part(constants, PART.blank), inner)
    elif thinned:
        copy(remembered, inner)
    reading = state[int(constants[CONST.reading_at]) : int(constants[CONST.inner_at])]
    for index, value in enumerate(values[: len(reading)]):
        steadied = thinned and index < constants[CONST.channels] and not math.isnan(value)
        reading[index] = level_of(state, index) if steadied else value
    step, clock = int(constants[CONST.update]), age - state[STATE.origin]
    error = call_step(step, inner, part(constants, PART.inner), clock, reading)
    for index in range(len(reading)):
        reading[index] = 0.0
    if thinned and verdict in (RESTART, KEEP):
        copy(inner, remembered)
    return error if state[STATE.active] != 0.0 else math.nan


@lean_kernel
def _service(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    if not math.isnan(age):
        take_step(state, part(constants, PART.rules), values)
    step, inner = int(constants[CONST.service]), inner_state(state, constants)
    own, clock = part(constants, PART.inner), age - state[STATE.origin]
    if constants[CONST.thinned] != 0.0:
        call_step(step, state[len(state) - len(inner) :], own, clock, values)
    return call_step(step, inner, own, clock, values)


@lean_kernel
def crossed(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    step, inner = int(constants[CONST.crossed]), inner_state(state, constants)
    return call_step(step, inner, part(constants, PART.inner), age - state[STATE.origin], values)


@lean_kernel
def _tabulate(state: Floats, constants: Floats, resolution: float, table: Floats) -> float:
    if state[STATE.active] != 0.0 or crossed(state, constants, state[STATE.age], table[:0]) != 0.0:
        step, inner = int(constants[CONST.tabulate]), inner_state(state, constants)
        return call_step(step, inner, part(constants, PART.inner), resolution, table)
    curve = part(constants, PART.known_age if state[STATE.age_known] else PART.unknown_age)
    if constants[CONST.rare] == 0.0:
        _tabulate_healthy(curve, part(constants, PART.durations), state[STATE.age], table)
        return 0.0
    _tabulate_rare(curve, part(constants, PART.durations), state[STATE.age], table)
    # Widening is measured on degrading units. Here it would multiply the fleet's small risk.
    return ALREADY_WIDE


@lean_kernel
def _tabulate_rare(curve: Floats, horizons: Floats, age: float, table: Floats) -> None:
    """The wait for onset plus an independent second stage, exact while the risk is small."""
    before, count, cdf = hazard_and_rate(curve, age)[0] if age > 0.0 else 0.0, 0, 1e-300
    for start in range(0, len(horizons), HORIZON.end):
        node, at = horizons[start:], knot(count)
        hazard, rate = hazard_and_rate(curve, max(age, 0.0) + node[HORIZON.exposed])
        cdf = max(-math.expm1(min(before - hazard, 0.0)), cdf)
        table[at], table[at + KNOT.cdf] = node[HORIZON.log], cdf
        table[at + KNOT.slope] = (1.0 - cdf) * rate * node[HORIZON.share] * node[HORIZON.horizon]
        count += 1
        if cdf > 1.0 - 1e-10:
            break
    table[TABLE.count] = count


@lean_kernel
def _tabulate_healthy(curve: Floats, durations: Floats, age: float, table: Floats) -> None:
    """Add the wait for onset and the second stage's duration, quantile by quantile.

    What brings an onset early, such as a heavy load, also shortens what follows. A few failures
    cannot say by how much, and perfect rank correlation gives the widest sum of the two.
    """
    hazard, count = hazard_at(curve, age), 0
    for start in range(0, len(durations), _QUANTILE.end):
        node = durations[start:]
        wait, wait_rate = wait_for(curve, age, hazard, node[_QUANTILE.hazard])
        horizon = min(max(wait + node[_QUANTILE.duration], 1e-250), 1e250)
        at = knot(count)
        table[at] = math.log(horizon)
        if count == 0 or table[at] > table[knot(count - 1)]:
            rate = wait_rate / (1.0 - node[_QUANTILE.probability]) + node[_QUANTILE.rate]
            table[at + KNOT.cdf] = node[_QUANTILE.probability]
            table[at + KNOT.slope] = horizon / max(rate, 1e-250)
            count += 1
    table[TABLE.count] = count
    table[knot(count - 1) + KNOT.cdf] = durations[len(durations) - _QUANTILE.end] / _SHARES[-1]


KERNELS = Kernels(_update, crossed, _tabulate, _service)
