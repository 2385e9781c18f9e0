"""Whether a jagged signal falls into smooth ones when its readings are grouped."""

import numpy as np

from streamprog.arrays import Floats, Ints


def is_explained(times: Floats, values: Floats, lives: Ints, groups: Ints) -> bool:
    """The rows are in time order within each of the `lives`, which the `groups` divide."""
    has_value = np.isfinite(values + times)
    mixed, apart = (
        _bends(times[has_value], values[has_value], by[has_value]) for by in (lives, groups)
    )
    if len(apart) < max(4, len(mixed) / 2) or abs(mixed).max() < np.ptp(values[has_value]) / 10:
        return False
    # A few readings may fall into line by chance.
    return bool(np.mean(mixed**2) > (16 if len(apart) >= 8 else 100) * np.mean(apart**2))


def _bends(times: Floats, values: Floats, groups: Ints) -> Floats:
    """How far each value lies off the line between its neighbours in its group."""
    order = np.argsort(groups, kind="stable")
    times, values, groups = times[order], values[order], groups[order]
    span = times[2:] - times[:-2]
    share = np.divide(times[1:-1] - times[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    bends = values[1:-1] - values[:-2] - share.clip(0, 1) * (values[2:] - values[:-2])
    return np.extract(groups[2:] == groups[:-2], bends)


def is_set_by(groups: Ints, values: Floats) -> bool:
    """Whether the values are all but constant within each group."""
    has_value = np.isfinite(values)
    values, (_, group) = values[has_value], np.unique(groups[has_value], return_inverse=True)
    means = np.bincount(group, values) / np.bincount(group)
    return bool(len(values) and np.var(values - means[group]) < 1e-3 * np.var(values))
