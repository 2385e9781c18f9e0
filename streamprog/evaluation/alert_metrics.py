"""How much warning alert rules would have given, and how much good life they would have cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.fitting.warning import is_warning

_EARLY_SHARE_OF_LIFE = 0.5
_LEADS = ("lead_min", "lead_median", "lead_max", "life_given_up")


def alert_leads(
    rules: Sequence[AlertRule],
    events: Sequence[AlertEvent],
    lives: pl.DataFrame,
    early: float | None,
    *,
    followed_to_the_end: bool,
) -> pl.DataFrame:
    """One row a rule and life: the `lead` of its first alert, and the `verdict`.

    An alert is `early` with a lead above `early` (by default, half of the life), else `timely`.
    A failure with no alert before it is `missed`. A life that is still running is `quiet` without
    an alert, and `open` while it is too soon to call its alert early.
    """
    fired = pl.DataFrame(
        [(e.rule, e.unit, e.life, e.age) for e in events if is_warning(e)],
        schema={"rule": pl.String, "unit": pl.String, "life": pl.Int64, "age": pl.Float64},
        orient="row",
    )
    first = fired.group_by("rule", "unit", "life").agg(pl.col("age").min())
    names = pl.DataFrame({"rule": [rule.name for rule in rules]}, {"rule": pl.String})
    lead, censored = pl.col("lead"), pl.col("censored")
    limit = _EARLY_SHARE_OF_LIFE * pl.col("end") if early is None else early
    verdict = (
        pl.when(lead > limit).then(pl.lit("early"))
        .when(censored & lead.is_not_null()).then(pl.lit("open"))
        .when(lead > 0).then(pl.lit("timely"))
        .when(censored | (not followed_to_the_end)).then(pl.lit("quiet"))
        .otherwise(pl.lit("missed"))
    )  # fmt: skip
    return (
        names.join(lives, how="cross")
        .join(first, on=["rule", "unit", "life"], how="left", maintain_order="left")
        .with_columns(lead=pl.col("end") - pl.col("age"))
        .with_columns(verdict=verdict)
    )


def summarise_alerts(leads: pl.DataFrame) -> list[dict[str, Any]]:
    """For each rule, the count of each verdict and the lead times before failures."""
    summaries = []
    for (rule,), rows in leads.group_by("rule", maintain_order=True):
        verdicts = rows["verdict"].to_list()
        summary = {"rule": rule}
        summary |= {v: verdicts.count(v) for v in ("timely", "missed", "early", "open", "quiet")}
        warned = rows.filter(~pl.col("censored") & (pl.col("lead") > 0))
        lead, life = warned["lead"].to_numpy(), warned["end"].to_numpy()
        summary |= dict.fromkeys(_LEADS)
        if lead.size:
            values = (*np.quantile(lead, [0.0, 0.5, 1.0]), np.mean(lead / life))
            summary |= dict(zip(_LEADS, map(float, values), strict=True))
        summaries.append(summary)
    return summaries
