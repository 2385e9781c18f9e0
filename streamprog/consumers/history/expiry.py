"""Which lives retention lets go of, and a history without them.

For each unit, the table of expiries has the `life` with which its history now begins, the offset
of the event that opened that life, and the `time` at which the engine placed it. Rows below the
offset `keep_from` are deleted. A unit that is gone altogether has only that offset.
"""

import numpy as np
import polars as pl

from streamprog.engine.fleet import Fleet
from streamprog.readings.frame import OFFSET, OPENING_EVENTS
from streamprog.readings.order import joined

NO_EXPIRIES = pl.DataFrame(
    schema={"unit": str, "keep_from": int, "life": int, "opening": int, "opened_at": float}
)
_ROWS_OF_CONTEXT = 3
"""Kept from before an opening event, since a late one is put in its place by them."""
_COMPARED = ("age", "level", "rul_p05", "rul_p50", "rul_p95")


def without_expired(history: pl.DataFrame, expiries: pl.DataFrame) -> pl.DataFrame:
    """Each expired life leaves one `installed` event, so that later lives keep their numbers."""
    expiries = expiries.drop_nulls("opening").join(history, "unit", "semi")
    if expiries.is_empty() or "event" not in history:
        return history

    def of_unit(column: str) -> pl.Expr:
        values = expiries[column]
        return pl.col("unit").replace_strict(expiries["unit"], values, default=None)

    is_opening = (pl.col(OFFSET) == of_unit("opening")) & pl.col("event").is_in(OPENING_EVENTS)
    is_opening = is_opening.fill_null(False)
    kept = history.filter(is_opening.cum_max().over("unit") | ~is_opening.any().over("unit"))
    kept = kept.with_columns(
        pl.col("time").fill_null(pl.when(is_opening).then(of_unit("opened_at")))
    )
    clocks = [name for name in ("time", "timestamp") if name in history]
    stand_ins = (
        kept.filter(is_opening)
        .unique("unit", keep="first", maintain_order=True)
        .select("unit", *clocks, earlier=pl.int_ranges(of_unit("life") - 1, 0, -1))
        .explode("earlier", empty_as_null=False)
        .select("unit", pl.col(clocks) - pl.col("earlier"), event=pl.lit("installed"))
    )
    return joined([stand_ins, kept])


def expirable(history: pl.DataFrame, horizon: int, fleet: Fleet) -> pl.DataFrame:
    """Each unit's latest life to have opened below the offset `horizon`. Plays `fleet` along."""
    if "event" not in history:
        return NO_EXPIRIES
    is_old_opening = pl.col("event").is_in(OPENING_EVENTS) & (pl.col(OFFSET) < horizon)
    # An import has no offsets, so nothing expires while a running life reaches into one.
    after_imports = ~pl.col(OFFSET).is_null().cum_max(reverse=True).over("unit")
    earliest = pl.col(OFFSET).cum_min(reverse=True)
    with_context = earliest.rolling_min(_ROWS_OF_CONTEXT + 1, min_samples=1).over("unit")
    rows = history.select(
        pl.int_range(pl.len()).alias("row"),
        opening=pl.col(OFFSET),
        keep_from=with_context,
        chosen=(is_old_opening & after_imports).fill_null(False),
    )
    after = fleet.apply(history, estimates=rows["chosen"].to_numpy()).estimates
    assert after is not None
    opened = after.unique(["unit", "life"], keep="first", maintain_order=True)
    opened = opened.unique("unit", keep="last").filter(pl.col("life") > 1)
    placed = opened.select(
        "unit", "life", "row", opened_at=pl.when(~pl.col("calendar")).then("time")
    )
    return placed.join(rows, "row").select(NO_EXPIRIES.columns).cast(NO_EXPIRIES.schema)


def same_estimates(one: Fleet, other: Fleet) -> list[str]:
    """The units that are in the same life in both fleets, with the same estimate."""
    both = one.estimates(details=True).join(other.estimates(details=True), "unit")
    same = np.ones(len(both), np.bool_)
    for name in ("life", "readings", "status"):
        same &= both[name].eq_missing(both[f"{name}_right"]).to_numpy()
    for name in _COMPARED:
        same &= np.isclose(both[name], both[f"{name}_right"], rtol=1e-6, atol=0, equal_nan=True)
    return [*both["unit"].filter(same), *{*one.retired()} & {*other.retired()}]
