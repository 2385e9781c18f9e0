"""Smoothing: the true path behind noisy readings, estimated from all of a life's readings."""

from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from streamprog.engine.histories import histories
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.fitting.fit import read_for
from streamprog.formats.config.spec import make_spec
from streamprog.models.families.noisy_normal_gamma.family import NoisyNormalGamma
from streamprog.readings.history import History

_BAND = NormalDist().inv_cdf(0.95)


def smooth(data: Any, model: Model, **table: Any) -> pl.DataFrame:
    """Each unit's true level at each accepted reading, given all the readings of that life.

    `data` and the reader's options in `table` are as for `streamprog.fit`. The columns are `unit`,
    `life`, `age`, `reading`, and `level` between `level_p05` and `level_p95`, in the user's units.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> data = {"unit": ["a"] * 3, "time": [0, 20, 40], "wear": [0.0, 2.0, 4.0]}
    >>> streamprog.smooth(data, model)["level"].round().abs().to_list()
    [0.0, 2.0, 4.0]
    """
    family, document = model.family.unwrapped(model.initial_states[0])[0], model.document
    if not isinstance(family, NoisyNormalGamma):
        raise InputError(
            f"smoothing needs a {NoisyNormalGamma.name} model with no onset. "
            f'Fit one with family="{NoisyNormalGamma.name}".'
        )
    columns = {"signals": model.inputs, "running_when": document.running_when}
    readings = read_for(make_spec(None, forest=False, **columns, **table), data).readings
    lives = histories(readings, model.preprocessor)
    if not lives:
        raise InputError(f"the data have no usable reading of {', '.join(model.signals)}.")
    if any(life.services for life in lives):
        raise InputError("smoothing would blur the steps at services. Smooth each stretch alone.")
    return pl.concat(_path(life, model, family) for life in lives)


def _path(life: History, model: Model, family: NoisyNormalGamma) -> pl.DataFrame:
    mean, deviation = family.smooth(life)
    levels = life.values[:, 0], mean, mean - _BAND * deviation, mean + _BAND * deviation
    channels = np.zeros(len(mean), np.int64)
    reading, level, *ends = (model.preprocessor.to_user(each, channels) for each in levels)
    low, high = np.sort(ends, axis=0)
    return pl.DataFrame(
        {"unit": life.unit, "life": life.life, "age": life.ages, "reading": reading}
        | {"level": level, "level_p05": low, "level_p95": high}
    )
