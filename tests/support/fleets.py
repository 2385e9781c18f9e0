"""Small simulated fleets as tables, made with plain NumPy so that they owe nothing to a family."""

import numpy as np
import polars as pl


def wiener_fleet(
    units=20, readings=30, *, drift=0.5, spread=0.15, diffusion=0.1, noise=0.0, curve=None, seed=0
):
    """Units u0, u1, ... whose `wear` starts at 0 and is read at times 0, 1, ..."""
    generator = np.random.default_rng(seed)
    times = np.arange(readings, dtype=float)
    drifts = drift * (1.0 + spread * generator.standard_normal((units, 1)))
    steps = diffusion * generator.standard_normal((units, readings))
    steps[:, 0] = 0.0
    wear = drifts * (times if curve is None else curve(times)) + steps.cumsum(axis=1)
    wear += noise * generator.standard_normal(wear.shape)
    names = np.repeat([f"u{unit}" for unit in range(units)], readings)
    return pl.DataFrame({"unit": names, "time": np.tile(times, units), "wear": wear.ravel()})


def events_after(fleet, event, delay):
    """A row with that event and no reading, `delay` after each unit's last."""
    return fleet.group_by("unit").agg(pl.max("time") + delay, event=pl.lit(event))


def until_failure(fleet, threshold):
    """Each unit's readings up to the first that reaches `threshold`, a number or an expression."""
    reached = (pl.col("wear") >= threshold).cast(pl.Int32)
    return fleet.filter((reached.cum_sum() - reached).over("unit") == 0)
