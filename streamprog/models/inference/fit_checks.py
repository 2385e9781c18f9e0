"""What every fit checks before it starts, and the warnings that fits share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.family import Family, FitOptions
from streamprog.models.inference.estimation import Maximum
from streamprog.models.inference.packed import Packed
from streamprog.readings.frame import MAX_MAGNITUDE
from streamprog.readings.history import History
from streamprog.validation import nearest

FEW_UNITS = 10
"""With fewer units, a fit puts a floor under the spread of their drifts."""
PRIOR_UNITS = 4.0
"""A refit counts the current model as this many units, so that a few units cannot move it far."""
EXACT_READINGS = (
    "The readings lie exactly on their curves, so intervals will be very narrow. "
    "If they were smoothed or interpolated, fit the raw ones."
)
NOTHING_TO_REFIT = "No unit has shown any wear yet, so the parameters are unchanged."


def check_options(
    family: type[Family],
    options: FitOptions,
    parameters: Iterable[str],
    choices: Iterable[str] = (),
) -> None:
    """Refuse a time scale, a fixed parameter or an option that the family does not have."""
    for kind, given, known in (
        ("time scale", [options.time_scale], family.time_scales),
        ("parameter to fix called", options.fixed, sorted(parameters)),
        ("option", options.options, list(choices)),
    ):
        for name in given:
            if name not in known:
                advice = nearest(name, known) or "Leave it out."
                raise InputError(f'{family.name} has no {kind} "{name}". {advice}')


def usable_histories(
    family: type[Family], histories: Sequence[History], options: FitOptions
) -> list[History]:
    """The histories that have a reading, without their empty rows; refuses too little to fit."""
    if not histories:
        raise InputError("there are no readings to fit. Check the signal's name and any filter.")
    channels = histories[0].values.shape[1] - family.covariates
    if not family.multichannel and channels != 1:
        raise InputError(
            f"{family.name} follows one signal, but was given {channels}. "
            "Choose one, or use gig-drift or unit-curve."
        )
    kept = []
    for history in histories:
        present = ~np.isnan(history.values).all(axis=1)
        if not present.all():
            history = replace(history, ages=history.ages[present], values=history.values[present])
        if len(history.ages):
            kept.append(history)
    for channel in range(channels):
        _check_channel(kept, options, channel, signal_name(channel, channels))
    return kept


def signal_name(channel: int, channels: int) -> str:
    return "the signal" if channels == 1 else f"signal {channel + 1}"


def least_spread(units: int, drift: float, error: float) -> float:
    """The floor under the standard deviation of drift between units, when there are few.

    `error` is the standard error of one unit's drift. A spread of 0, which a few units often
    give, would stop every later unit from learning its own drift.
    """
    if units >= FEW_UNITS:
        return 0.0
    return float(max(0.3 * abs(drift) / units, error * (2.0 / units) ** 0.25))


def spread_warning(units: int) -> str:
    cause = "One unit cannot" if units == 1 else f"These {units} units are too few or too alike to"
    return f"{cause} show how much drifts differ, so a cautious spread is assumed. Add more units."


def trend_warnings(score: float, name: str = "the signal") -> list[str]:
    """`score` is the mean drift over its standard error."""
    if score < -2.0:
        return [
            f"On average {name} moves away from its threshold, so most units will never fail. "
            "Check its direction."
        ]
    if score < 2.0:
        return [
            f"There is no clear trend in {name}, so many RULs will be long and very uncertain. "
            "Choose a signal that moves with wear, or add longer histories."
        ]
    return []


def noise_warnings(packed: Packed) -> list[str]:
    """For a family that takes readings as exact. Noise makes successive changes anticorrelate."""
    changes = np.diff(packed.values, axis=0, append=np.nan)
    changes[packed.edges[1:] - 1] = np.nan
    for channel, own in enumerate(changes.T):
        paired = ~np.isnan(own[1:] + own[:-1])
        before, after = own[:-1][paired], own[1:][paired]
        if len(before) < 30 or min(before.std(), after.std()) <= 1e-9 * np.abs(before).max():
            continue
        if np.corrcoef(before, after)[0, 1] < -max(0.25, 3.0 / math.sqrt(len(before))):
            return [
                f"Readings of {signal_name(channel, len(changes.T))} are noisy, and this family "
                "takes them as exact, so its intervals will be too wide. Try adaptive-drift."
            ]
    return []


def search_warnings(best: Maximum, steps: Floats) -> list[str]:
    """`steps` counts each unit's steps from one reading to the next."""
    warnings = []
    if not best.converged:
        warnings.append("The fit did not converge. Fix a parameter, or try another family.")
    if steps.max() < 3:
        warnings.append(
            "No unit has more than two or three readings, so differences between units can hardly "
            "be told from noise within them. Add longer histories."
        )
    return warnings


def _check_channel(histories: list[History], options: FitOptions, channel: int, name: str) -> None:
    start, steps, varies = options.context.start, 0, False
    for history in histories:
        present = ~np.isnan(history.values[:, channel])
        levels = history.values[present, channel]
        if not len(levels):
            continue
        low, high = levels.min(), levels.max()
        if max(-low, high) > MAX_MAGNITUDE:
            raise InputError(
                f"{name} reaches {max(-low, high):.3g} in unit {history.unit}, which is too large "
                "to be a reading. Remove that row."
            )
        from_start = start is not None and history.age_known and history.ages[-1] > start[0]
        steps += len(levels) - 1 + from_start
        # A flat line is no wear, even if it does not lie at the known start.
        moved = start is not None and from_start and len(levels) == 1 and low != start[1]
        varies |= low < high or moved
    if steps < 3:
        raise InputError(
            f"too few readings of {name}: a fit needs 3 steps from one reading of a unit to its "
            f"next, and there are {steps}. Add readings or units."
        )
    if not varies:
        raise InputError(f"{name} is constant in every unit, so it shows no wear. Choose another.")
