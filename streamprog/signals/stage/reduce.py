"""The stage's second step, from signals to channels: fusion, bins, baseline and smoothing."""

import math

import numpy as np

from streamprog.arrays import Floats
from streamprog.compiled import inner_kernel, lean_kernel
from streamprog.signals.stage.layout import ARRAY_AT, BIN, COUNT, OPTION, RMS, STATE_AT, WEIGHTED

_USUAL_LEVEL_WEIGHT = 0.1
_MAX_SWEEPS = 50


@lean_kernel
def reduce(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """Fuse, bin, subtract the baseline and smooth. Returns the result's age, or NaN for none."""
    if constants[OPTION.fuse] and not _fuse(state, constants, values):
        return math.nan
    if constants[OPTION.bin]:
        age = _bin(state, constants, age, values)
        if math.isnan(age):
            return age
    channels = values[: int(constants[COUNT.channels])]
    if constants[OPTION.baseline]:
        _subtract_baseline(state[int(constants[STATE_AT.baseline]) :], constants, age, channels)
    if constants[OPTION.smoothing] < 1.0:
        _smooth(state[int(constants[STATE_AT.smoothing]) :], constants[OPTION.smoothing], channels)
    return age


@inner_kernel
def _bin(state: Floats, constants: Floats, age: float, values: Floats) -> float:
    """Add a reading to its bin. If that closes the bin before, give that bin's means and age."""
    inputs = int(constants[COUNT.channels] + constants[COUNT.covariates])
    number = np.floor(age / constants[OPTION.bin])
    closes = number != state[BIN.number] and state[BIN.readings] > 0.0
    closed_age = state[BIN.age] if closes else math.nan
    for column in range(inputs):
        total, count = BIN.end + column, BIN.end + inputs + column
        value = values[column]
        if closes:
            values[column] = state[total] / state[count]
            state[total] = state[count] = 0.0
        if not math.isnan(value):
            state[total] += value
            state[count] += 1.0
    if closes:
        state[BIN.readings] = state[BIN.age] = 0.0
    state[BIN.number] = number
    state[BIN.readings] += 1.0
    state[BIN.age] += (age - state[BIN.age]) / state[BIN.readings]
    return float(closed_age)


@inner_kernel
def _fuse(state: Floats, constants: Floats, values: Floats) -> bool:
    """Replace the signals by the channels. False if no signal of any use is present."""
    signals, channels = int(constants[COUNT.signals]), int(constants[COUNT.channels])
    covariates = int(constants[COUNT.covariates])
    own = state[int(constants[STATE_AT.fusion]) :]
    usual, scratch = own[:signals], own[signals : 2 * signals]
    centre = constants[int(constants[ARRAY_AT.centre]) :]
    precision = constants[int(constants[ARRAY_AT.precision]) :]
    if not _fill_in(usual, scratch, centre, precision, values):
        return False
    if constants[OPTION.fuse] == WEIGHTED:
        regime = values[signals + covariates] if constants[COUNT.regimes] else 0.0
        skipped = int(regime) * channels * signals if 0.0 < regime < constants[COUNT.regimes] else 0
        weights = constants[int(constants[ARRAY_AT.weights]) + skipped :]
        for channel in range(channels):
            total = 0.0
            for signal in range(signals):
                total += weights[channel * signals + signal] * (values[signal] - centre[signal])
            scratch[channel] = total
    else:
        of_squares, logged = constants[OPTION.fuse] == RMS, constants[OPTION.log] > 0.0
        scratch[0] = _plain_mean(values[:signals], of_squares, logged)
    for channel in range(channels):
        values[channel] = scratch[channel]
    for covariate in range(covariates):
        values[channels + covariate] = values[signals + covariate]
    return True


@inner_kernel
def _fill_in(
    usual: Floats, scratch: Floats, centre: Floats, precision: Floats, values: Floats
) -> bool:
    """Infer missing signals: each departs from this unit's usual level as the others suggest.

    `usual` follows the unit's recent readings, less the fleet's centre. Dropping a signal instead
    would move the channels by that signal's share of the wear.
    """
    signals = len(usual)
    present = missing = 0
    for signal in range(signals):
        if math.isnan(values[signal]):
            missing += 1
        elif precision[signal * signals + signal] > 0.0:
            present += 1
    if not present:
        return False
    if missing:
        _infer(usual, scratch, centre, precision, values)
    for signal in range(signals):
        usual[signal] += _USUAL_LEVEL_WEIGHT * (values[signal] - centre[signal] - usual[signal])
    return True


@inner_kernel
def _infer(
    usual: Floats, departures: Floats, centre: Floats, precision: Floats, values: Floats
) -> None:
    """The conditional mean of the missing departures, by Gauss-Seidel sweeps."""
    signals = len(usual)
    for signal in range(signals):
        departure = values[signal] - centre[signal] - usual[signal]
        departures[signal] = 0.0 if math.isnan(departure) else departure
    for _ in range(_MAX_SWEEPS):
        change = 0.0
        for signal in range(signals):
            row = signal * signals
            if math.isnan(values[signal]) and precision[row + signal] > 0.0:
                pull = 0.0
                for other in range(signals):
                    pull += precision[row + other] * departures[other]
                departures[signal] -= pull / precision[row + signal]
                change += pull * pull / precision[row + signal]
        if change < 1e-6:
            break
    for signal in range(signals):
        if math.isnan(values[signal]):
            values[signal] = centre[signal] + usual[signal] + departures[signal]


@inner_kernel
def _plain_mean(signals: Floats, of_squares: bool, logged: bool) -> float:
    """The mean of the signals as transformed, or the root mean square of them as they were read."""
    total = 0.0
    for signal in signals:
        if not of_squares:
            total += signal
        else:
            total += math.exp(2.0 * signal) if logged else signal * signal
    mean = total / len(signals)
    if not of_squares:
        return mean
    return 0.5 * math.log(mean) if logged else math.sqrt(mean)


@inner_kernel
def _subtract_baseline(state: Floats, constants: Floats, age: float, channels: Floats) -> None:
    population = constants[int(constants[ARRAY_AT.population]) :]
    for channel in range(len(channels)):
        count = len(channels) + channel
        if math.isnan(channels[channel]):
            continue
        if state[count] == 0.0 and age > constants[OPTION.new_until]:
            state[count] = constants[OPTION.baseline]
        if state[count] < constants[OPTION.baseline]:
            state[count] += 1.0
            usual, reach = population[channel], population[count]
            sound = min(max(channels[channel], usual - reach), usual + reach)
            state[channel] += (sound - state[channel]) / state[count]
        channels[channel] -= state[channel]


@inner_kernel
def _smooth(state: Floats, weight: float, channels: Floats) -> None:
    for channel in range(len(channels)):
        if not math.isnan(channels[channel]):
            if not math.isnan(state[channel]):
                channels[channel] = state[channel] + weight * (channels[channel] - state[channel])
            state[channel] = channels[channel]
