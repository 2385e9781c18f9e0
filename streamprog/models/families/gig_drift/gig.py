"""The generalised inverse Gaussian: a drift's prior and posterior, stable at any order.

Its density is proportional to v ** (order - 1) * exp(-(rate * v + inverse_rate / v) / 2). SciPy's
Bessel function overflows after a few hundred readings, so the normaliser is worked out here.
"""

import math
from typing import NamedTuple

from streamprog.compiled import hot_kernel, lean_kernel
from streamprog.models.rul.special import LOG_TWO_PI


class Gig(NamedTuple):
    order: float
    rate: float
    inverse_rate: float
    root: float
    """sqrt(rate * inverse_rate), the Bessel function's argument."""
    curvature: float
    """Of the log drift's log density at its mode: about 1 / variance."""
    mode: float
    """The drift at that mode."""


class Increments(NamedTuple):
    """The sufficient statistics of a run of readings."""

    steps: float
    span: float
    rise: float
    scatter: float
    """The sum of (change - average slope * step) ** 2 / step."""
    log_steps: float


@lean_kernel
def gig_of(order: float, rate: float, inverse_rate: float) -> Gig:
    product = rate * inverse_rate
    curvature = math.sqrt(order * order + product)
    mode = inverse_rate / (curvature - order) if order < 0.0 else (curvature + order) / rate
    return Gig(order, rate, inverse_rate, math.sqrt(product), curvature, mode)


@hot_kernel
def one_step(step: float, change: float) -> Increments:
    return Increments(1.0, step, change, 0.0, math.log(step))


@hot_kernel
def joined(first: Increments, second: Increments) -> Increments:
    if first.steps == 0.0:
        return second
    span = first.span + second.span
    # Running form: subtracting raw sums of squares loses every digit on long histories.
    mismatch = second.rise - first.rise / first.span * second.span
    scatter = mismatch * mismatch / second.span * (first.span / span)
    return Increments(
        first.steps + second.steps,
        span,
        first.rise + second.rise,
        first.scatter + second.scatter + scatter,
        first.log_steps + second.log_steps,
    )


@hot_kernel
def updated(prior: Gig, run: Increments, dispersion: float) -> Gig:
    """The posterior after `run`. `dispersion` is kappa squared: variance per unit of rise."""
    if run.steps == 0.0:
        return prior
    squares = run.scatter + run.rise * run.rise / run.span
    return gig_of(
        prior.order - 0.5 * run.steps,
        prior.rate + run.span / dispersion,
        prior.inverse_rate + squares / dispersion,
    )


@lean_kernel
def log_evidence(prior: Gig, prior_normaliser: float, run: Increments, dispersion: float) -> float:
    """The log density of `run`, given the prior's `scaled_log_normaliser`."""
    if run.steps == 0.0:
        return 0.0
    after = updated(prior, run, dispersion)
    reach = prior.root + run.rise / dispersion
    exponent = reach - after.root
    if reach > 0.0:
        # The same, without taking one enormous number from another.
        mismatch = (prior.rate * run.rise - prior.root * run.span) ** 2 / (prior.rate * run.span)
        exponent = -(mismatch + after.rate * run.scatter) / dispersion / (reach + after.root)
    volume = run.steps * (LOG_TWO_PI + math.log(dispersion)) + run.log_steps
    return scaled_log_normaliser(after) - prior_normaliser + exponent - 0.5 * volume


@lean_kernel
def scaled_log_normaliser(gig: Gig) -> float:
    """The log of the density's integral, plus `gig.root`."""
    peak = gig.order * (math.log(gig.mode) - gig.order / (gig.curvature + gig.root))
    return peak + math.log(mass(gig))


@lean_kernel
def moment(gig: Gig, power: float) -> float:
    """E[drift ** power]."""
    tilted = gig_of(gig.order + power, gig.rate, gig.inverse_rate)
    return math.exp(scaled_log_normaliser(tilted) - scaled_log_normaliser(gig))


@lean_kernel
def log_weight(gig: Gig, offset: float) -> float:
    """The log density of `offset = log(drift / mode)`, less its value at 0."""
    growth = math.expm1(offset)
    shrinkage = growth / (1.0 + growth) if offset > -1.0 else -math.expm1(-offset)
    rising, falling = gig.rate * gig.mode, gig.inverse_rate / gig.mode
    return gig.order * offset - 0.5 * (rising * growth - falling * shrinkage)


@lean_kernel
def support(gig: Gig, depth: float) -> tuple[float, float]:
    """Offsets beyond which `log_weight` is under `-depth`."""
    high = min(math.sqrt(2.0 * depth / gig.curvature), 2.0)
    low = -high
    while log_weight(gig, low) > -depth:
        low *= 1.2
    while log_weight(gig, high) > -depth:
        high *= 1.2
    return low, high


@lean_kernel
def mass(gig: Gig) -> float:
    """The integral of exp(`log_weight`)."""
    if gig.curvature > 25.0:
        # Debye's expansion of the Bessel function (DLMF 10.41.4), good to 3e-8 from here on.
        small, share = 1.0 / gig.curvature, (gig.order / gig.curvature) ** 2
        first = (3.0 - 5.0 * share) / 24.0
        second = (81.0 - share * (462.0 - 385.0 * share)) / 1152.0
        third = (30375.0 - share * (369603.0 - share * (765765.0 - 425425.0 * share))) / 414720.0
        inner = 349922430.0 - share * (446185740.0 - 185910725.0 * share)
        fourth = (4465125.0 - share * (94121676.0 - share * inner)) / 39813120.0
        series = 1.0 - small * (first - small * (second - small * (third - small * fourth)))
        return math.sqrt(2.0 * math.pi * small) * series
    step, summed = min(0.75 / math.sqrt(gig.curvature), 0.4), 1.0
    for direction in (-step, step):
        for node in range(1, 1000):
            weight = math.exp(log_weight(gig, node * direction))
            if not weight > 1e-12:
                break
            summed += weight
    return step * summed
