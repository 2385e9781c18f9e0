import numpy as np

from tests.models.suite import Example


def document(threshold, **parameters):
    base = {"family": "serviced-drift", "signals": ["y"], "threshold": threshold}
    return {**base, "parameters": parameters}


# These units are never serviced. tests/models/families/test_services.py has those that are.
EXAMPLES = [
    Example(
        "linear",
        document(
            14.0, new_level=2.0, new_level_sd=0.5, rate=0.2, rate_sd=0.04, wander=0.1, noise=0.2
        ),
        np.arange(1.0, 61.0),
        recovered={"new_level": 0.05, "rate": 0.05, "rate_sd": 0.2, "wander": 0.1, "noise": 0.05},
        refitted={"new_level": 3.0, "rate": 0.25, "rate_sd": 0.02},
    ),
    Example(
        "exp-with-break-in-and-build-up",
        document(
            14.0, time_scale="exp", theta=0.02, new_level=0.0, new_level_sd=0.3, rate=0.5,
            rate_sd=0.1, wander=0.03, noise=0.15, break_in=2.0, break_in_time=5.0, build_up=3.0,
            build_up_sd=0.5, correlation=0.5, build_up_time=30.0, build_up_wander=0.05,
        ),
        np.linspace(3.0, 150.0, 50),
    ),
]  # fmt: skip
