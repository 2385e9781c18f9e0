import numpy as np
import pytest
from scipy import stats

from streamprog.signals.onset.age import age_quantile, fit_lifetime


def test_complete_sample_gives_the_textbook_prediction_interval():
    ages = np.array([120.0, 340.0, 90.0, 800.0, 410.0])
    logs = np.log(ages)
    bound = logs.mean() + stats.t.ppf(0.95, 4) * logs.std(ddof=1) * np.sqrt(1 + 1 / 5)
    law = fit_lifetime(ages, np.ones(5, dtype=bool))
    assert age_quantile(law, 0.95) == pytest.approx(np.exp(bound), rel=1e-3)


def test_censored_sample_agrees_with_scipy():
    generator = np.random.default_rng(1)
    ends, watched = generator.lognormal(6.0, 0.8, 1000), generator.uniform(0, 700, 1000)
    ages, ended = np.minimum(ends, watched), ends <= watched
    centre, spread = stats.norm.fit(stats.CensoredData.right_censored(np.log(ages), ~ended))
    law = fit_lifetime(ages, ended)
    assert (law.median, law.spread) == pytest.approx((np.exp(centre), spread), rel=0.005)


def test_ends_that_look_censored_are_allowed_for():
    generator = np.random.default_rng(2)
    ages, seen = generator.lognormal(6.0, 0.5, 4000), generator.random(4000) > 0.3
    assert fit_lifetime(ages, seen).median > 1.1 * np.exp(6.0)
    assert fit_lifetime(ages, seen, unseen=0.3).median == pytest.approx(np.exp(6.0), rel=0.03)


def test_intervals_from_small_censored_fleets_cover():
    generator, inside = np.random.default_rng(3), []
    for _ in range(200):
        ends = generator.lognormal(0.0, 0.6, 8)
        watched = np.r_[np.full(3, np.inf), generator.uniform(0.2, 2.0, 5)]
        law = fit_lifetime(np.minimum(ends, watched), ends <= watched)
        bounds = np.log([age_quantile(law, 0.05), age_quantile(law, 0.95)])
        inside.append(np.diff(stats.norm.cdf(bounds / 0.6)))
    assert 0.86 < np.mean(inside) < 0.94


@pytest.mark.parametrize("ages", [[50.0], [50.0, 50.0, 50.0], [0.0, 10.0, 20.0], [0.0]])
def test_degenerate_samples_still_give_a_law(ages):
    law = fit_lifetime(np.array(ages), np.ones(len(ages), dtype=bool))
    assert 0 < age_quantile(law, 0.05) < age_quantile(law, 0.95) < np.inf
