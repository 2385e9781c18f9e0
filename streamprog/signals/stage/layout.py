"""Where the stage's steps find things in their constants and in a unit's state."""

import numpy as np

from streamprog.arrays import Floats, fields
from streamprog.signals.stage.schema import StageDocument

# The constants: these four groups of numbers, and then the arrays.
COUNT = fields("signals", "covariates", "settings", "channels", "regimes")
OPTION = fields("log", "responds", "bin", "fuse", "baseline", "new_until", "smoothing", after=COUNT)
ARRAY_AT = fields(
    "regimes", "reference", "response", "centre", "precision", "weights", "population", after=OPTION
)
STATE_AT = fields("fusion", "baseline", "smoothing", "size", after=ARRAY_AT)

_UNFUSED, WEIGHTED, _MEAN, RMS = range(4)
_FUSE_CODES = {None: _UNFUSED, "channels": WEIGHTED, "index": WEIGHTED, "mean": _MEAN, "rms": RMS}
BIN = fields("number", "age", "readings")
"""The head of a state that bins. Each column's sum follows, and then each column's count."""


def pack(document: StageDocument, signals: int, covariates: int) -> Floats:
    """The constants of both steps."""
    regimes, fusion, population = document.regimes, document.fusion, document.population_baseline
    channels = document.channel_count(signals)
    header = np.zeros(STATE_AT.end)
    header[[COUNT.signals, COUNT.covariates, COUNT.channels]] = signals, covariates, channels
    header[COUNT.settings] = len(document.settings)
    header[OPTION.log] = document.transform == "log"
    header[OPTION.bin] = document.bin or 0.0
    header[OPTION.fuse] = _FUSE_CODES[document.fuse]
    header[OPTION.baseline] = document.baseline
    header[OPTION.smoothing] = 2.0 / (document.smoothing + 1.0)
    header[STATE_AT.fusion : STATE_AT.size + 1] = np.cumsum(
        [
            BIN.end + 2 * (channels + covariates) if document.bin else 0,
            2 * signals if fusion else 0,
            2 * channels if population else 0,
            channels if document.smoothing > 1 else 0,
        ]
    )
    arrays: dict[int, Floats] = {}
    if regimes:
        header[[COUNT.regimes, OPTION.responds]] = len(regimes.low), regimes.response is not None
        boxes = [regimes.low, regimes.high]
        arrays[ARRAY_AT.regimes] = np.hstack([*boxes, regimes.means, regimes.gains])
        arrays[ARRAY_AT.reference] = np.r_[
            regimes.reference, regimes.proportions or [0.0] * signals
        ]
        arrays[ARRAY_AT.response] = np.array(regimes.response or [])
    if fusion:
        arrays[ARRAY_AT.centre] = np.array(fusion.centre)
        arrays[ARRAY_AT.precision] = np.array(fusion.precision)
        arrays[ARRAY_AT.weights] = np.array(fusion.weights or [])
    if population:
        header[OPTION.new_until] = np.inf if population.reach else population.new_until
        reach = population.reach or [np.inf] * channels
        arrays[ARRAY_AT.population] = np.array([population.levels, reach])
    header[list(arrays)] = np.cumsum([len(header), *map(np.size, arrays.values())])[:-1]
    return np.concatenate([header, *(array.ravel() for array in arrays.values())])
