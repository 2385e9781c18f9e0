import numpy as np
import polars as pl
import pytest

from streamprog import Fleet
from streamprog.fitting.refit.watch_drift import DriftWatch
from streamprog.fitting.refit.watch_scores import Scores
from tests.support.wearing import wear_model


def detections(errors, life):
    """Of a stream in which each unit gives `life` errors and is followed by the next."""
    watch = DriftWatch()
    watch.update(pl.DataFrame({"unit": (np.arange(len(errors)) // life).astype(str)}), errors)
    return watch.detections


@pytest.fixture
def errors():
    return np.random.default_rng(0).normal(size=200_000)


def test_noise_and_wild_single_readings_are_not_drift(errors):
    errors[150_000::5000], errors[::7] = 1e9, np.nan
    assert detections(errors, life=100) == 0


def test_a_million_new_units_are_not_drift_until_they_change():
    errors = np.random.default_rng(0).normal(size=1_000_000)
    assert detections(errors, life=1) == 0
    errors[-1000:] += 0.5
    assert detections(errors, life=1) > 0


@pytest.mark.parametrize(("shift", "scale"), [(0.3, 1.0), (-0.3, 1.0), (0.0, 1.5), (0.0, 0.6)])
def test_a_change_of_mean_or_spread_is_flagged(errors, shift, scale):
    errors[-5000:] = shift + scale * errors[-5000:]
    assert detections(errors, life=100) > 0


def test_a_stale_prior_shows_even_when_lives_are_long(errors):
    lives = errors.reshape(100, 2000)
    lives[70:, :8] += 3.0 / np.arange(1, 9)
    assert detections(errors, life=2000) > 0


def test_predictions_are_scored_against_the_failure():
    fleet, scores = Fleet(wear_model()), Scores()
    said = []
    for age in range(1, 5):
        fleet.update(["early", "sound"], [age * 10.0] * 2, {"wear": [age * 2.0] * 2})
        scores.update(fleet.estimates(details=True))
        said.append((age * 10.0, float(fleet["early"].rul().quantile(0.5))))
    assert np.isnan(scores.coverage)
    fleet.event("sound", 50.0, "failed")
    # The work order comes late, so the last prediction was made after the failure.
    late = pl.DataFrame({"unit": "early", "time": [31.0, 32.0], "event": ["failed", "replaced"]})
    lives = fleet.apply(late).lives
    for _ in range(2):
        scores.update(fleet.estimates(details=True), lives)
    sound = np.mean([abs(median - (50 - age)) / 50 for age, median in said])
    early = np.mean([abs(median - (31 - age)) / 31 for age, median in said[:3]])
    assert (scores.failures, scores.coverage) == (2, 0.5)
    assert scores.error == pytest.approx((sound + early) / 2, rel=0.02)


def test_retired_units_leave_nothing_behind():
    watch = DriftWatch()
    watch.update(pl.DataFrame({"unit": ["a", "a"], "event": [None, "retired"]}), np.ones(2))
    assert len(watch._errors_in_life) == 0


@pytest.mark.parametrize(("shift", "scale"), [(0.05, 1.0), (0.0, 1.04)])
def test_a_change_too_small_to_matter_is_not_flagged_however_long_it_lasts(errors, shift, scale):
    errors[50_000:] = shift + scale * errors[50_000:]
    assert detections(errors, life=100) == 0


def test_the_errors_of_a_life_are_counted_alike_in_any_batches():
    generator = np.random.default_rng(1)
    events = generator.choice(["", "replaced", "retired"], 1500, p=[0.99, 0.005, 0.005])
    units, errors = generator.integers(0, 6, 1500).astype(str), generator.normal(size=1500)
    errors[::9] = np.nan
    counts, expected = {}, []
    for unit, event, error in zip(units, events, errors, strict=True):
        counts[unit] = (event != "replaced") * counts.get(unit, 0) + (not np.isnan(error))
        expected.append(min(counts[unit], 65) if not np.isnan(error) else 0)
        counts[unit] *= event != "retired"
    readings = pl.DataFrame({"unit": units, "event": [str(event) or None for event in events]})
    for size in (7, 1500):
        watch, starts = DriftWatch(), range(0, 1500, size)
        found = [watch._count(readings[at : at + size], errors[at : at + size]) for at in starts]
        assert (np.concatenate(found).clip(max=65) * ~np.isnan(errors)).tolist() == expected
