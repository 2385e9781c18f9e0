"""Each family's density of a whole history, from the model's definition and by brute force.

Nothing here imports streamprog. Each function takes the model file and a history of known age.
"""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def _changes(document, history):
    """The steps of the level, their ends, and their noise's covariance at a variance of 1."""
    ages, levels = history.ages, history.values[:, 0]
    if start := document.get("start"):
        ages, levels = np.r_[start["time"], ages], np.r_[start["level"], levels]
    differences = np.diff(np.eye(len(ages)), axis=0)[:, 1 if start else 0 :]
    return np.diff(levels), ages, differences @ differences.T


def _clock_steps(parameters, ages):
    scale, theta = parameters["time_scale"], parameters["theta"] or 1.0
    return np.diff(np.exp(theta * ages) if scale == "exp" else ages**theta)


def adaptive_drift(document, history):
    given, (changes, ages, noise) = document["parameters"], _changes(document, history)
    gains = _clock_steps(given, ages)
    covariance = given["var_lambda"] * np.outer(gains, gains) + given["sigma2_eps"] * noise
    covariance += given["sigma2"] * np.diag(np.diff(ages))
    return stats.multivariate_normal.logpdf(changes, given["mu"] * gains, covariance)


def normal_gamma(document, history):
    given, (changes, ages, _) = document["parameters"], _changes(document, history)
    gains, diffusion = _clock_steps(given, ages), given["beta"] / given["alpha"]
    shape = diffusion * (given["phi"] * np.outer(gains, gains) + np.diag(np.diff(ages)))
    return stats.multivariate_t.logpdf(changes, given["mu"] * gains, shape, 2 * given["alpha"])


def _gamma_nodes(shape, mean):
    values = mean * np.exp(np.linspace(-12.0, 4.0, 161))
    return values, stats.gamma.logpdf(values, shape, scale=mean / shape) + np.log(0.1 * values)


def noisy_normal_gamma(document, history):
    """Summed over a grid of both precisions."""
    given, (changes, ages, noise) = document["parameters"], _changes(document, history)
    steps = np.diff(ages)
    etas, eta_weights = _gamma_nodes(given["v_eta"], given["u_eta"])
    gammas, gamma_weights = _gamma_nodes(given["v_gamma"], given["u_gamma"])
    wear = np.outer(steps, steps) / given["kappa"] + np.diag(steps)
    covariances = wear / etas[:, None, None, None] + noise / gammas[:, None, None]
    logs = _log_normals(changes - given["mu"] * steps, covariances)
    return logsumexp(logs + eta_weights[:, None] + gamma_weights)


def _log_normals(residuals, covariances):
    solved = np.linalg.solve(covariances, residuals[..., None])[..., 0]
    return -0.5 * (np.linalg.slogdet(2 * np.pi * covariances)[1] + (residuals * solved).sum(-1))


def gig_drift(document, history):
    """Summed over a grid of each channel's drift."""
    given, total = document["parameters"], 0.0
    steps = np.diff(history.ages, prepend=-given["tau"])[:, None]
    each = (given[name] for name in ("alpha", "beta", "kappa", "phi"))
    for levels, (alpha, beta, kappa, phi) in zip(
        history.values.T, np.broadcast(*each), strict=True
    ):
        drifts = alpha * np.exp(np.linspace(-5.0, 5.0, 2001))
        prior = stats.invgauss.logpdf(drifts, alpha / beta, scale=beta) + np.log(0.005 * drifts)
        changes, means = np.diff(levels, prepend=phi)[:, None], drifts * steps
        total += logsumexp(prior + stats.norm.logpdf(changes, means, kappa * means**0.5).sum(0))
    return total


def ou_covariate(document, history):
    """Averaged over draws of the covariate's path, given its readings."""
    given, ages, (levels, loads) = document["parameters"], history.ages, history.values.T
    if start := document.get("start"):
        ages, levels = np.r_[start["time"], ages], np.r_[start["level"], levels]
        loads = np.r_[np.nan, loads]
    read, lags = ~np.isnan(loads), np.abs(ages[:, None] - ages)
    prior = given["sigma_H2"] / (2 * given["eta"]) * np.exp(-given["eta"] * lags)
    of_readings = prior[read][:, read] + given["R"] * np.eye(read.sum())
    gain, offsets = prior[:, read] @ np.linalg.inv(of_readings), loads[read] - given["mu_H"]
    paths = np.random.default_rng(0).multivariate_normal(
        given["mu_H"] + gain @ offsets, prior - gain @ prior[read], 100_000, check_valid="ignore"
    )
    clock, seen = ages ** given["alpha"], np.flatnonzero(~np.isnan(levels))
    exposures = np.cumsum(np.diff(clock) * np.exp(given["beta"] * paths[:, :-1]), axis=1)
    exposures = np.diff(np.pad(exposures, ((0, 0), (1, 0)))[:, seen], axis=1)
    covariances = given["var0"] * exposures[:, :, None] * exposures[:, None, :]
    covariances += given["sigma2"] * np.diag(np.diff(clock[seen]))
    logs = _log_normals(np.diff(levels[seen]) - given["mu0"] * exposures, covariances)
    return _log_normals(offsets, of_readings) + logsumexp(logs) - np.log(len(paths))


def unit_curve(document, history):
    """Summed over the modes and the rates, each of which makes the readings jointly normal."""
    given, ages, logs = document["parameters"], history.ages, []
    log_rates, noise = np.linspace(*np.log(given["rates"]), given.get("nodes", 64)), given["noise"]
    errors = np.eye(len(ages)) + given.get("wander", 0.0) * np.minimum.outer(ages, ages)
    for mode in given["modes"]:
        mean, covariance = np.array(mode["mean"]), np.array(mode["covariance"])
        assert not covariance[0, 1:].any(), "the rate is taken to be independent of the rest"
        prior = stats.norm.logpdf(log_rates, mean[0], covariance[0, 0] ** 0.5)
        for log_rate, weight in zip(log_rates, prior - logsumexp(prior), strict=True):
            curve = np.expm1((np.exp(log_rate) * ages) ** given["shape"])
            design = np.kron(np.column_stack([np.ones_like(ages), curve]), np.eye(len(noise)))
            joint = design @ covariance[1:, 1:] @ design.T + np.kron(errors, np.diag(noise))
            density = _log_normals(history.values.ravel() - design @ mean[1:], joint)
            logs.append(np.log(mode["share"]) + weight + density)
    return logsumexp(logs)


def serviced_drift(document, history):
    """Both parts as weights on independent normal scores, stepped from event to event."""
    given = {"correlation": 0.0, "time_scale": "linear", "theta": None} | document["parameters"]
    events = sorted([(age, 0) for age in history.services] + [(age, 1) for age in history.ages])
    one, *scores = np.eye(4 + 4 * len(events))

    def normal(mean, deviation):
        return given.get(mean, 0.0) * one + given.get(deviation, 0.0) * scores.pop()

    lasting, build_up, shared = normal("new_level", "new_level_sd"), 0 * one, scores[-1]
    rate, correlation = normal("rate", "rate_sd"), given["correlation"]
    own = correlation * shared + (1 - correlation**2) ** 0.5 * scores.pop()
    size = given.get("build_up", 0.0) * one + given.get("build_up_sd", 0.0) * own
    time, readings, last = given.get("build_up_time", 1.0), [], 0.0
    for age, is_reading in events:
        span, ends = age - last, np.array([last, age])
        broken_in = -np.diff(np.exp(-ends / given.get("break_in_time", 1.0)))
        lasting = lasting + rate * _clock_steps(given, ends) + span**0.5 * normal("", "wander")
        lasting = lasting + given.get("break_in", 0.0) * broken_in * one
        stays, last = np.exp(-span / time), age
        build_up = size + stays * (build_up - size)
        build_up = build_up + (time / 2 * (1 - stays**2)) ** 0.5 * normal("", "build_up_wander")
        if is_reading:
            readings.append(lasting + build_up + normal("", "noise"))
        else:
            lasting = lasting + given.get("kept", 0.0) * build_up + normal("step", "step_sd")
            build_up = given.get("left", 0.0) * build_up + normal("", "left_sd")
    means, weights = np.array(readings)[:, 0], np.array(readings)[:, 1:]
    return stats.multivariate_normal.logpdf(history.values[:, 0], means, weights @ weights.T)


def gamma(document, history):
    """Summed over a grid of the unit's rate."""
    given, (changes, ages, _) = document["parameters"], _changes(document, history)
    logs = np.log(given["alpha"] / given["mu"]) + np.linspace(-3.0, 3.0, 601)
    rates, shape = np.exp(logs), given["spread"] ** -2
    prior = stats.gamma.logpdf(rates, shape, scale=given["alpha"] / given["mu"] / shape)
    shapes = given["alpha"] * _clock_steps(given, ages)
    steps = stats.gamma.logpdf(changes, shapes, scale=1.0 / rates[:, None]).sum(axis=1)
    return logsumexp(prior + steps + logs) + np.log(0.01)
