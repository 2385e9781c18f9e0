"""Adding a forest to a fitted model, as far as held-out units justify it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.engine.model import Model
from streamprog.fitting import holdout
from streamprog.fitting.calibration import Outcomes
from streamprog.fitting.candidates import descriptors
from streamprog.fitting.failures import count_failures, end_of
from streamprog.fitting.forest import columns
from streamprog.fitting.forest.examples import Examples, examples
from streamprog.fitting.forest.trees import KINDS, grow
from streamprog.fitting.forest.weighing import Weighing
from streamprog.fitting.paths import reading_interval
from streamprog.fitting.training import Training
from streamprog.models.forest.document import ForestSpec
from streamprog.readings.history import History
from streamprog.signals.running import FEATURES

_TREES, _TREES_IN_A_FOLD = 48, 16
_FEWEST_FAILURES, _FEWEST_IF_ASKED = 8, 4
_LEAST_SHARE_FAILED = 0.15
_MOST_UNITS, _MOST_READINGS = 600, 2_000_000
_LEAST_GAIN, _STANDARD_ERRORS = 0.03, 1.0
_FEATURES_REPORTED = 8


def with_forest(
    model: Model,
    training: Training,
    predictions: pl.DataFrame | None,
    asked: ForestSpec,
    progress: Callable[[str], None],
) -> tuple[Model, dict[str, Any]]:
    """The model, with a forest if one is kept, and the record of why.

    `predictions` are the family's for held-out units, beside the truth and their `fold`.
    """
    lives = [life for life in training.histories if life.age_known and not life.services]
    table = holdout.life_table(lives)
    if predictions is not None:
        predictions = predictions.join(table, ["unit", "life"], "semi", maintain_order="left")
    if reason := _why_not(model, lives, predictions, asked):
        return model, {"kept": False, "reason": reason}
    assert predictions is not None
    progress("growing a forest")
    readings, seed = _sample(training, predictions), training.spec.seed
    bare = _without_trees(model, training, lives, asked)
    found = examples(bare, readings, table.join(readings, "unit", "semi"), predictions)
    keys = ["unit", "life", "age"]
    scored = predictions.join(
        found.table.select(keys).with_row_index(), keys, maintain_order="left"
    )
    if reason := _why_not(model, lives, scored, asked):
        return model, {"kept": False, "reason": reason}
    assert bare.forest is not None
    family = Outcomes.of(scored).widened(model.document.widening)
    tried = []
    for kind in KINDS:
        weighing = Weighing(
            family, _held_out(bare, found, scored, kind, seed), bare.forest.constants
        )
        tried.append((weighing.best(asked.caution), weighing, kind))
    best, weighing, kind = min(tried, key=lambda one: one[0].losses.mean())
    alone = weighing.family_alone()
    gains, failed = alone - best.losses, family.by_life(family.censored.astype(float)) < 0.5
    gain, error = gains.mean() / alone.mean(), gains.std() / alone.mean() / np.sqrt(len(gains) - 1)
    # A censored life rewards any later prediction, so the failed ones must gain too.
    helps = gain >= max(_LEAST_GAIN, _STANDARD_ERRORS * error) and gains[failed].mean() > 0.0
    record = {
        "kept": bool(helps or asked.always),
        "lives": len(gains),
        "trees": kind,
        "loss": {
            "family": alone.mean(),
            "forest": weighing.forest_alone().mean(),
            "blend": best.losses.mean(),
        },
        "gain": gain,
        "gain_standard_error": error,
    }
    if not record["kept"]:
        return model, record | {"reason": "held-out units showed no clear gain"}
    grown = grow(bare, found, found.learnable, kind, _TREES, seed)
    record |= {"coverage": best.coverage, "importance": _importance(bare, grown.importance)}
    return _with(bare, grown.keys | {"log_odds": best.log_odds, "stretch": best.stretch}), record


def _why_not(
    model: Model, lives: list[History], predictions: pl.DataFrame | None, asked: ForestSpec
) -> str | None:
    if model.document.service or (model.document.covariate and not asked.always):
        return "it cannot tell what other services or another covariate would do"
    if count_failures(lives) < _LEAST_SHARE_FAILED * len(lives):
        return "too few of the lives have failed"
    fewest = _FEWEST_IF_ASKED if asked.always else _FEWEST_FAILURES
    if predictions is None or predictions.filter(~pl.col("censored"))["unit"].n_unique() < fewest:
        return f"it takes {fewest} failures of known age, in a fleet that is not mostly healthy"
    return None


def _sample(training: Training, predictions: pl.DataFrame) -> pl.DataFrame:
    """The readings of the units that were held out, and of as many others as the limits allow."""
    readings = training.readings
    units = holdout.shuffled(readings["unit"].unique(), training.spec.seed)
    count = min(_MOST_UNITS, _MOST_READINGS * len(units) // readings.height)
    if training.preprocessor.peers:
        return readings
    return holdout.split(readings, [*units[:count], *predictions["unit"].unique()])[1]


def _without_trees(
    model: Model, training: Training, lives: list[History], asked: ForestSpec
) -> Model:
    """A model whose units keep the features."""
    readings, taken = training.readings, [*model.columns, *descriptors(training.spec)]
    life = float(np.median([end_of(one) for one in lives if one.failed_at is not None])) or 1.0
    further = columns.matching(asked.columns, readings, taken)
    failed = {one.unit for one in lives if one.failed_at is not None}
    found = columns.found_attributes(readings, taken + further, failed)
    names = [*model.preprocessor.attributes, *found]
    interval = reading_interval(lives)
    # States depend on the spans, so they are rounded: a refit can then often keep the states.
    shortest, longest = 2.0 ** np.round(np.log2([min(interval, 0.03 * life), 0.1 * life]))
    forest = {
        "spans": [shortest, np.sqrt(shortest * longest), longest],
        "columns": further,
        "attributes": {name: columns.known_texts(readings, name) for name in names},
        "floor": np.clip(interval, 0.002 * life, 0.02 * life),
        "caution": asked.caution,
        "ceiling": 3.0 * max(life, *map(end_of, lives)),
        "young": 0.25 * life,
        "memory": max(0.2 * life, 5.0 * interval),
    }
    return model.replace(attributes=names or None, forest=forest)


def _with(bare: Model, keys: dict[str, Any]) -> Model:
    return bare.replace(forest=bare.to_dict()["forest"] | keys)


def _held_out(bare: Model, found: Examples, scored: pl.DataFrame, kind: str, seed: int) -> Floats:
    """The answers for the `scored` rows, from trees that saw no unit of their fold."""
    answers = np.empty((scored.height, 3))
    for (fold,), own in scored.group_by("fold"):
        others = found.learnable & ~found.table["unit"].is_in(own["unit"].implode()).to_numpy()
        forest = _with(bare, grow(bare, found, others, kind, _TREES_IN_A_FOLD, seed).keys).forest
        assert forest is not None
        rows = found.rows[own["index"].to_numpy()]
        answers[scored["fold"].to_numpy() == fold] = forest.answers(rows)
    return answers


def _importance(model: Model, shares: Floats) -> dict[str, float]:
    """Of the features that mattered most, the greatest first."""
    assert model.document.forest is not None
    names = [f"{column}: {feature}" for column in model.inputs for feature in FEATURES]
    names += [*model.document.forest.attributes, "age"]
    order = np.argsort(-shares[:-1], kind="stable")[:_FEATURES_REPORTED]
    return {names[index]: round(float(shares[index]), 3) for index in order}
