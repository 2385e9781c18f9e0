import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from streamprog.errors import InputError
from streamprog.readings.history import History
from streamprog.signals.stage.learning import learn_stage
from streamprog.signals.stage.schema import StageSpec
from streamprog.signals.stage.stage import Stage
from streamprog.validation import validated
from tests.support.engines import SETTINGS, SIGNALS, engine_fleet

NAN = np.nan


def life(rows, ages=None, **keys):
    values = np.array(rows, dtype=float).reshape(len(rows), -1)
    ages = np.arange(1.0, len(rows) + 1) if ages is None else np.array(ages, dtype=float)
    return History("a", ages, values, **keys)


def learnt(lives, signals=("x",), covariates=0, **keys):
    document = learn_stage(StageSpec(**keys), lives, signals, covariates)
    return Stage(json.loads(json.dumps(document, allow_nan=False)), signals, covariates)


def normalised(stage, row):
    values = np.array(row, dtype=float)
    return stage.normalise(stage.initial_state(), stage.constants, 1.0, values), values


@pytest.fixture(scope="module")
def engines():
    lives = engine_fleet(40, modes=2, regimes=6)
    return lives, learnt(lives, SIGNALS, settings=SETTINGS, fuse="channels")


def test_no_stage_is_the_identity():
    stage = Stage(None, ("x", "y"))
    assert learn_stage(StageSpec(), [], ("x",)) is None
    assert (stage.normalise, stage.reduce, stage.initial_state().size) == (None, None, 0)
    assert stage.channel_names == ("x", "y") and stage.to_channel(3.0, 1) == 3.0


def test_log_treats_values_that_are_not_positive_as_missing():
    stage = Stage({"transform": "log"}, ("x", "y", "z"), covariates=1)
    np.testing.assert_array_equal(normalised(stage, [np.e, 0, -1, -5])[1], [1, NAN, NAN, -5])
    with pytest.raises(InputError, match="positive"):
        stage.to_channel(0.0)


def test_bins_are_the_means_of_each_closed_stretch_of_age():
    generator = np.random.default_rng(0)
    ages, values = np.cumsum(generator.exponential(40, 300)), generator.normal(size=(300, 3))
    values[generator.random(300) < 0.2, 1] = NAN
    binned = Stage({"bin": 250.0}, ("x", "y"), covariates=1).apply(life(values, ages))
    means = pd.DataFrame(np.column_stack([ages, values])).groupby(ages // 250).mean().to_numpy()
    np.testing.assert_allclose(np.column_stack([binned.ages, binned.values]), means[:-1])


def test_smoothing_is_an_exponentially_weighted_mean():
    values = np.random.default_rng(0).normal(size=50)
    smoothed = Stage({"smoothing": 7}, ("x",)).apply(life(values)).values[:, 0]
    np.testing.assert_allclose(smoothed, pd.Series(values).ewm(span=7, adjust=False).mean())


def test_baseline_is_the_units_own_only_if_it_was_seen_new():
    stage = learnt([life(np.full(100, level)) for level in (1, 2, 4)], transform="log", baseline=2)
    readings = [4.0, 16.0, 32.0]
    assert np.exp(stage.apply(life(readings)).values[:, 0]) == pytest.approx([1, 2, 4])
    for worn in (life(readings, age_known=False), life(readings, ages=[60, 61, 62])):
        assert np.exp(stage.apply(worn).values[:, 0]) == pytest.approx([2, 8, 16])


def test_levels_go_back_to_the_users_units():
    stage = learnt([life(np.full(20, 2.0))], transform="log", baseline=1)
    state, values, first = stage.initial_state(), np.log([5.0]), np.array([0])
    stage.reduce(state, stage.constants, 1.0, values)
    assert stage.to_user(np.log([3.0]), first, state[None]) == pytest.approx([15.0])
    assert stage.to_user(np.array([stage.to_channel(7.0)]), first) == pytest.approx([7.0])


@pytest.mark.parametrize(
    ("fuse", "transform", "expected"),
    [("mean", "none", 5), ("mean", "log", 4), ("rms", "none", 34**0.5), ("rms", "log", 34**0.5)],
)
def test_plain_fusions_keep_the_users_units_and_the_covariate(fuse, transform, expected):
    lives = [life(np.random.default_rng(0).uniform(1, 9, (30, 3)))]
    stage = learnt(lives, ("x", "y"), 1, fuse=fuse, transform=transform)
    level, covariate = stage.apply(life([[2, 8, -3]])).values[0]
    assert (stage.to_user(np.array([level]), np.array([0]))[0], covariate) == pytest.approx(
        (expected, -3)
    )


def test_regimes_are_found_and_wear_is_not_mistaken_for_one():
    generator, ages = np.random.default_rng(0), np.arange(200.0)
    lives = []
    for _ in range(20):
        derated = generator.random(200) < ages / 200
        reading = 0.05 * ages - 30 * derated + generator.normal(0, 0.1, 200)
        lives.append(life(np.column_stack([reading, np.where(derated, 60, 100)])))
    means = learnt(lives, settings=("load",)).document.regimes.means
    assert abs(means[0][0] - means[1][0]) == pytest.approx(30, abs=0.05)


def test_settings_that_vary_continuously_are_taken_out():
    generator, wear, lives = np.random.default_rng(0), np.linspace(0, 1, 200), []
    for _ in range(10):
        speed, load = generator.uniform(20, 120, 200), generator.normal(size=200)
        reading = wear + 1e-3 * speed**2 + 0.02 * speed * load + generator.normal(0, 0.05, 200)
        lives.append(life(np.column_stack([reading, speed, load])))
    stage = learnt(lives, settings=("speed", "load"))
    assert np.std(stage.apply(lives[0]).values[:, 0] - wear) == pytest.approx(0.05, rel=0.2)
    assert [normalised(stage, [1, speed, 0])[0] for speed in (125, 300)] == [0, 1]


def test_jitter_and_a_typing_error_in_the_settings_make_no_regimes():
    lives = engine_fleet(10)
    lives[0].values[:, -3:] = lives[0].values[:, -3:].round(3)
    lives[1].values[5, -3] = 4200.0
    stage = learnt(lives, SIGNALS, settings=SETTINGS)
    assert len(stage.document.regimes.low) == 1 and stage.document.regimes.response is None
    assert normalised(stage, [*lives[0].values[0, :-3], 20, 0, 100])[0] == 1


def test_rounded_jitter_of_a_small_fleet_is_no_unseen_regime_in_a_larger_one():
    lives = engine_fleet(60)
    for engine in lives:
        engine.values[:, -3:] = engine.values[:, -3:].round(4)
    stage = learnt(lives[:4], SIGNALS, settings=SETTINGS)
    assert all(len(stage.apply(engine).ages) == len(engine.ages) for engine in lives)


def test_unseen_regime_is_flagged_and_leaves_the_unit_as_it_was(engines):
    lives, stage = engines
    assert len(stage.document.regimes.low) == 6
    odd = lives[0].values.copy()
    odd[50] = [*1e3 * odd[50, :-3], 30.0, 0.3, 80.0]
    assert [normalised(stage, odd[row])[0] for row in (49, 50)] == [0, 1]
    without = life(np.delete(odd, 50, axis=0), np.delete(lives[0].ages, 50))
    np.testing.assert_array_equal(stage.apply(life(odd)).values, stage.apply(without).values)


def test_reading_without_its_settings_is_used_only_if_the_rest_tell_its_regime(engines):
    lives, stage = engines
    row = lives[0].values[0]
    whole = normalised(stage, row)[1][:21]
    np.testing.assert_array_equal(normalised(stage, [*row[:-1], NAN])[1][:21], whole)
    unseen, values = normalised(stage, [*row[:-3], NAN, NAN, NAN])
    assert not unseen and np.isnan(values[:21]).all()


def test_channels_span_the_wear_with_independent_noise(engines):
    lives, stage = engines
    assert stage.channel_names == ("index", "index2", "index3", "index4")
    paths = [stage.apply(engine).values for engine in lives]
    changes = np.vstack([np.diff(path[:80], axis=0) for path in paths])
    np.testing.assert_allclose(np.cov(changes.T) / 2, np.eye(4), atol=0.12)
    assert np.mean([path[-5:, 0].mean() - path[:5, 0].mean() for path in paths]) > 5


def test_one_index_rises_and_ends_at_much_the_same_level():
    lives = engine_fleet(40)
    stage = learnt(lives, SIGNALS, settings=SETTINGS, fuse="index")
    paths = [stage.apply(engine).values[:, 0] for engine in lives]
    starts, ends = np.array([(path[:20].mean(), path[-5:].mean()) for path in paths]).T
    assert np.std(ends) < 0.08 * np.mean(ends - starts)


def test_coarse_sensor_does_not_take_over_the_index():
    generator, wear, lives = np.random.default_rng(0), np.linspace(0, 3, 300), []
    for _ in range(10):
        stepping = np.round(wear / 2 + generator.random())
        lives.append(life(np.column_stack([wear + generator.normal(0, 0.3, 300), stepping])))
    weights = learnt(lives, ("x", "y"), fuse="index").document.fusion.weights[0][0]
    assert 0 < weights[1] < weights[0] / 4


def test_stage_is_causal(engines):
    lives, stage = engines
    early = life(lives[0].values[:60])
    np.testing.assert_array_equal(stage.apply(early).values, stage.apply(lives[0]).values[:60])


@pytest.mark.parametrize("how", ["dead", "patchy"])
def test_missing_sensors_hardly_move_the_channels(engines, how):
    lives, stage = engines
    strongest = np.argmax(np.abs(stage.document.fusion.weights[0][0]))
    shifts = []
    for engine in lives[:10]:
        values = engine.values.copy()
        if how == "dead":
            values[40:, strongest] = NAN
        else:
            values[:, :21][np.random.default_rng(0).random((len(values), 21)) < 0.2] = NAN
        shift = stage.apply(life(values)).values - stage.apply(engine).values
        shifts.append(shift[-20:, 0].mean())
    assert np.sqrt(np.mean(np.square(shifts))) < 0.6


def test_a_stage_is_learnt_from_readings_that_are_never_complete(engines):
    lives, whole = engines
    generator, patchy = np.random.default_rng(0), []
    for engine in lives:
        values = engine.values.copy()
        values[:, :21][generator.random((len(values), 21)) < 0.3] = NAN
        values[:, 0] = NAN
        patchy.append(replace(engine, values=values))
    stage = learnt(patchy, SIGNALS, settings=SETTINGS, fuse="channels")
    ours, theirs = (np.vstack([s.apply(e).values[:, 0:1] for e in lives]) for s in (stage, whole))
    assert np.corrcoef(ours.T, theirs.T)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("keys", "rows", "message"),
    [
        ({"fuse": "index"}, np.ones((30, 1)), "no signal ever changes"),
        ({"fuse": "index"}, [[1.0], [2.0]], "several readings"),
        ({"transform": "log", "baseline": 3}, -np.ones((30, 1)), "positive"),
        ({"settings": ("load",)}, [[1, NAN]] * 30, "filled in"),
        ({"settings": ("x",)}, np.ones((30, 2)), "both a signal and a setting"),
    ],
)
def test_data_that_cannot_give_the_stage_are_refused_with_the_reason(keys, rows, message):
    with pytest.raises(InputError, match=message):
        learnt([life(rows)], **keys)


@pytest.mark.parametrize(
    "keys", [{"bin": 0}, {"smoothing": 0.5}, {"channels": 2}, {"baseline": True}, {"fuse": "pca"}]
)
def test_bad_spec_is_refused_by_name(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        validated(StageSpec, keys)


def test_damaged_document_is_refused_before_a_kernel_reads_it(engines):
    document = engines[1].document.model_dump()
    for part in ("regimes", "fusion"):
        for key, rows in document[part].items():
            if rows is not None:
                with pytest.raises(InputError, match="fit it again"):
                    Stage(document | {part: document[part] | {key: rows[:-1]}}, SIGNALS)
    with pytest.raises(InputError, match='"fusion" is missing'):
        Stage({"fuse": "index"}, ("x",))


@pytest.mark.parametrize("fuse", ["mean", "rms"])
def test_a_signal_fused_with_no_other_keeps_its_name(fuse):
    assert learnt([life(np.arange(1.0, 30.0))], fuse=fuse).channel_names == ("x",)
