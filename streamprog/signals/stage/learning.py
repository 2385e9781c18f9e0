"""Learning a stage from raw histories, one part after another in the order in which they run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from streamprog.errors import InputError
from streamprog.readings.history import History
from streamprog.signals.peers import learn_peer_rules
from streamprog.signals.stage.fusion import learn_fusion
from streamprog.signals.stage.regimes import at_reference, learn_regimes
from streamprog.signals.stage.schema import PopulationBaseline, StageSpec
from streamprog.signals.stage.stage import Stage

_NEW_SHARE_OF_LIFE = 0.1
_SOUND_DEVIATIONS = 3.0


def learn_stage(
    spec: StageSpec | None,
    histories: Sequence[History],
    signals: tuple[str, ...],
    covariates: int = 0,
    readings: pl.DataFrame | None = None,
) -> dict[str, Any] | None:
    """The model file's `stage`, or None if `spec` asks for nothing.

    The histories' columns are the signals, the covariates and `spec.settings`, in that order.
    Peers need the `readings` that the histories came from.
    """
    if spec is None or spec == StageSpec():
        return None
    if both := set(spec.settings) & set(signals):
        raise InputError(f'"{min(both)}" is both a signal and a setting. List it as only one.')
    document: dict[str, Any] = {"transform": spec.transform}

    def so_far() -> list[History]:
        stage = Stage(document, signals, covariates)
        staged = [life for life in map(stage.apply, histories) if len(life.ages)]
        if not staged:
            raise InputError(
                "no reading is left after the stage. Check that logged signals are positive, "
                "that the settings are filled in, and that lives are longer than a bin."
            )
        return staged

    regimes = None
    if spec.settings:
        # At the commonest condition, the errors of a mere shift cancel. At another they do not.
        stated = spec.reference is not None
        regimes = learn_regimes(so_far(), len(signals), spec.settings, proportional=stated)
    if regimes and spec.reference:
        regimes = at_reference(regimes, np.array([spec.reference[name] for name in spec.settings]))
        document["reference"] = spec.reference
    if regimes:
        document |= {"settings": list(spec.settings), "regimes": regimes.model_dump()}
    if spec.peers and readings is not None:
        normalised = np.vstack([life.values[:, : len(signals)] for life in so_far()])
        document |= {"peers": spec.peers, "peer_rules": learn_peer_rules(readings, normalised)}
    if spec.fuse:
        fusion = learn_fusion(so_far(), len(signals), covariates, regimes, spec)
        document |= {"fuse": spec.fuse, "fusion": fusion.model_dump()}
    if spec.bin:
        document["bin"] = spec.bin
    if spec.baseline:
        channels = len(Stage(document, signals, covariates).channel_names)
        population = _population_baseline(so_far(), spec, channels)
        document |= {
            "baseline": spec.baseline,
            "population_baseline": population.model_dump(exclude_none=True),
        }
    if spec.smoothing > 1:
        document["smoothing"] = spec.smoothing
    return document


def _population_baseline(
    histories: Sequence[History], spec: StageSpec, channels: int
) -> PopulationBaseline:
    """The median baseline of the units that were seen new, or else of the youngest."""
    dated = [life for life in histories if life.age_known] or histories
    youngest = min(life.ages[0] for life in dated)
    new_until = youngest + _NEW_SHARE_OF_LIFE * np.median([np.ptp(life.ages) for life in dated])
    new = (
        histories
        if spec.baseline_at_any_age
        else [life for life in dated if life.ages[0] <= new_until]
    )
    levels, reach = [], []
    for channel in range(channels):
        columns = (life.values[:, channel] for life in new)
        firsts = [column[~np.isnan(column)][: spec.baseline] for column in columns]
        means = [first.mean() for first in firsts if len(first)]
        levels.append(float(np.median(means)) if means else 0.0)
        every = np.concatenate([[levels[-1]], *firsts])
        reach.append(_SOUND_DEVIATIONS * 1.4826 * float(np.median(np.abs(every - levels[-1]))))
    limited = reach if spec.baseline_at_any_age else None
    return PopulationBaseline(levels=levels, new_until=float(new_until), reach=limited)
