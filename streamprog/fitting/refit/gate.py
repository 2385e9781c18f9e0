"""The gate: a candidate goes into use only if it predicts unseen units at least as well."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamprog.arrays import Floats
from streamprog.engine.model import Model

LIKELIHOOD = "log-likelihood"
RUL_SCORE = "RUL score"
_MOST_FROM_ONE_LIFE = 2.0
"""Corrupt readings are absurdly unlikely under a sound model. Unbounded, a few such lives would
outvote all the others in favour of a candidate that had learnt the corruption."""


@dataclass(frozen=True)
class Decision:
    """What a refit came to. `candidate` is None when there was too little to fit."""

    kind: str
    candidate: Model | None
    passed: bool
    reason: str
    figures: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.candidate is None:
            return f"no {self.kind} refit: {self.reason}"
        verdict = "passed" if self.passed else "was refused"
        return f"{self.kind} refit {self.candidate.version} {verdict}: {self.reason}"


@dataclass(frozen=True)
class GateScores:
    """Two models' scores on the same held-out lives. Higher is better."""

    measure: str
    units: Sequence[str]
    in_use: Floats
    candidate: Floats

    @classmethod
    def pooled(cls, trials: Sequence["GateScores"]) -> "GateScores":
        return cls(
            trials[0].measure,
            [unit for trial in trials for unit in trial.units],
            np.concatenate([trial.in_use for trial in trials]),
            np.concatenate([trial.candidate for trial in trials]),
        )


def provenance(model: Model) -> dict[str, Any]:
    """How the model was fitted; empty if it was written by hand."""
    return model.document.fit or {}


def judge(kind: str, candidate: Model, trial: GateScores, **figures: Any) -> Decision:
    converged = provenance(candidate).get("converged", True)
    with np.errstate(invalid="ignore"):
        differences = np.nan_to_num(trial.candidate - trial.in_use, nan=-np.inf)
    gains = differences.clip(-_MOST_FROM_ONE_LIFE, _MOST_FROM_ONE_LIFE)
    gain = float(gains.mean())
    figures |= {
        "converged": converged,
        "measure": trial.measure,
        "held_out_lives": len(gains),
        "mean_gain": gain,
        "gain_standard_error": float(gains.std() / np.sqrt(len(gains))),
        "share_predicted_better": float(np.mean(gains > 0)),
        "units_gaining_most": [trial.units[row] for row in np.argsort(-differences)[:5]],
    }
    if not converged:
        return Decision(kind, candidate, False, "its fit did not converge.", figures)
    comparison = "at least as well as" if gain >= 0 else "worse than"
    reason = (
        f"it predicts {len(gains)} held-out lives {comparison} the model in use "
        f"({trial.measure} {gain:+.3g} a life)."
    )
    return Decision(kind, candidate, gain >= 0, reason, figures)
