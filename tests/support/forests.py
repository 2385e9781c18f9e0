"""A fleet that no family describes, so that a forest has something to learn."""

from functools import cache

import numpy as np
import polars as pl

import streamprog

CHOICES = {"family": "adaptive-drift", "time_scale": "linear", "signals": ["y"], "threshold": 40.0}


def kneeing_fleet(units, seed=0):
    """Wear quickens fivefold at a level that the `load` sets. Gives readings and lives."""
    generator, frames, lives = np.random.default_rng(seed), [], {}
    for unit in range(units):
        load, rate = 1.0 + unit % 2, generator.normal(0.5, 0.06)
        knee = 30.0 / load / rate * generator.normal(1.0, 0.04)
        lives[f"u{unit}"] = life = knee + (40.0 - rate * knee) / (5 * rate)
        times = np.arange(np.ceil(life) + 1)
        wear = rate * (times + 4 * np.maximum(times - knee, 0)) + generator.normal(
            0, 0.1, len(times)
        )
        heat = np.exp((times - life) / 10) + generator.normal(0, 0.02, len(times))
        columns = {"unit": f"u{unit}", "time": times, "y": wear, "load": load, "heat_1": heat}
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames), lives


@cache
def forest_model():
    return streamprog.fit(kneeing_fleet(24)[0], **CHOICES, forest="auto")


def with_forest(model):
    """Another model of `y`, with the same trees. Its units need not send a load."""
    forest = forest_model().to_dict()["forest"]
    forest["limits"][-3]["vigilance"] = 0.0
    return model.replace(forest=forest, attributes=["load"])
