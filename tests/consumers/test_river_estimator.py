import pytest
from river import compose, evaluate, metrics

from streamprog import InputError, Model, RulEstimator
from tests.support.wearing import wear_model, wearing_fleet
from tests.support.workers import UNIT_A_MODEL


def unit_a(time, **more):
    return {"unit": "a", "time": time, "y": time, **more}


@pytest.fixture
def estimator():
    estimator = RulEstimator(Model(UNIT_A_MODEL))
    for time in range(3):
        estimator.learn_one(unit_a(time))
    return estimator


def test_predicting_counts_the_reading_but_does_not_remember_it(estimator):
    assert estimator.predict_one(unit_a(3, y=8.0)) == pytest.approx(1.995, abs=1e-3)
    assert estimator.predict_one(unit_a(3)) == pytest.approx(6.995, abs=1e-3)
    assert estimator.fleet.counts["accepted"] == 3
    estimator.predict_one(unit_a(0, unit="b"))
    assert estimator.fleet.units == ["a"]


def test_events_and_units_without_a_reading(estimator):
    assert estimator.predict_one({"unit": "a", "time": 3, "event": "failed"}) == 0
    assert estimator.predict_one({"unit": "a", "time": 3, "event": "retired"}) == 0
    estimator.learn_one(unit_a(4, y=0.0, event="replaced"))
    assert estimator.predict_one(unit_a(5, y=1.0)) == pytest.approx(8.995, abs=1e-3)
    assert estimator.predict_one(unit_a(0, unit="b", y=None)) == pytest.approx(9.995, abs=1e-3)


def test_a_clone_has_the_parameters_and_none_of_the_learning(estimator):
    clone = estimator.clone({"quantile": 0.05})
    assert (len(clone.fleet), clone.model.version) == (0, estimator.model.version)
    assert clone.predict_one(unit_a(3)) == pytest.approx(6.574, abs=1e-3)


def test_it_works_behind_a_transformer_in_rivers_own_evaluation():
    readings, truth = wearing_fleet(4, 120)
    first_lives = readings.drop_nulls("wear").join(truth.filter(life=1), "unit")
    stream = [
        ({"unit": unit, "time": time - start, "microns": 1000 * wear}, fails_at - time)
        for unit, time, wear, _, _, start, fails_at in first_lives.sort("time").iter_rows()
        if time < fails_at
    ]
    to_millimetres = compose.FuncTransformer(lambda x: {"wear": x["microns"] / 1000})
    pipeline = (compose.Select("unit", "time") + to_millimetres) | RulEstimator(wear_model())
    assert evaluate.progressive_val_score(stream, pipeline.clone(), metrics.MAE()).get() < 4.0
    with pytest.raises(InputError, match=r"compose\.Select"):
        (to_millimetres | RulEstimator(wear_model())).learn_one(*stream[0])
