"""Warnings about data that will give a model, though perhaps not the one that was meant."""

from collections.abc import Iterator

import numpy as np

from streamprog.engine.service_summary import reference_in_words
from streamprog.fitting.failures import count_failures
from streamprog.fitting.paths import ChannelPath, paths_of, sampled
from streamprog.fitting.rare_onsets import is_mostly_healthy
from streamprog.fitting.training import Training
from streamprog.models.registry import LIFETIME
from streamprog.readings.history import History

_FEW_FAILURES = 5
_FAR_SHORT = 0.1
_FAR_FROM_LIMIT = 0.2
"""A share of the way from a new unit's level to its threshold."""


def data_warnings(training: Training) -> list[str]:
    found = [*_about_failures(training), *_about_ages(training), *_about_peers(training)]
    channels = 1 if training.preprocessor.stage.has_own_units else len(training.names)
    unserviced = training.unserviced(sampled(training.recorded))
    for channel, name in enumerate(training.names[:channels]):
        paths = [path for path in training.paths(channel) if len(path.ages) > 1]
        if paths:
            found += _about_drops(
                [p for p in paths_of(unserviced, channel) if len(p.ages) > 1], name
            )
        if paths and training.spec.threshold:
            found += _about_threshold(training, paths, channel)
    return [*found, *_about_reference(training)]


def _about_failures(training: Training) -> Iterator[str]:
    failures = count_failures(training.histories)
    learns_it = not training.spec.threshold and training.spec.family != LIFETIME
    if learns_it and failures < _FEW_FAILURES:
        yield (
            f"the threshold is learnt from only {failures} failure(s), so it is given a wide "
            "spread. If you know the limit, give --threshold."
        )


def _about_ages(training: Training) -> Iterator[str]:
    dated = [life for life in sampled(training.histories) if life.age_known and life.life == 1]
    late = sum(life.ages[0] > 10 * np.ptp(life.ages) > 0 for life in dated)
    if late > len(dated) / 2:
        yield (
            f"{late} lives are first read at an age over ten times the span of their readings. If "
            "the time is an odometer and not an age, add `installed` events, or pass --origin "
            "first-reading or --origin unknown."
        )


def _about_peers(training: Training) -> Iterator[str]:
    """Peers that wear together hide each other's wear, and then none seems ever to fail."""
    spec = training.spec
    if not (spec.stage and spec.stage.peers) or is_mostly_healthy(training.histories):
        return
    alone = spec.model_copy(update={"stage": spec.stage.model_copy(update={"peers": None})})
    rises = [
        np.mean([path.rise for path in one.paths(0)])
        for one in (training, Training(training.readings, alone))
    ]
    if rises[0] < 0.5 * rises[1]:
        yield (
            f'the units of one "{spec.stage.peers}" wear together, so comparing them takes out '
            f"{min(1 - rises[0] / rises[1], 1):.0%} of the wear, and every RUL will be too long. "
            "Drop --peers, which is for fleets in which most units stay healthy."
        )


def _about_drops(paths: list[ChannelPath], name: str) -> Iterator[str]:
    """A level that falls back to where it began, and stays, looks like an unrecorded repair."""
    dropped = 0
    for path in paths:
        steps = np.diff(path.levels)
        at = int(steps.argmin()) + 1
        if 3 <= at <= len(steps) - 2:
            before, after = (np.median(path.levels[s : s + 3]) - path.first for s in (at - 3, at))
            jitter = np.quantile(np.abs(steps), 0.8)
            dropped += bool(before > max(8 * jitter, 0.5 * np.ptp(path.levels), 4 * after))
    if dropped:
        yield (
            f'in {dropped} of {len(paths)} lives, "{name}" falls back to its starting level at a '
            "stroke. If those were repairs, mark them with `replaced` or `serviced` events."
        )


def _about_threshold(training: Training, paths: list[ChannelPath], channel: int) -> Iterator[str]:
    name, limit = training.names[channel], training.threshold.levels[channel]
    given = training.preprocessor.to_user(training.threshold.levels)[channel]
    shown = f'the threshold of "{name}", {given:g},'
    beyond = sum(path.levels[0] >= limit for path in paths)
    share = max(path.rise / (limit - path.first) for path in paths) if not beyond else 1.0
    if beyond:
        yield f"{beyond} of {len(paths)} lives begin at or beyond {shown} and count as failed."
    elif 0 < share < _FAR_SHORT:
        yield (
            f"no life has come more than {share:.1%} of the way to {shown} so every RUL is a long "
            "extrapolation. Check that the threshold is in the signal's units."
        )


def _about_reference(training: Training) -> Iterator[str]:
    """A limit that was stated for one operating condition, and is being applied at another."""
    stage = training.preprocessor.stage
    failed = [life for life in training.recorded if life.failed_at is not None]
    if not (training.spec.threshold and stage.document.regimes and failed):
        return
    limits, starts = np.array(training.threshold.levels), np.array(training.typical_level)
    ends = np.array([[_last_level(life, k) for k in range(len(limits))] for life in failed])
    beyond = (ends - limits)[~np.isnan(ends).any(axis=1)] / (np.abs(limits - starts) + 1e-300)
    if not len(beyond):
        return
    # A unit fails by the channel that is furthest on.
    channel = int(np.bincount(beyond.argmax(axis=1)).argmax())
    if abs(np.median(beyond.max(axis=1))) > _FAR_FROM_LIMIT:
        seen = training.preprocessor.to_user(np.nanmedian(ends, axis=0))[channel]
        given = training.preprocessor.to_user(limits)[channel]
        yield (
            f'the {len(failed)} failure(s) came with "{training.names[channel]}" near {seen:.4g}, '
            f"far from the threshold of {given:g}. Levels are at "
            f"{reference_in_words(stage.document)}. If the limit is stated for other settings, "
            "give those with --reference; or drop --threshold to have it learnt."
        )


def _last_level(life: History, channel: int) -> float:
    levels = ChannelPath.of(life, channel).levels
    count = min(max(len(levels) // 20, 1), 9)
    return float(np.median(levels[-count:])) if levels.size else np.nan
