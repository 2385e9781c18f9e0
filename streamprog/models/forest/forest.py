"""A stored forest, checked and laid out for its kernels."""

from collections.abc import Mapping

import numpy as np

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.models.forest import steps
from streamprog.models.forest.document import ForestDocument, unpacked
from streamprog.models.forest.steps import CONST, EACH_COLUMN, FEATURE_SPAN, LIMIT
from streamprog.readings.values import attribute_code

_MOST_FEATURES = 5700
"""They must fit in a RUL table, which is the kernel's scratch space, beside 200 trees."""


class Forest:
    """`age_at`, `running_at` and `attributes_at` are places in a unit's row."""

    step = staticmethod(steps.blend)

    def __init__(
        self,
        document: ForestDocument,
        columns: int,
        age_at: int,
        running_at: int,
        attributes_at: Mapping[str, int],
    ) -> None:
        if unknown := document.attributes.keys() - attributes_at.keys():
            raise InputError(f'forest: "{min(unknown)}" is not among the "attributes".')
        self.trees = len(document.sizes)
        self.size = columns * EACH_COLUMN + len(document.attributes) + 2
        if document.sizes and not len(document.limits) == self.size <= _MOST_FEATURES:
            raise InputError(
                "forest: it was fitted to other columns than the model reads. Fit the model again, "
                'or remove its "forest".'
            )
        limits = [getattr(one, name) for one in document.limits for name in LIMIT._fields[:-1]]
        lookups = [
            number
            for name, texts in document.attributes.items()
            for number in (attributes_at[name], len(texts), *map(attribute_code, texts))
        ]
        roots, nodes, leaves, depth = _laid_out(document, self.size)
        parts = [np.zeros(CONST.end), roots, np.array(limits), np.array(lookups), nodes, leaves]
        head = {name: getattr(document, name) for name in CONST._fields[: CONST.columns]}
        head |= {"columns": columns, "attributes": len(document.attributes), "trees": len(roots)}
        head |= {"depth": depth, "age_at": age_at, "running_at": running_at}
        ends = np.cumsum([len(part) for part in parts])
        parts[0][:] = [*head.values(), *ends[1:5]]
        self.constants = np.concatenate(parts, dtype=np.float64)

    def features(self, rows: Floats) -> Floats:
        found = np.empty((len(rows), self.size))
        steps.fill_features(np.ascontiguousarray(rows), self.constants, found)
        return found

    def answers(self, rows: Floats) -> Floats:
        """For each row, the mean and the deviation of ln(RUL + floor), and the trust in them."""
        found, scratch = np.empty((len(rows), 3)), np.empty(self.size + 2 * self.trees)
        steps.fill_answers(np.ascontiguousarray(rows), self.constants, scratch, found)
        return found


def _laid_out(document: ForestDocument, features: int) -> tuple[Floats, Floats, Floats, int]:
    """The roots, nodes, leaves and greatest depth. Kernels check no index, so this does."""
    sizes = np.array(document.sizes, np.int64)
    if not len(sizes):
        return np.empty(0), np.empty(0), np.empty(0), 0
    rows, roots = unpacked(document.nodes), np.cumsum(sizes) - sizes
    damaged = InputError('forest: its "nodes" do not make trees. Fit the model again.')
    if len(rows) != sum(document.sizes) or not np.isfinite(rows).all():
        raise damaged
    (feature, number, last), own = rows.T, np.arange(len(rows))
    is_leaf, root = feature < 0, np.repeat(roots, sizes)
    left = np.where(is_leaf, own, root + last)
    sound = (feature < features) & (left > own) & (left + 1 < root + np.repeat(sizes, sizes))
    if not np.where(is_leaf, (last >= 0) & (np.abs(number) + last < 500), sound).all():
        raise damaged
    children, reached, depth = left.astype(np.int64), roots, 0
    while len(reached := reached[~is_leaf[reached]]):
        reached, depth = np.unique([children[reached], children[reached] + 1]), depth + 1
    nodes = np.empty((len(rows), 2), np.float32)
    nodes[:, 1] = np.where(is_leaf, np.inf, number)
    nodes.view(np.uint32)[:, 0] = children * FEATURE_SPAN + np.maximum(feature, 0)
    leaves = np.ascontiguousarray(rows[:, 1:], np.float32)
    return (
        roots.astype(np.float64),
        nodes.view(np.float64)[:, 0],
        leaves.view(np.float64)[:, 0],
        depth,
    )
