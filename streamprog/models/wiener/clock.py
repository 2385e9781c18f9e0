"""Time scales: a unit's expected rise is its drift times the advance of one of these clocks."""

import math
from typing import NamedTuple

from streamprog.arrays import Floats
from streamprog.compiled import inner_kernel, lean_kernel

TIME_SCALES = ("linear", "exp", "power")
LINEAR, EXP, POWER = 0.0, 1.0, 2.0

# Clocks stop growing here, so that an odometer mistaken for an age overflows nothing.
_MAX_EXPONENT = 130.0
_MAX_BASE = 1e110


class Clock(NamedTuple):
    """A time scale evaluated at one age: t, exp(theta * t) - 1 or t ** theta."""

    kind: float
    theta: float
    age: float
    base: float
    """exp(theta * age) or age ** theta."""


@lean_kernel
def clock_at(kind: float, theta: float, age: float) -> Clock:
    if kind == LINEAR:
        return Clock(kind, 1.0, age, 1.0)
    age = max(age, 0.0)
    if kind == EXP:
        return Clock(kind, theta, age, math.exp(min(theta * age, _MAX_EXPONENT)))
    return Clock(kind, theta, age, min(math.pow(age, theta), _MAX_BASE))


@lean_kernel
def ahead(clock: Clock, step: float) -> tuple[float, float]:
    """How far the clock advances over `step`, and its rate at the end."""
    if clock.kind == LINEAR:
        return step, 1.0
    if clock.kind == EXP:
        gain = clock.base * math.expm1(min(clock.theta * step, _MAX_EXPONENT))
        return gain, clock.theta * (clock.base + gain)
    if step < clock.age:
        gain = clock.base * math.expm1(clock.theta * math.log1p(step / clock.age))
    else:
        gain = min(math.pow(clock.age + step, clock.theta), 1e10 * _MAX_BASE) - clock.base
    return gain, clock.theta * (clock.base + gain) / (clock.age + step)


@lean_kernel
def time_to_gain(clock: Clock, gain: float) -> float:
    """The step over which the clock advances by `gain`."""
    if clock.kind == LINEAR:
        return gain
    if clock.kind == EXP:
        return math.log1p(gain / clock.base) / clock.theta
    if clock.base == 0.0:
        return math.pow(gain, 1.0 / clock.theta)
    return clock.age * math.expm1(math.log1p(gain / clock.base) / clock.theta)


@lean_kernel
def fill_gains(clock: Clock, steps: Floats, gains: Floats) -> None:
    for index, step in enumerate(steps):
        gains[index] = ahead(clock, step)[0]


@lean_kernel
def age_error(theta: float, assumed: float, life: float, seen: float, horizon: float) -> float:
    """The mean squared relative error of a power clock's gain ahead, at an `assumed` hidden age.

    The drift learnt over the `seen` time corrects a wrong rate, but not a wrong curvature. The
    true hidden age is uniform from 0 to `life`.
    """
    expected, square = _gain_ratio(theta, assumed, seen, horizon), 0.0
    for index in range(6):
        # The curvature changes fastest at young ages, so the nodes are densest there.
        root = (index + 0.5) / 6.0
        error = math.log(_gain_ratio(theta, root * root * life, seen, horizon) / expected)
        square += root / 3.0 * error * error
    return min(square, 1.0) if square > 0.0 else 0.0


@inner_kernel
def _gain_ratio(theta: float, hidden: float, seen: float, horizon: float) -> float:
    past = ahead(clock_at(POWER, theta, hidden), seen)[0]
    return ahead(clock_at(POWER, theta, hidden + seen), horizon)[0] / past


@lean_kernel
def rate_moments(kind: float, theta: float, life: float) -> tuple[float, float]:
    """The mean and variance of the clock's rate at an age drawn evenly from 0 to `life`."""
    mean = square = 0.0
    for index in range(32):
        rate = ahead(clock_at(kind, theta, (index + 0.5) / 32.0 * life), 0.0)[1]
        mean += rate / 32.0
        square += rate * rate / 32.0
    return mean, max(square - mean * mean, 0.0)
