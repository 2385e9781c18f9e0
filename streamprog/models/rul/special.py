"""The normal and Student distributions, for kernels: SciPy's functions cannot be cached in one."""

import math

from streamprog.compiled import inner_kernel, lean_kernel

NORMAL_PEAK = 1.0 / math.sqrt(2.0 * math.pi)
LOG_TWO_PI = math.log(2.0 * math.pi)


@lean_kernel
def normal_cdf(score: float) -> float:
    return 0.5 * math.erfc(-score * math.sqrt(0.5))


@lean_kernel
def normal_pdf(score: float) -> float:
    return NORMAL_PEAK * math.exp(-0.5 * score * score)


@lean_kernel
def student_peak(degrees: float) -> float:
    """The density at 0. Here and below, infinite degrees of freedom give the normal."""
    if degrees > 1e6:
        return NORMAL_PEAK * (1.0 - 0.25 / degrees)
    ratio = math.exp(math.lgamma(0.5 * (degrees + 1.0)) - math.lgamma(0.5 * degrees))
    return ratio / math.sqrt(math.pi * degrees)


@lean_kernel
def student_log_shape(score: float, degrees: float) -> float:
    """The log density, less its value at 0."""
    if degrees == math.inf:
        return -0.5 * score * score
    return -0.5 * (degrees + 1.0) * math.log1p(score * score / degrees)


@lean_kernel
def student_cdf(score: float, degrees: float) -> float:
    if degrees >= 20.0:
        return normal_cdf(normal_score(score, degrees))
    share = degrees / (degrees + score * score)
    if share == 0.0:
        return 1.0 if score > 0.0 else 0.0
    front = student_peak(degrees) * math.exp(student_log_shape(score, degrees)) * score
    if share > (degrees + 2.0) / (degrees + 5.0):
        return 0.5 + front * _beta_fraction(0.5, 0.5 * degrees, 1.0 - share)
    tail = front * _beta_fraction(0.5 * degrees, 0.5, share) / degrees
    return 1.0 - tail if score > 0.0 else -tail


@lean_kernel
def normal_score(score: float, degrees: float) -> float:
    """The normal score as probable as a Student score (Hill 1970). Rough under 5 degrees."""
    if degrees == math.inf:
        return score
    reduced = max(degrees - 0.5, 0.5 * degrees)
    scale = 48.0 * reduced * reduced
    square = min(reduced * math.log1p(score * score / degrees), 1e6)
    cubic = ((0.4 * square + 3.3) * square + 24.0) * square + 85.5
    correction = (square + 3.0 - cubic / (0.8 * square * square + 100.0 + scale)) / scale
    return math.copysign((1.0 + correction) * math.sqrt(square), score)


@inner_kernel
def _beta_fraction(first: float, second: float, share: float) -> float:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22)."""
    upper, lower = 1.0, 1.0 / (1.0 - (first + second) * share / (first + 1.0))
    value = lower
    for step in range(1, 100):
        base = first + 2.0 * step
        even = step * (second - step) * share / ((base - 1.0) * base)
        odd = -(first + step) * (first + second + step) * share / (base * (base + 1.0))
        for term in (even, odd):
            upper, lower = 1.0 + term / upper, 1.0 / (1.0 + term * lower)
            value *= upper * lower
        if abs(upper * lower - 1.0) < 1e-11:
            break
    return value
