"""The gate: a candidate goes into use only if it predicts unseen units at least as well."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from streamprog.arrays import Floats
from streamprog.engine.model import Model

Kind = Literal["quick", "full"]
LIKELIHOOD = "log-likelihood"
RUL_SCORE = "RUL score"
_MOST_NAMED = 50
_MOST_FROM_ONE_LIFE = 2.0
"""Corrupt readings are absurdly unlikely under a sound model. Unbounded, a few such lives would
outweigh all the others in favour of a candidate that had learnt the corruption."""


@dataclass(frozen=True)
class Decision:
    """The result of a refit. `candidate` is None when there was too little to fit."""

    kind: Kind
    candidate: Model | None
    passed: bool
    reason: str
    figures: dict[str, Any] = field(default_factory=dict)
    failed: bool = False
    """The fit could not be made, though there was enough to fit."""

    def naming(self, left_out: Sequence[tuple[str, int]]) -> "Decision":
        """With a word on the corrupt lives, each a unit and a number, that it left out."""
        if not left_out:
            return self
        names = [f"{unit}/{life}" for unit, life in left_out[:_MOST_NAMED]]
        said = (
            f" Lives left out for absurd readings: {len(left_out)}, such as {', '.join(names[:3])}."
        )
        figures = self.figures | {"lives_left_out": names}
        return replace(self, reason=self.reason + said, figures=figures)

    def __str__(self) -> str:
        if self.candidate is None:
            return f"no {self.kind} refit: {self.reason}"
        verdict = "passed" if self.passed else "was refused"
        return f"{self.kind} refit {self.candidate.version} {verdict}: {self.reason}"


@dataclass(frozen=True)
class GateScores:
    """Two models' scores on the held-out lives of one fold. Higher is better."""

    units: Sequence[str]
    in_use: Floats
    candidate: Floats


def provenance(model: Model) -> dict[str, Any]:
    """How the model was fitted; empty if it was written by hand."""
    return model.document.fit or {}


def judge(
    kind: Kind, candidate: Model, measure: str, folds: Sequence[GateScores], **figures: Any
) -> Decision:
    converged = provenance(candidate).get("converged", True)
    units = [unit for fold in folds for unit in fold.units]
    with np.errstate(invalid="ignore"):
        differences = np.concatenate([fold.candidate - fold.in_use for fold in folds])
    differences = np.nan_to_num(differences, nan=-np.inf)
    gains = differences.clip(-_MOST_FROM_ONE_LIFE, _MOST_FROM_ONE_LIFE)
    gain = float(gains.mean())
    figures |= {
        "converged": converged,
        "measure": measure,
        "held_out_lives": len(gains),
        "mean_gain": gain,
        "gain_standard_error": float(gains.std() / np.sqrt(len(gains))),
        "share_predicted_better": float(np.mean(gains > 0)),
        "units_gaining_most": [units[row] for row in np.argsort(-differences)[:5]],
    }
    if not converged:
        return Decision(kind, candidate, False, "its fit did not converge.", figures)
    comparison = "at least as well as" if gain >= 0 else "worse than"
    reason = (
        f"it predicts {len(gains)} held-out lives {comparison} the model in use "
        f"({measure} {gain:+.3g} a life)."
    )
    return Decision(kind, candidate, gain >= 0, reason, figures)
