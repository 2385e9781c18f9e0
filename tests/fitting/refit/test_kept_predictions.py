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
