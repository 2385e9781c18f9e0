import numpy as np
import pytest
from scipy.stats import norm

from streamprog import InputError
from streamprog.fitting.failures import with_crossings
from streamprog.fitting.paths import paths_of, reading_noise
from streamprog.fitting.threshold import learn_threshold
from streamprog.readings.history import History


def lives(count, *, means=(10.0,), spread=1.0, noise=0.0, diffusion=0.0, until=np.inf, seed=0):
    """Each channel rises straight from 0; a life ends when one reaches its own threshold."""
    generator, found = np.random.default_rng(seed), []
    for unit in range(count):
        slopes = 0.1 * generator.lognormal(0.0, 0.2, len(means))
        life = float((generator.normal(means, spread) / slopes).min())
        ages = np.linspace(0.0, min(life, until), 60)
        values = ages[:, None] * slopes + noise * generator.standard_normal((60, len(means)))
        values += diffusion * generator.standard_normal(values.shape).cumsum(axis=0)
        found.append(History(str(unit), ages, values, life if life <= until else None))
    return found


@pytest.mark.parametrize("noise", [0.0, 1.5])
def test_spread_is_that_of_the_thresholds_and_not_of_the_readings(noise):
    learnt = learn_threshold(lives(300, noise=noise), 1)
    assert learnt.levels[0] == pytest.approx(10.0, abs=0.2)
    assert learnt.spreads[0] == pytest.approx(1.0, rel=0.15)


def test_survivors_keep_early_failures_from_lowering_the_threshold():
    fleet = lives(400, spread=2.0, until=85.0)
    at_failure = [life.values[-1, 0] for life in fleet if life.failed_at]
    assert np.mean(at_failure) < 9.0
    assert learn_threshold(fleet, 1).levels[0] == pytest.approx(10.0, abs=0.3)


def test_each_channel_has_its_threshold_though_only_one_causes_each_failure():
    learnt = learn_threshold(lives(400, means=(10.0, 11.0)), 2)
    assert learnt.levels == pytest.approx((10.0, 11.0), abs=0.3)
    assert learnt.spreads == pytest.approx((1.0, 1.0), rel=0.2)


@pytest.mark.parametrize("failures", [2, 4])
def test_few_failures_still_cover_the_next_units_threshold(failures):
    held = []
    for seed in range(60):
        (level,), (spread,) = learn_threshold(lives(failures, seed=seed), 1)
        held.append(np.diff(norm.cdf([level - 1.645 * spread, level + 1.645 * spread], 10.0))[0])
    assert 0.84 <= np.mean(held) <= 0.97


def test_one_failure_gives_a_wide_spread():
    (level,), (spread,) = learn_threshold(lives(1), 1)
    assert 0.2 * level <= spread <= 0.5 * level


def test_last_readings_of_a_stopped_machine_are_not_its_level_at_failure():
    fleet = lives(10, spread=0.1, noise=0.01)
    for life in fleet:
        life.values[-2:] = -1.0
    assert learn_threshold(fleet, 1).levels[0] == pytest.approx(10.0, abs=0.2)


def test_no_failure_is_refused_with_the_remedies():
    with pytest.raises(InputError, match=r"--threshold.*--run-to-failure"):
        learn_threshold(lives(5, until=1.0), 1)


@pytest.mark.parametrize(("noise", "diffusion"), [(0.0, 0.2), (0.2, 0.1), (0.2, 0.0)])
def test_reading_noise_is_told_from_diffusion(noise, diffusion):
    paths = paths_of(lives(60, noise=noise, diffusion=diffusion), 0)
    assert reading_noise(paths) == pytest.approx(noise, rel=0.1)


def test_crossing_is_interpolated_and_a_recorded_failure_stands():
    ages, values = np.array([0.0, 10.0, 20.0]), np.array([[0.0], [4.0], [8.0]])
    given = [History("a", ages, values), History("b", ages, values, 19.0)]
    dated = with_crossings([*given, History("c", ages, values / 2)], [5.0])
    assert [life.failed_at for life in dated] == [12.5, 19.0, None]


def test_noise_does_not_bring_a_crossing_forward():
    fleet = lives(100, spread=0.0, noise=0.7)
    running = [History(life.unit, life.ages, life.values) for life in fleet]
    crossings = [life.failed_at for life in with_crossings(running, [7.0])]
    truths = [0.7 * life.failed_at for life in fleet]
    assert np.mean(np.divide(crossings, truths)) == pytest.approx(1.0, abs=0.015)
