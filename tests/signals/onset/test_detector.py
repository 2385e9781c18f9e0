import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamprog.signals.onset.detector import KEEP, REPLACE, STATE, watch_life
from streamprog.signals.onset.onset import Detector

AGES = np.arange(600.0)
NOISE = np.random.default_rng(0).normal(0.0, 0.02, len(AGES))


def watched(levels, ages=None, age_known=True, **rules):
    levels = np.asarray(levels, dtype=float).reshape(len(levels), -1)
    ages = np.arange(float(len(levels))) if ages is None else ages
    return watch_life(Detector(**{"rise": 0.2, **rules}), levels.shape[1], ages, levels, age_known)


def wear(start, slope=0.02):
    return slope * np.maximum(AGES - start, 0.0)


def test_onset_is_confirmed_soon_and_dated_from_the_last_healthy_reading():
    life = watched(np.where(AGES >= 100, 1.0, 0.0)[:120])
    assert np.flatnonzero(life.active)[0] == 103
    assert (life.state[STATE.origin], life.state[STATE.onset_age]) == (100.0, 100.5)


def test_steady_wear_is_never_taken_back():
    active = watched(NOISE + wear(200, slope=0.005)).active
    first = np.argmax(active)
    assert 230 < first < 260
    assert active[first:].all()


def test_falling_run_in_is_no_onset_and_does_not_hide_the_real_one():
    active = watched(NOISE + np.exp(-AGES / 20) + wear(400)).active
    assert 400 < np.argmax(active) < 420


def test_rising_run_in_is_no_onset_within_the_run_in_age():
    levels = NOISE - np.exp(-AGES / 15)
    assert watched(levels).active.any()
    assert not watched(levels, run_in=40.0).active.any()
    assert watched(levels, run_in=40.0, age_known=False).active.any()


@pytest.mark.parametrize(("burst", "readings"), [(1, 1), (2, 3), (5, 6)])
def test_bursts_shorter_than_the_confirmation_are_ignored(burst, readings):
    levels = NOISE + 5.0 * ((AGES % 100 >= 90) & (90 + burst > AGES % 100))
    assert not watched(levels, readings=readings).active.any()


def test_hump_that_heals_ends_and_the_real_onset_gets_its_own_clock():
    life = watched(NOISE + 0.6 * np.exp(-(((AGES - 200) / 20) ** 2)) + wear(450))
    assert life.active[200]
    assert not life.active[260:450].any()
    assert life.active[-1]
    assert 450 < life.state[STATE.origin] < 470


def test_plateau_becomes_the_new_healthy_level_unless_it_is_above_the_ceiling():
    levels = NOISE + 0.4 * (AGES >= 50)
    assert watched(levels).active[[60, -1]].tolist() == [True, False]
    assert watched(levels, ceiling=0.3).active[60:].all()


def test_unit_that_starts_above_the_ceiling_is_degrading_from_its_first_reading():
    life = watched(np.full(10, 2.0), ceiling=1.0)
    assert life.active[2:].all()
    assert life.state[STATE.origin] == 0.0


@pytest.mark.parametrize("stopped", [slice(0, 1), slice(100, 105)])
def test_readings_of_a_stopped_machine_do_not_make_normal_running_an_onset(stopped):
    levels = NOISE.copy()
    levels[stopped] = -6.0
    assert not watched(levels).active.any()


def test_stop_under_the_floor_does_not_end_an_onset():
    levels = NOISE + wear(200)
    levels[300:320] = -6.0
    assert not watched(levels).active[319]
    assert watched(levels, floor=-3.0).active[250:].all()


def test_any_channel_starts_an_onset_even_when_read_in_turns():
    levels = np.column_stack([NOISE, 10.0 * (NOISE + wear(300))])
    levels[::2, 0], levels[1::2, 1] = np.nan, np.nan
    active = watched(levels, rise=[0.2, 2.0]).active
    assert 300 < np.argmax(active) < 325
    assert active[325:].all()


def test_thinning_keeps_as_many_readings_however_densely_they_come():
    kept = []
    for count in (500, 50_000):
        levels = np.maximum(np.linspace(-2.0, 2.0, count), 0.0)
        verdicts = watched(levels, step=0.1).verdicts
        kept.append(np.sum(verdicts == KEEP))
        assert REPLACE in verdicts
    assert 15 <= kept[0] <= kept[1] <= 19


@given(
    st.lists(st.integers(-8, 8), min_size=1, max_size=60), st.integers(-9, 9), st.integers(-9, 9)
)
def test_verdicts_do_not_depend_on_the_units_of_age_or_level(levels, stretch, gain):
    levels, ages = np.array(levels, dtype=float), np.arange(float(len(levels)))
    plain = watched(levels, rise=1.5)
    scaled = watched(levels * 2.0**gain, ages * 2.0**stretch, rise=1.5 * 2.0**gain)
    assert np.array_equal(plain.active, scaled.active)
    assert scaled.state[STATE.origin] == plain.state[STATE.origin] * 2.0**stretch
