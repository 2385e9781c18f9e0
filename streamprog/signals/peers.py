"""What a model knows of its peer groups. `engine.loop.peer_rounds` compares the peers."""

from typing import Any

import numpy as np
import polars as pl
from pydantic import NonNegativeFloat

from streamprog.arrays import Floats
from streamprog.validation import Schema

FEWEST_PEERS = 3
"""With fewer others in its round, a unit is judged alone."""
_SHARE_OF_A_GAP = 0.2


class PeerRules(Schema):
    """The `peer_rules` of a model file's stage."""

    centre: list[float]
    """Each signal's usual level, after the transform and the regime, at which a group is put."""
    within: NonNegativeFloat = 0.0
    """Readings this near in `time` are taken to be of one time."""
    within_seconds: NonNegativeFloat = 0.0
    """The same for readings that have timestamps."""


def learn_peer_rules(readings: pl.DataFrame, normalised: Floats) -> dict[str, Any]:
    """`normalised` has a column for each signal."""
    centre = [
        float(np.median(c[np.isfinite(c)])) if np.isfinite(c).any() else 0.0 for c in normalised.T
    ]
    rows = readings.filter(pl.col("event").is_null()) if "event" in readings.columns else readings
    rules: dict[str, Any] = {"centre": centre}
    for key, clock in (("within", "time"), ("within_seconds", "timestamp")):
        if clock in rows.columns:
            gaps = rows.select(gap=pl.col(clock).diff().over("unit")).filter(pl.col("gap") > 0)
            rules[key] = _SHARE_OF_A_GAP * (gaps.select(pl.median("gap")).item() or 0.0)
    return rules
