"""Histories in one array, so that a fit can run a family's step over all of them many times."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.compiled import Step, address_of, call_step, lean_kernel
from streamprog.models.cores import in_chunks
from streamprog.models.family import Family
from streamprog.readings.history import History

_READINGS_A_CHUNK = 100_000


class Packed:
    """Unit `i` has the rows `edges[i]:edges[i + 1]` of `ages` and `values`."""

    def __init__(self, histories: Sequence[History]) -> None:
        self.edges = np.cumsum([0, *(len(h.ages) for h in histories)], dtype=np.int64)
        self.ages = np.concatenate([h.ages for h in histories], dtype=np.float64)
        self.values = np.require(np.concatenate([h.values for h in histories]), np.float64, "C")
        self.age_known = np.array([h.age_known for h in histories])
        self._recent: dict[Hashable, Floats] = {}

    def states(self, family: Family, step: Step | None = None) -> Floats:
        """Each unit's state after all its readings. `step` replaces the family's update."""
        blanks = np.array([family.initial_state("unknown age"), family.initial_state("known age")])
        states = blanks[self.age_known.astype(np.intp)]
        address = address_of(step or family.kernels.update)

        def work(chunk: slice) -> None:
            edges = self.edges[chunk.start : chunk.stop + 1]
            _run(address, states[chunk], family.constants, edges, self.ages, self.values)

        in_chunks(work, len(states), _READINGS_A_CHUNK * len(states) // (len(self.ages) + 1) + 1)
        return states

    def cached_states(
        self,
        family: Family,
        key: Hashable,
        step: Step | None = None,
        valid: Callable[[Floats], bool] | None = None,
    ) -> Floats:
        """Most moves of a search change only the prior, and need no pass over the readings.

        `key` holds the parameters that states depend on, unless `valid` says that these need more.
        """
        if (states := self._recent.get(key)) is None:
            states = self.states(family, step)
            if valid is None or valid(states):
                self._recent = dict([*self._recent.items(), (key, states)][-4:])
        return states


@lean_kernel
def _run(
    step: int, states: Floats, constants: Floats, edges: Ints, ages: Floats, values: Floats
) -> None:
    for unit in range(len(states)):
        for row in range(edges[unit], edges[unit + 1]):
            call_step(step, states[unit], constants, ages[row], values[row])
