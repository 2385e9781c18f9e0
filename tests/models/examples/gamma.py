import numpy as np

from tests.models.suite import Example


def document(threshold, time_scale, theta, mu, spread, alpha, **keys):
    parameters = {"time_scale": time_scale, "theta": theta, "mu": mu, "spread": spread}
    base = {"family": "gamma", "signals": ["y"], "threshold": threshold}
    return {**base, "parameters": parameters | {"alpha": alpha}, **keys}


EXAMPLES = [
    Example(
        "power",
        document(20.0, "power", 1.5, 0.1, 0.2, 0.6, start={"time": 0.0, "level": 0.0}),
        np.linspace(1.0, 34.0, 40),
        recovered={"theta": 0.03, "mu": 0.12, "spread": 0.2, "alpha": 0.12},
        refitted={"mu": 0.15, "spread": 0.1},
    ),
    Example(
        "linear-with-uncertain-threshold",
        document(10.0, "linear", None, 1.0, 0.15, 3.0, threshold_sd=0.7),
        np.linspace(0.0, 10.0, 40),
    ),
]
