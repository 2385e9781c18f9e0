"""Choosing the channels, the modes and the curves' form by how well they predict held-out lives."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.unit_curve.fleet_fit import SHAPES, Form, Sample, thinned
from streamprog.models.families.unit_curve.population import Population
from streamprog.models.families.unit_curve.state import states_of
from streamprog.models.family import Family
from streamprog.models.rul.rul import summarise
from streamprog.readings.history import History

_FOLDS = 5
_MOST_LIVES = 400
_MODES = (1, 2, 3, 4, 6, 8)
_FAILURES_A_MODE = 4
_SHARES_OF_LIFE = np.linspace(0.3, 0.95, 6)
_PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_ITERATIONS = 15
_FAILURES_FOR_THE_FORM = 30
_MARGIN = 0.003
"""The share by which a change must lower the cost; a channel is dropped if it is worth less."""
_MISCOVERAGE = 0.5


class Candidate(NamedTuple):
    channels: int
    modes: int
    form: Form


class CandidateScore(NamedTuple):
    """How a candidate did on held-out units."""

    loss: float
    coverage: float

    @property
    def cost(self) -> float:
        """The loss is nearly flat in the intervals' width, so their coverage breaks the tie."""
        return self.loss * (1 + _MISCOVERAGE * abs(self.coverage - 0.9))


def default_modes(lives: Sequence[History], channels: int) -> int:
    """A number of modes for when there is no time to cross-validate. It errs on the many side,
    since spare modes cost little accuracy and a missing one costs a lot."""
    failures = sum(life.failed_at is not None for life in lives)
    return 1 if channels == 1 else int(np.clip(np.sqrt(failures / 4), 1, _MODES[-1]))


def cross_validate(
    lives: Sequence[History],
    start: Candidate,
    held: Collection[str],
    family_of: Callable[[Population], Family],
    learn_threshold: bool,
) -> tuple[Candidate, dict[Candidate, CandidateScore]]:
    """The candidate to use and all that were tried, varying whatever is not `held`.

    Modes are tried first, on all channels, because too few channels can hide a mode. Then the
    weakest channels are dropped, and the shape and the wander moved, while that helps.
    """
    lives = thinned(lives, _MOST_LIVES)
    failures = sum(life.failed_at is not None for life in lives)
    trials: dict[Candidate, CandidateScore] = {}
    if failures < 2 * _FAILURES_A_MODE:
        return start, trials
    held_out = lru_cache(maxsize=1)(partial(_HeldOut, lives))

    def cost(candidate: Candidate) -> float:
        if candidate not in trials:
            cut = held_out(candidate.channels, candidate.form)
            trials[candidate] = cut.trial(candidate.modes, family_of, learn_threshold)
        return trials[candidate].cost

    def walk(
        best: Candidate, path: Iterable[Candidate], margin: float, patience: int = 1
    ) -> Candidate:
        misses = 0
        for candidate in path:
            better = margin * cost(best) > cost(candidate)
            best, misses = (candidate, 0) if better else (best, misses + 1)
            if misses == patience:
                break
        return best

    best = start
    if "modes" not in held:
        counts = [modes for modes in _MODES if modes * _FAILURES_A_MODE <= failures]
        first, *more = (best._replace(modes=modes) for modes in counts)
        best = walk(first, more, 1 - _MARGIN, patience=3)
    if "channels" not in held:
        fewer = [best._replace(channels=count) for count in range(best.channels - 1, 0, -1)]
        best = walk(best, fewer, 1 + _MARGIN, patience=2)
    # With few failures, the likelihood of all readings chooses the form better than they can.
    for name in ("wander", "shape", "wander") if failures >= _FAILURES_FOR_THE_FORM else ():
        origin = best
        for path in () if name in held else _forms_around(origin.form, name):
            if best == origin:
                others = (origin._replace(form=form) for form in path)
                best = walk(best, others, 1 - _MARGIN, patience=2 if name == "wander" else 1)
    return best, trials


def _forms_around(form: Form, name: str) -> list[list[Form]]:
    """The forms that lead away from this one, in either direction."""
    if name == "shape":
        steeper = [shape for shape in SHAPES if shape > form.shape]
        flatter = [shape for shape in reversed(SHAPES) if shape < form.shape]
        return [[form._replace(shape=shape) for shape in path] for path in (steeper, flatter)]
    factors = ((0.5, 0.25, 0.1, 0.03, 0.0), (2.0, 4.0)) if form.wander else ()
    return [[form._replace(wander=form.wander * factor) for factor in path] for path in factors]


class _HeldOut:
    """Failed lives cut short at several ages, each predicted by a fit that has not seen it."""

    def __init__(self, lives: Sequence[History], channels: int, form: Form) -> None:
        self._sample = Sample.of(lives, channels, form)
        self._folds = np.arange(len(lives)) % _FOLDS
        failed = np.flatnonzero(~np.isnan(self._sample.failed_at)).tolist()
        lengths, cut = self._sample.failed_at[failed], [lives[number] for number in failed]
        stops = [
            np.searchsorted(life.ages, _SHARES_OF_LIFE * length, side="right").clip(1)
            for life, length in zip(cut, lengths, strict=True)
        ]
        ages = np.concatenate([life.ages[s - 1] for life, s in zip(cut, stops, strict=True)])
        self._states = states_of(self._sample.start.grid, cut, stops)
        self._state_folds = np.repeat(self._folds[failed], len(_SHARES_OF_LIFE))
        self._truths = np.maximum(np.repeat(lengths, len(_SHARES_OF_LIFE)) - ages, 0.0)
        self._life = float(np.median(lengths))

    def trial(
        self, modes: int, family_of: Callable[[Population], Family], learn_threshold: bool
    ) -> CandidateScore:
        """The loss is the mean pinball loss of the RUL's quantiles, on a log scale."""
        quantiles = np.empty((len(self._states), len(_PROBABILITIES)))
        for fold in range(_FOLDS):
            others = self._sample.where(self._folds != fold)
            fitted = others.fit(modes, learn_threshold, _ITERATIONS)
            rows = self._state_folds == fold
            family = family_of(fitted.population)
            quantiles[rows] = summarise(family, self._states[rows], _PROBABILITIES, []).quantiles
        errors = self._logged(self._truths)[:, None] - self._logged(quantiles)
        covered = (errors[:, 0] >= 0) & (errors[:, -1] <= 0)
        loss = np.mean(errors * (_PROBABILITIES - (errors < 0)))
        return CandidateScore(float(loss), float(covered.mean()))

    def _logged(self, ruls: Floats) -> Floats:
        """Errors count relative to the RUL, but not without limit as that nears 0 or infinity."""
        return np.log(np.minimum(ruls / self._life, 10.0) + 0.1)
