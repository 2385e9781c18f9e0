"""Fitting lives by maximum likelihood, with censoring, late entry and unknown ages."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincc, gammaln, log_ndtr, ndtr

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.families.lifetime.family import AgeOnly
from streamprog.models.family import FitOptions, Fitted
from streamprog.models.inference import fit_checks as checks
from streamprog.models.inference.estimation import Axis, Parameters, Search
from streamprog.models.rul.special import LOG_TWO_PI
from streamprog.readings.history import History

_FEWEST_FAILURES, _FEW_FAILURES = 2, 10


def fit(kind: type[AgeOnly], histories: Sequence[History], options: FitOptions) -> Fitted:
    """Both distributions are tried, unless `distribution` is fixed, and the likelier is kept."""
    checks.check_options(kind, options, ("distribution", "scale", "shape"))
    lives = WatchedLives(histories)
    failures = int(lives.failed.sum())
    if failures < _FEWEST_FAILURES - ("shape" in options.fixed):
        raise InputError(
            f"lifetime learns from failures, and the data have {failures} after the age of 0. Mark "
            "them with `failed` events or --run-to-failure. With only one, fix the shape."
        )
    scale = float((lives.ends - lives.entries).sum() / failures) or float(lives.ends.max())
    axes = [Axis.log("scale", scale, 1e-3 * scale, 1e4 * scale), Axis.log("shape", 1.5, 0.1, 200.0)]
    maxima = []
    for distribution in ("weibull", "lognormal"):
        held = {"distribution": distribution, **options.fixed}
        kind({"scale": scale, "shape": 1.0} | held, options.context)
        maxima.append(Search(lambda p: lives.log_likelihood(p).sum(), axes, held).maximise())
    best = max(maxima, key=lambda one: one.log_likelihood)
    warnings = [f"{name} stopped at its limit. Add lives, or fix it." for name in best.at_bounds]
    if failures < _FEW_FAILURES:
        warnings.append(f"{failures} failures say little about the spread of lives. Add more.")
    errors = {} if options.quick else best.search.standard_errors(best)
    rivals = {one.parameters["distribution"]: one.log_likelihood for one in maxima}
    found = (best.converged, best.log_likelihood, best.search.free_parameters, errors, warnings)
    return Fitted(best.parameters, *found, {"log_likelihoods": rivals})


def refit(family: AgeOnly, states: Floats) -> Fitted:
    raise InputError("lifetime learns from how lives ended, which states omit. Use a full refit.")


class WatchedLives:
    """The ages between which each life was watched, and whether it then failed."""

    def __init__(self, histories: Sequence[History]) -> None:
        self.known = np.array([life.age_known for life in histories], np.bool_)
        spans = [(life.ages[0], life.failed_at or life.ages[-1]) for life in histories]
        self.entries, self.ends = np.maximum(np.reshape(spans, (-1, 2)), 0.0).T
        self.failed = np.array([life.failed_at is not None for life in histories], np.bool_)
        self.failed &= self.ends > 0.0
        # A life with one row, as in a table of lives, counts from new.
        self.entries[self.entries >= (1.0 - 1e-6) * self.ends] = 0.0

    def log_likelihood(self, parameters: Parameters) -> Floats:
        """Each life's. One of unknown age was met at a random moment of a long run of lives."""
        shape, scale = parameters["shape"], parameters["scale"]
        with np.errstate(all="ignore"):
            entered, score = shape * np.log(np.array([self.entries, self.ends]) / scale)
            if parameters["distribution"] == "weibull":
                start, survival = -np.exp(entered), -np.exp(score)
                density, log_mean = score + survival, gammaln(1.0 + 1.0 / shape)
                left = gammaincc(1.0 / shape, -survival)
            else:
                start, survival = log_ndtr(-entered), log_ndtr(-score)
                density, log_mean = -0.5 * (score**2 + LOG_TWO_PI), 0.5 / shape**2
                left = ndtr(1.0 / shape - score) - np.exp(score / shape + survival - log_mean)
            aged = np.where(self.failed, density + np.log(shape / self.ends), survival) - start
            met = np.where(self.failed, survival - log_mean - np.log(scale), np.log(left))
        return np.asarray(np.where(self.known, aged, met))
