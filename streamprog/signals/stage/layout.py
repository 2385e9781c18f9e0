"""Where the stage's steps find things in their constants and in a unit's state."""

import numpy as np

from streamprog.arrays import Floats
from streamprog.signals.stage.schema import StageDocument

# The constants open with these numbers; those ending in _AT say where an array starts.
(
    SIGNALS,
    COVARIATES,
    SETTINGS,
    CHANNELS,
    LOG,
    REGIMES,
    RESPONDS,
    BIN,
    FUSE,
    BASELINE,
    NEW_UNTIL,
    SMOOTHING_WEIGHT,
    REGIMES_AT,
    REFERENCE_AT,
    RESPONSE_AT,
    CENTRE_AT,
    PRECISION_AT,
    WEIGHTS_AT,
    POPULATION_AT,
    FUSION_STATE_AT,
    BASELINE_STATE_AT,
    SMOOTHING_STATE_AT,
    STATE_SIZE,
    _HEADER,
) = range(24)

_UNFUSED, WEIGHTED, _MEAN, RMS = range(4)
_FUSE_CODES = {
    None: _UNFUSED,
    "channels": WEIGHTED,
    "index": WEIGHTED,
    "mean": _MEAN,
    "rms": RMS,
}
BIN_NUMBER, BIN_AGE, BIN_READINGS, BIN_SUMS = range(4)


def pack(document: StageDocument, signals: int, covariates: int) -> Floats:
    """The constants of both steps."""
    regimes, fusion, population = document.regimes, document.fusion, document.population_baseline
    channels = document.channel_count(signals)
    header = np.zeros(_HEADER)
    header[[SIGNALS, COVARIATES, CHANNELS]] = signals, covariates, channels
    header[SETTINGS] = len(document.settings)
    header[LOG] = document.transform == "log"
    header[BIN] = document.bin or 0.0
    header[FUSE] = _FUSE_CODES[document.fuse]
    header[BASELINE] = document.baseline
    header[SMOOTHING_WEIGHT] = 2.0 / (document.smoothing + 1.0)
    header[FUSION_STATE_AT : STATE_SIZE + 1] = np.cumsum(
        [
            BIN_SUMS + 2 * (channels + covariates) if document.bin else 0,
            2 * signals if fusion else 0,
            2 * channels if population else 0,
            channels if document.smoothing > 1 else 0,
        ]
    )
    arrays: dict[int, Floats] = {}
    if regimes:
        header[[REGIMES, RESPONDS]] = len(regimes.low), regimes.response is not None
        arrays[REGIMES_AT] = np.hstack([regimes.low, regimes.high, regimes.means, regimes.gains])
        arrays[REFERENCE_AT] = np.array(regimes.reference)
        arrays[RESPONSE_AT] = np.array(regimes.response or [])
    if fusion:
        arrays[CENTRE_AT] = np.array(fusion.centre)
        arrays[PRECISION_AT] = np.array(fusion.precision)
        arrays[WEIGHTS_AT] = np.array(fusion.weights or [])
    if population:
        header[NEW_UNTIL] = population.new_until
        arrays[POPULATION_AT] = np.array(population.levels)
    header[list(arrays)] = np.cumsum([_HEADER, *(array.size for array in arrays.values())])[:-1]
    return np.concatenate([header, *(array.ravel() for array in arrays.values())])


def initial_state(constants: Floats, age_known: bool) -> Floats:
    state = np.zeros(int(constants[STATE_SIZE]))
    state[int(constants[SMOOTHING_STATE_AT]) :] = np.nan
    if constants[BASELINE]:
        start, channels = int(constants[BASELINE_STATE_AT]), int(constants[CHANNELS])
        state[start : start + channels] = constants[int(constants[POPULATION_AT]) :][:channels]
        state[start + channels : start + 2 * channels] = 0.0 if age_known else constants[BASELINE]
    return state
