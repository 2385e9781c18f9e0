"""Which units form each peer group. It is derived from the units' rows, and never stored."""

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.engine.loop.peer_rounds import count_round, take_entries
from streamprog.engine.loop.peer_state import GROUP, MEMBER, WORK, Rounds
from streamprog.engine.loop.update_loop import UpdateLoop
from streamprog.engine.state.store import UnitStore
from streamprog.signals.peers import PeerRules


class PeerGroups:
    """Valid while only its own `compare` changes the store's units."""

    def __init__(self, store: UnitStore, loop: UpdateLoop, rules: PeerRules) -> None:
        self._store, self._loop = store, loop
        self._rules = np.array([rules.within, rules.within_seconds, *rules.centre])
        self._numbers: dict[float, int] = {}
        self._groups = np.empty((0, GROUP.end), np.int64)
        self._members = np.full((len(store), MEMBER.end), -1, np.int64)
        groups = self._numbered(store.rows[: len(store), loop.layout.peer_group_at])
        for slot, group in enumerate(groups.tolist()):
            if group >= 0:
                self._members[slot, : MEMBER.source] = group, self._groups[group, GROUP.first]
                self._groups[group, GROUP.first] = slot
        for group in range(len(self._groups)):
            count_round(store.rows, self._groups, self._members, group, loop.plans)
        self._largest = int(np.bincount(groups + 1, minlength=2)[1:].max())
        self._sourced: list[Ints] = []

    def compare(self, slots: Ints, sources: Ints, entries: Floats) -> tuple[Ints, Ints, Floats]:
        """The slots, sources and entries that go on. A source is -1 if of an earlier batch."""
        store, plan = self._store, self._loop.plan
        if (short := len(store.rows) - len(self._members)) > 0:
            self._members = np.pad(self._members, ((0, short), (0, 0)), constant_values=-1)
        joining = self._numbered(entries[:, -1 - plan["signals"]])
        before = self._members[slots, MEMBER.group]
        self._largest = min(
            self._largest + int(((joining >= 0) & (joining != before)).sum()), len(store)
        )
        touched = len(np.unique(np.r_[joining, before]))
        room = 2 * len(slots) + min(touched * self._largest, len(store))
        released, origins = np.empty((room, entries.shape[1])), np.zeros((room + 1, 2), np.int64)
        work = np.empty((self._largest, WORK.values + plan["inputs"]))
        constants = self._loop.constants[plan["stage_constants_at"] :]
        state = (store.rows, store.changed, self._groups, self._members)
        rounds = Rounds(*state, self._rules, constants, released, origins, work)
        take_entries(rounds, slots, sources, joining, entries, self._loop.plans)
        self._sourced.append(slots)
        count = origins[-1, 0]
        return origins[:count, 0].copy(), origins[:count, 1].copy(), released[:count]

    def end_batch(self) -> None:
        for slots in self._sourced:
            self._members[slots, MEMBER.source] = -1
        self._sourced = []

    def _numbered(self, codes: Floats) -> Ints:
        """Each code's group, made if it is new; -1 for NaN."""
        distinct, places = np.unique(codes, return_inverse=True)
        numbers = [
            self._numbers.setdefault(code, len(self._numbers)) if code == code else -1
            for code in distinct.tolist()
        ]
        if more := len(self._numbers) - len(self._groups):
            self._groups = np.vstack([self._groups, np.tile([-1, 0, 0, 0], (more, 1))])
        return np.array(numbers, np.int64)[places]
