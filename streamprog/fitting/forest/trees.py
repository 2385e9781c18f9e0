"""Growing extremely randomised trees (Geurts, Ernst and Wehenkel 2006) on the log of the RUL."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Bools, Floats, Ints
from streamprog.engine.model import Model
from streamprog.fitting import holdout
from streamprog.fitting.forest.examples import Examples
from streamprog.models.forest.document import Limit, packed
from streamprog.signals.running import FEATURES, PLAIN_FEATURES

KINDS = ("sharp", "smooth")
"""Sharp trees try every plain feature at each split, which suits clean signals. Smooth ones try a
share of all the features and have larger leaves, which suits erratic signals and few lives."""
_MOST_TRIED, _SHARE_TRIED = 160, 0.3
_SIZE = {"max_leaf_nodes": 400, "max_depth": 16}
_MARGIN = 0.15
"""A share of a feature's range. This far beyond it, the forest has no say."""
_WATCHED = ("short mean", "medium mean", "long slope")
_FEW_SIGNALS, _SHARE_OF_A_COLUMN, _SHARE_OF_AN_ATTRIBUTE = 3, 0.2, 0.01
"""A column is watched in full if it is one of few signals, or has this share of the importance."""


class Grown(NamedTuple):
    keys: dict[str, Any]
    """For the model's `forest`."""
    importance: Floats
    """Each feature's share of the variance that the splits removed."""


def grow(
    model: Model, examples: Examples, chosen: Bools, kind: str, trees: int, seed: int
) -> Grown:
    """From the `chosen` examples. Each tree draws its own end for every censored life."""
    from sklearn.tree import ExtraTreeRegressor

    document = model.document.forest
    assert model.forest is not None and document is not None
    table, beyond = examples.table.filter(chosen), examples.beyond[chosen]
    features = model.forest.features(examples.rows[chosen]).clip(-1e30, 1e30)
    features[:, np.isnan(features).all(axis=0)] = 0.0
    typical = np.nanmedian(features, axis=0)
    features = np.where(np.isnan(features), typical, features)
    used, growth = _growth(kind, len(model.inputs), features.shape[1])
    matrix, ages = np.asfortranarray(features[:, used], np.float32), features[:, -2]
    lives = table.select(pl.struct("unit", "life").rank("dense") - 1).to_series().to_numpy()
    weights, left = 1.0 / np.bincount(lives)[lives], table["end"].to_numpy() - ages
    draws = np.random.default_rng(seed).integers(beyond.shape[1], size=(trees, lives.max() + 1))

    def one_tree(number: int) -> Any:
        ruls = left + beyond[np.arange(len(lives)), draws[number, lives]]
        target = np.log(np.clip(ruls, 0.0, document.ceiling) + document.floor)
        target -= number % 2 * np.log(np.maximum(ages, 0.0) + document.young)
        tree = ExtraTreeRegressor(random_state=number + seed % 2**31, **growth)
        return tree.fit(matrix, target, weights, check_input=False)

    grown = holdout.run_each(one_tree, range(trees), matrix.size)
    nodes = [_nodes(tree.tree_, used) for tree in grown]
    importance = np.zeros(features.shape[1])
    importance[used] = np.mean([tree.feature_importances_ for tree in grown], axis=0)
    low, high = features.min(axis=0), features.max(axis=0)
    margins = _MARGIN * np.r_[(high - low)[:-1], high[-2]].clip(0.0)
    columns = zip(low, high, margins, _vigilance(model, importance), typical, strict=True)
    limits = [dict(zip(Limit.model_fields, column, strict=True)) for column in columns]
    sizes = [len(tree) for tree in nodes]
    return Grown({"limits": limits, "sizes": sizes, "nodes": packed(np.vstack(nodes))}, importance)


def _growth(kind: str, columns: int, features: int) -> tuple[Ints, dict[str, int]]:
    """The features to split on, and the trees' settings."""
    # The last, the age when first read, would only tell the trees one unit from another.
    used = np.arange(features - 1)
    if kind == "sharp":
        used = used[(used >= columns * len(FEATURES)) | (used % len(FEATURES) < PLAIN_FEATURES)]
    share, leaf = (1.0, 3) if kind == "sharp" else (_SHARE_TRIED, 5)
    tried = min(round(share * len(used)), _MOST_TRIED)
    return used, _SIZE | {"max_features": tried, "min_samples_leaf": leaf}


def _nodes(tree: Any, used: Ints) -> Floats:
    is_leaf = tree.children_left < 0
    assert (tree.children_right == tree.children_left + 1)[~is_leaf].all(), "grown best first"
    leaves = [np.full(len(is_leaf), -1.0), tree.value[:, 0, 0], np.maximum(tree.impurity, 0.0)]
    return np.where(is_leaf, leaves, [used[tree.feature], tree.threshold, tree.children_left]).T


def _vigilance(model: Model, importance: Floats) -> Floats:
    """How much of its weight the forest loses when each feature is missing or out of range."""
    own = len(model.inputs) * len(FEATURES)
    columns = importance[:own].reshape(-1, len(FEATURES)).sum(axis=1) / _SHARE_OF_A_COLUMN
    if len(model.signals) <= _FEW_SIGNALS:
        columns[: len(model.signals)] = 1.0
    watched = np.outer(columns, np.isin(FEATURES, _WATCHED)).ravel()
    return np.hstack([watched, importance[own:-2] / _SHARE_OF_AN_ATTRIBUTE, 1.0, 1.0]).clip(max=1.0)
