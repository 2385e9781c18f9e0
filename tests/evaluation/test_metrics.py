from math import exp, inf, log, sqrt

import polars as pl
import pytest

from streamprog.evaluation.metrics import ErrorScale, measure
from streamprog.fitting.calibration import QUANTILE_COLUMNS

SCALE = ErrorScale(horizon=125.0, interval=1.0, ceiling=1000.0)


def predictions(*rows):
    """Point predictions from (unit, age, truth, predicted, censored)."""
    frame = pl.DataFrame(rows, ["unit", "age", "truth", "point", "censored"], orient="row")
    points = dict.fromkeys(QUANTILE_COLUMNS, pl.col("point"))
    return frame.with_columns(**points, life=1, rul_capped_mean=pl.col("point").clip(0, 125))


def test_metrics_agree_with_a_calculation_by_hand():
    rows = predictions(
        ("a", 0.0, 100.0, 130.0, False),
        ("a", 50.0, 50.0, 55.0, False),
        ("a", 90.0, 10.0, 10.0, False),
        ("b", 40.0, 40.0, 27.0, False),
        ("running", 10.0, 5.0, 900.0, True),
    )
    metrics = measure(rows, SCALE, intervals=False)
    expected = {
        "rmse": sqrt(((25**2 + 5**2) / 3 + 13**2) / 2),
        "rmse_uncapped": sqrt(((30**2 + 5**2) / 3 + 13**2) / 2),
        "nasa_score": (exp(2.5) + exp(0.5) - 2) / 3 + exp(1) - 1,
        "relative_error": ((0.3 + 0.1) / 3 + 13 / 40) / 2,
        "log_error": ((log(131 / 101) + log(56 / 51)) / 3 + log(41 / 28)) / 2,
        "log_error_last_fifth": 0.0,
        "crps": (35 / 3 + 13) / 2,
        "alpha_lambda": 0.5,
        "prognostic_horizon": (50 + 0) / 2,
    }
    assert {name: metrics[name] for name in expected} == pytest.approx(expected)


def test_infinite_prediction_is_a_large_error_and_not_an_infinite_one():
    metrics = measure(predictions(("a", 0.0, 100.0, inf, False)), SCALE, intervals=True)
    assert (metrics["rmse_uncapped"], metrics["rmse"], metrics["coverage"]) == (900, 25, 0)
