"""The stage's first step, which keeps no state: the transform and the operating regime."""

import math

from streamprog.arrays import Floats
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.signals.stage.layout import ARRAY_AT, COUNT, OPTION


@lean_kernel
def normalise(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """Transform the signals and map them onto the reference regime. 1.0 for an unseen regime.

    The regime's number takes the place of the first setting, for `reduce` to read.
    """
    signals = int(constants[COUNT.signals])
    if constants[OPTION.log]:
        for signal in range(signals):
            values[signal] = math.log(values[signal]) if values[signal] > 0.0 else math.nan
    if not constants[COUNT.regimes]:
        return 0.0
    first_setting = signals + int(constants[COUNT.covariates])
    settings = values[first_setting : first_setting + int(constants[COUNT.settings])]
    width = 2 * (len(settings) + signals)
    first_regime, nearest, least, matches = int(constants[ARRAY_AT.regimes]), 0, math.inf, 0
    for number in range(int(constants[COUNT.regimes])):
        distance = _distance(constants[first_regime + number * width :], settings)
        if distance <= 1.0:
            matches += 1
            if distance < least:
                nearest, least = number, distance
    incomplete = False
    for setting in settings:
        incomplete |= math.isnan(setting)
    if matches == 0 or (incomplete and (matches > 1 or constants[OPTION.responds] > 0.0)):
        # Wear cannot be separated from the regime in such a reading, so none of it is used.
        for signal in range(signals):
            values[signal] = math.nan
        return 1.0 if matches == 0 else 0.0
    _standardise(constants, constants[first_regime + nearest * width :], settings, values)
    settings[0] = nearest
    return 0.0


@inner_kernel
def _place(regime: Floats, settings: Floats, which: int) -> float:
    """Where a setting lies in a regime's box, from -1 to 1."""
    low, high = regime[which], regime[len(settings) + which]
    return float((2.0 * settings[which] - low - high) / (high - low))


@inner_kernel
def _distance(regime: Floats, settings: Floats) -> float:
    farthest = 0.0
    for which in range(len(settings)):
        distance = abs(_place(regime, settings, which))
        if distance > farthest:
            farthest = distance
    return farthest


@inner_kernel
def _standardise(constants: Floats, regime: Floats, settings: Floats, values: Floats) -> None:
    signals, count = int(constants[COUNT.signals]), len(settings)
    term = int(constants[ARRAY_AT.response])
    for signal in range(signals):
        expected = regime[2 * count + signal]
        if constants[OPTION.responds]:
            for first in range(count):
                expected += constants[term] * _place(regime, settings, first)
                term += 1
            for first in range(count):
                for second in range(first, count):
                    product = _place(regime, settings, first) * _place(regime, settings, second)
                    expected += constants[term] * product
                    term += 1
        gain = regime[2 * count + signals + signal]
        reference = constants[int(constants[ARRAY_AT.reference]) + signal]
        proportion = constants[int(constants[ARRAY_AT.reference]) + signals + signal]
        gain /= max(1.0 + proportion * (expected - reference), 0.1)
        values[signal] = reference + gain * (values[signal] - expected)
