"""What a backtest found."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from streamprog.evaluation.alert_metrics import summarise_alerts
from streamprog.evaluation.baselines import BASELINES, as_predictions
from streamprog.evaluation.costs import POLICY_SCHEMA, advice
from streamprog.evaluation.folds import Fold
from streamprog.evaluation.maintainer import maintainer_figures, verdict
from streamprog.evaluation.metrics import ErrorScale, measure
from streamprog.fitting.training import Training
from streamprog.formats.config.spec import Spec
from streamprog.notebook.text import card

RESULT_FORMAT = 1


@dataclass(frozen=True, repr=False)
class BacktestResult:
    """The predictions of a backtest, and their scores."""

    spec: Spec
    folds: list[Fold]
    rows: pl.DataFrame
    """Every prediction, beside the baselines' and the truth."""
    last_only: bool
    """Whether only each unit's last prediction is scored, as with a truth file."""
    leads: pl.DataFrame
    """The first alert of each rule in each life, and the verdict on it."""
    error_scale: ErrorScale
    training: Training
    notes: list[str]
    clock_unit: str | None = None
    """What ages and RULs count, if the data say."""
    policies: Sequence[dict[str, Any]] = ()
    """What each way of replacing units would have cost, if costs were given."""

    @property
    def costs(self) -> pl.DataFrame:
        return pl.DataFrame(self.policies, POLICY_SCHEMA)

    def advice(self) -> list[str]:
        return [advice(self.policies)] if self.policies else []

    @property
    def predictions(self) -> pl.DataFrame:
        """The model's scored predictions beside the truth, which is a lower bound if censored.

        >>> result.predictions["unit"].n_unique()
        12
        """
        first = ("unit", "life", "fold", "time", "age", "status", "truth", "censored")
        return self.scored("model").select(*first, pl.col("^rul_.*$"))

    def scored(self, method: str) -> pl.DataFrame:
        """The rows that count, with the predictions of the model or of a baseline."""
        rows = self.rows
        if self.last_only:
            rows = rows.unique("unit", keep="last", maintain_order=True)
        return rows if method == "model" else as_predictions(rows, method)

    @cached_property
    def metrics(self) -> dict[str, dict[str, Any]]:
        """Each metric by name, for `model`, `age_alone` and `straight_line`.

        >>> result.metrics["model"]["log_error"] < 0.2
        True
        """
        return {
            method: measure(self.scored(method), self.error_scale, intervals=intervals)
            for method, intervals in {"model": True, **BASELINES}.items()
        }

    @property
    def alerts(self) -> list[dict[str, Any]]:
        return summarise_alerts(self.leads)

    @cached_property
    def maintenance(self) -> dict[str, Any] | None:
        """Failures warned of, false alerts, and expected against actual failures.

        None when the units were not followed to their ends, as with a truth file.

        >>> result.maintenance is None
        False
        """
        if self.last_only:
            return None
        lives = [life for fold in self.folds for life in self.training.lives_in(fold.readings)]
        events, rules = [e for fold in self.folds for e in fold.alerts], self.folds[0].rules
        return maintainer_figures(self.rows, lives, rules, events, self.error_scale.horizon)

    def verdict(self) -> list[str]:
        """`maintenance` in sentences.

        >>> any("fail" in sentence for sentence in result.verdict())
        True
        """
        return verdict(self.maintenance) if self.maintenance else []

    @cached_property
    def counts(self) -> dict[str, int]:
        rows = self.scored("model")
        lives = rows.unique(["unit", "life"])
        censored = int(lives["censored"].sum())
        return {
            "units": lives["unit"].n_unique(),
            "failed": lives.height - censored,
            "censored": censored,
            "predictions": rows.height,
        }

    def describe(self) -> str:
        counts, families = self.counts, Counter(fold.model.family.name for fold in self.folds)
        split = f"{len(self.folds)} folds" if len(self.folds) > 1 else "a fixed split"
        used = (f"{name} in {n}" if len(families) > 1 else name for name, n in families.items())
        return (
            f"Scored {counts['predictions']:,} predictions for {counts['units']:,} held-out units "
            f"({counts['failed']:,} lives failed, {counts['censored']:,} censored) in {split}, "
            f"with horizon {self.error_scale.horizon:g}. Family: {', '.join(used)}."
        )

    def table(self) -> pl.DataFrame:
        """One row a metric. `low` and `high` are the model's 95 % sampling interval.

        >>> "log_error" in result.table()["metric"]
        True
        """
        ranges = self.metrics["model"]["sampling_intervals"]
        baselines = [self.metrics[name] for name in BASELINES]
        rows = [
            (name, value, *ranges.get(name, (None, None)), *(other[name] for other in baselines))
            for name, value in self.metrics["model"].items()
            if name != "sampling_intervals"
        ]
        for alert in self.alerts:
            rule = alert.pop("rule")
            rows += [(f"{rule}: {name}", value, *[None] * 4) for name, value in alert.items()]
        for policy in self.costs.to_dicts():
            title = policy.pop("policy")
            rows += [(f"{title}: {k}", v, *[None] * 4) for k, v in policy.items() if v is not None]
        numbers = dict.fromkeys(("model", "low", "high", *BASELINES), pl.Float64)
        return pl.DataFrame(rows, schema={"metric": pl.String, **numbers}, orient="row")

    def to_dict(self) -> dict[str, Any]:
        """Everything but the single predictions, ready for JSON.

        >>> result.to_dict()["units"]
        12
        """
        return {
            "format": RESULT_FORMAT,
            "spec": self.spec.to_dict(),
            "horizon": self.error_scale.horizon,
            **self.counts,
            "metrics": self.metrics,
            "alerts": self.alerts,
            "maintenance": self.maintenance,
            **({"costs": list(self.policies)} if self.policies else {}),
            "folds": [
                {
                    "units": fold.readings["unit"].unique().sort().to_list(),
                    "family": fold.model.family.name,
                    "time_scale": fold.model.parameters.get("time_scale"),
                    "widening": fold.model.document.widening,
                }
                for fold in self.folds
            ],
        }

    def _repr_html_(self) -> str:
        lines = [("", line) for line in (self.describe(), *self.verdict())]
        return card("Backtest", lines, self.table())

    def __repr__(self) -> str:
        return f"Backtest({self.describe()})"
