import numpy as np

from tests.models.suite import Example

PARAMETERS = {"distribution": "weibull", "scale": 100.0, "shape": 3.0}
EXAMPLES = [
    Example(
        "weibull",
        {"family": "lifetime", "signals": [], "parameters": PARAMETERS},
        np.linspace(0.0, 100.0, 11),
    )
]
