"""Units' earlier estimates in bounded memory. Without an archive, charts have only these."""

import polars as pl

from streamprog.serving.snapshot import COLUMNS

_KEPT = ("unit", "life", "status", "channel", "age", "level", "rul_p05", "rul_p50", "rul_p95")
_MOST_FRAMES = 200


class EstimateHistory:
    def __init__(self, most_rows: int = 2_000_000) -> None:
        self._most_rows = most_rows
        self._rows = 0
        self._frames = [pl.DataFrame(schema=COLUMNS).select(_KEPT)]

    def add(self, estimates: pl.DataFrame) -> None:
        # A new list each time, so that another thread can read the old one meanwhile.
        frames = [*self._frames, estimates.select(_KEPT)]
        self._rows += len(estimates)
        if self._rows > self._most_rows:
            frames = [self._thinned(pl.concat(frames))]
            self._rows = len(frames[0])
        elif len(frames) > _MOST_FRAMES:
            frames = [frames[0], pl.concat(frames[1:], rechunk=True)]
        self._frames = frames

    def of(self, unit: str) -> pl.DataFrame:
        return pl.concat(self._frames).filter(unit=unit)

    def _thinned(self, history: pl.DataFrame) -> pl.DataFrame:
        """Each unit's last estimate in every one of a few equal parts of its present life."""
        bins = self._most_rows // (2 * history["unit"].n_unique())
        life, age = pl.col("life"), pl.col("age")
        share = (age - age.min()) / (age.max() - age.min())
        age_bin = (share * (bins - 1)).floor().over("unit")
        present = history.filter(life == life.last().over("unit")).with_columns(age_bin=age_bin)
        thinned = present.filter(pl.struct("unit", "age_bin").is_last_distinct()).drop("age_bin")
        return thinned.tail(self._most_rows // 2).rechunk()
