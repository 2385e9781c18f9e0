"""Serviced units, simulated step by step with nothing of streamprog's own."""

import numpy as np

CUT = {
    "new_level": 0.0, "new_level_sd": 0.5, "rate": 0.1, "rate_sd": 0.02, "wander": 0.05,
    "noise": 0.3, "step": 3.0, "step_sd": 0.7, "change_limit": 10.0,
}  # fmt: skip
WASHED = CUT | {
    "step": 0.0, "step_sd": 0.0, "rate": 0.2, "rate_sd": 0.04, "build_up": 8.0, "build_up_sd": 1.0,
    "build_up_time": 15.0, "build_up_wander": 0.1, "left": 0.2, "left_sd": 0.3, "kept": 0.1,
    "change_limit": 20.0,
}  # fmt: skip
LIMIT = 30.0


def serviced_fleet(given, units, every=25.0, spread=0.2, gap=2, seed=0):
    """A table's columns, and each unit's age at failure. `every` may differ by unit."""
    generator, ticks = np.random.default_rng(seed), 4

    def normal(mean, deviation):
        return generator.normal(given.get(mean, 0.0), given.get(deviation, 0.0), units)

    def intervals():
        return every * generator.gamma(spread**-2, spread**2, units)

    lasting, rate = normal("new_level", "new_level_sd"), normal("rate", "rate_sd")
    size, build_up, due = normal("build_up", "build_up_sd"), np.zeros(units), intervals()
    lives, rows, tick = np.full(units, np.inf), [], 0
    while np.isinf(lives).any() and tick < 1000 * ticks:
        tick += 1
        age, serviced = tick / ticks, due <= tick / ticks
        lasting = lasting + rate / ticks + normal("", "wander") / ticks**0.5
        build_up += (size - build_up) / ticks / given.get("build_up_time", np.inf)
        build_up += normal("", "build_up_wander") / ticks**0.5
        before = lasting + build_up
        lasting += serviced * (given.get("kept", 0.0) * build_up + normal("step", "step_sd"))
        build_up += serviced * ((given.get("left", 0.0) - 1) * build_up + normal("", "left_sd"))
        due += serviced * intervals()
        lives[np.isinf(lives) & (np.maximum(before, lasting + build_up) >= LIMIT)] = age
        rows += [(u, age, None, "failed") for u in np.flatnonzero(lives == age)]
        rows += [(u, age, None, "serviced") for u in np.flatnonzero(serviced & np.isinf(lives))]
        if tick == 1 or tick % (gap * ticks) == 0:
            read = lasting + build_up + normal("", "noise")
            rows += [(u, age, float(read[u]), None) for u in np.flatnonzero(np.isinf(lives))]
    unit, time, level, event = map(list, zip(*rows, strict=True))
    return {"unit": [str(u) for u in unit], "time": time, "y": level, "event": event}, lives
