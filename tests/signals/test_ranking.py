import numpy as np
import pytest
from scipy.stats import spearmanr

from streamprog.readings.history import History
from streamprog.signals.ranking import Ranked, rank_signals


def lives(*paths):
    return [
        History("a", np.arange(float(len(path))), np.array(path, float).reshape(len(path), -1))
        for path in paths
    ]


def test_measures_match_their_definitions():
    first, second = [0, 2, 1, 4, 6], [1, 1, 3, 5, 9]
    (ranked,) = rank_signals(lives(first, second), ["y"])
    fine = [np.interp(np.linspace(0, 4, 100), range(5), path) for path in (first, second)]
    assert ranked.trend == pytest.approx(
        np.mean([spearmanr(range(5), p)[0] for p in (first, second)])
    )
    assert ranked.monotonicity == pytest.approx((2 / 4 + 3 / 4) / 2)
    assert ranked.trendability == pytest.approx(np.corrcoef(fine)[0, 1])
    assert ranked.prognosability == pytest.approx(np.exp(-(3 / np.sqrt(2)) / 7))


def test_wear_outranks_noise_whichever_way_it_goes():
    random = np.random.default_rng(0)
    paths = [
        np.column_stack(
            [np.full(n, 0.1), random.normal(size=n), random.normal(np.linspace(9, 0, n))]
        )
        for n in (200, 300, 400)
    ]
    ranked = rank_signals(lives(*paths), ["constant", "noise", "falling"])
    assert [each.signal for each in ranked] == ["falling", "noise", "constant"]
    assert ranked[0].trend < -0.9 and ranked[0].monotonicity > 0.6
    assert ranked[2].score == 0


def test_too_little_data_gives_no_figure():
    assert rank_signals(lives([1, np.nan, 2]), ["y"]) == [Ranked("y")]
    (alone,) = rank_signals(lives([1, 2, 3]), ["y"])
    assert (alone.score, alone.trendability) == (pytest.approx(1), None)
