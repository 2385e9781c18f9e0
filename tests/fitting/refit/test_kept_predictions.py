import polars as pl

from streamprog.fitting.refit.watch_scores import Scores


def estimates(units, status):
    numbers = dict.fromkeys(("age", "rul_p05", "rul_p50", "rul_p95"), 1.0) | {"failed_age": 2.0}
    return pl.DataFrame({"unit": list(units), "life": 1, "status": status, **numbers})


def test_predictions_wait_their_turn_to_be_stored_unless_their_life_was_scored():
    scores = Scores()
    scores.update(estimates("abcde", "degrading"))
    assert list(scores.take_changed(2)) == ["a", "b"]
    scores.update(estimates("ae", "failed"))
    assert scores.take_changed(1) == {"a": None, "e": None, "c": [1, 0.0, 1.0, 1.0, 1.0, 1.0]}
    assert [list(scores.take_changed(2)) for _ in range(2)] == [["d"], []]
    assert scores.failures == 2


def test_predictions_thin_out_over_a_long_life_and_outlast_other_units():
    scores = Scores()
    for age in range(1, 14):
        running = estimates(["a", f"b{age}"], "degrading").with_columns(age=pl.lit(float(age)))
        scores.update(running, gone=[f"b{age - 1}"])
    life, spacing, *numbers = scores.take_changed()["a"]
    assert (life, spacing, numbers[::4]) == (1, 2 * 8 / 9, [1, 3, 5, 7, 9, 11, 13])
    restored = Scores()
    restored.restore_predictions({"a": [life, spacing, *numbers]})
    restored.update(estimates("a", "degrading").with_columns(age=15.0))
    assert restored.take_changed()["a"][2::4] == [1, 3, 5, 7, 9, 11, 13, 15]
