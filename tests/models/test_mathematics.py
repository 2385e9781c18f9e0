"""The building blocks against SciPy and dense linear algebra."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from streamprog.models.families.gig_drift.gig import gig_of, scaled_log_normaliser
from streamprog.models.family import FAILED_BELOW, FAILED_SCORE
from streamprog.models.rul.special import student_cdf, student_log_shape, student_peak
from streamprog.models.wiener.clock import EXP, POWER, ahead, clock_at, time_to_gain
from streamprog.models.wiener.filter import FILTER, belief_of, filter_step, log_evidence
from streamprog.models.wiener.passage import linear_passage


def test_the_score_for_failure_is_its_probability():
    assert stats.norm.sf(FAILED_SCORE) == pytest.approx(FAILED_BELOW, rel=1e-9)


@pytest.mark.parametrize("degrees", [0.7, 3.0, 19.9, 20.0, 300.0, 1e7, math.inf])
def test_student_distribution_matches_scipy(degrees):
    for score in (-9.0, -2.5, -0.3, 0.0, 1.1, 6.0):
        density = student_peak(degrees) * math.exp(student_log_shape(score, degrees))
        assert density == pytest.approx(stats.t.pdf(score, degrees), rel=1e-7)
        assert student_cdf(score, degrees) == pytest.approx(stats.t.cdf(score, degrees), rel=1e-5)


@pytest.mark.parametrize("order", [-0.5, -1.0, -7.5, -26.0, -90.0, 0.5])
@pytest.mark.parametrize("root", [0.05, 3.0, 24.0, 26.0, 1e6])
def test_gig_normaliser_matches_the_bessel_function(order, root):
    expected = math.log(2 * special.kve(order, root)) + order * math.log(5.0)
    found = scaled_log_normaliser(gig_of(order, root / 5.0, root * 5.0))
    assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("kind", "theta"), [(EXP, 0.3), (POWER, 0.5), (POWER, 2.5)])
def test_clocks_keep_their_digits_over_tiny_steps(kind, theta):
    clock = clock_at(kind, theta, 40.0)
    gain, rate = ahead(clock, 1e-13)
    assert gain == pytest.approx(1e-13 * rate, rel=1e-12, abs=0)
    for step in (1e-13, 3.0, 100.0):
        assert time_to_gain(clock, ahead(clock, step)[0]) == pytest.approx(step, rel=1e-9, abs=0)


def test_filter_equals_conditioning_on_the_dense_covariance():
    generator = np.random.default_rng(0)
    ages = np.cumsum(generator.uniform(0.2, 1.0, 30))
    clock, readings = ages**1.4, generator.normal(ages**1.4, 1.0)
    noise, mean, ratio, diffusion = 0.7, 0.9, 0.3, 0.4
    block = np.zeros(FILTER.end)
    for step in zip(readings, np.diff(clock, prepend=0), np.diff(ages, prepend=0), strict=True):
        filter_step(block, *step, noise)

    covariance = np.minimum.outer(ages, ages) + ratio * np.outer(clock, clock) + noise * np.eye(30)
    drift = mean + ratio * clock @ np.linalg.solve(covariance, readings - mean * clock)
    likelihood = stats.multivariate_normal(mean * clock, diffusion * covariance).logpdf(readings)
    assert belief_of(block, mean, ratio).drift == pytest.approx(drift, rel=1e-11)
    found = log_evidence(block, 30.0, mean, ratio, diffusion, math.inf)
    assert found == pytest.approx(likelihood, rel=1e-11)


@pytest.mark.parametrize("diffusion", [1e-4, 0.05, 3.0])
def test_linear_passage_is_the_inverse_gaussian_averaged_over_the_drift(diffusion):
    def weighted(drift):
        shape = 4.0 / diffusion
        passage = stats.invgauss.cdf(1.9, 2.0 / drift / shape, scale=shape)
        return stats.norm.pdf(drift, 1.0, 0.1) * passage

    expected = integrate.quad(weighted, 0.2, 1.8, points=[2.0 / 1.9])[0]
    assert linear_passage(1.9, 2.0, 1.0, 0.01, diffusion) == pytest.approx(expected, abs=1e-8)
