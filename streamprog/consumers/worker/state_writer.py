"""Turns units' states into records of the state topic, also when one transaction cannot hold them.

Too many states are first staged under keys of their own, where no reader heeds them. They all take
effect when a checkpoint names their stage. Later commits move them to their usual keys.
"""

import secrets
from collections.abc import Collection, Iterable
from itertools import islice

from streamprog.engine.fleet import Fleet
from streamprog.formats.messages.partition_state import PartitionState, staged_key, state_keys
from streamprog.formats.stored.state_record import encode_states

Keyed = list[tuple[bytes, bytes | None]]


class StateWriter:
    def __init__(self, stored: PartitionState) -> None:
        saved = stored.checkpoint
        self._stage = saved.stage if saved else None
        self._staged = dict.fromkeys(stored.staged.get(self._stage or "", ()))
        self._abandoned = [
            staged_key(stage, unit)
            for stage, units in stored.staged.items()
            if stage != self._stage
            for unit in units
        ]

    @property
    def stage(self) -> str | None:
        """For the checkpoint."""
        return self._stage if self._staged else None

    def write(self, fleet: Fleet, units: Collection[str]) -> Keyed:
        """Those of `units` that the fleet does not have are deleted."""
        states = fleet.export(units)
        keyed: Keyed = list(zip(state_keys(states.units), encode_states(states), strict=True))
        if len(states) < len(units):
            keyed += [(key, None) for key in state_keys(sorted({*units} - {*states.units}))]
        return keyed + self._unstage(units)

    def write_ahead(self, fleet: Fleet, units: Collection[str]) -> tuple[Keyed, list[str]]:
        """Records that may be committed ahead of the checkpoint, and the units left to `write`."""
        wanted = {**dict.fromkeys(units), **self._staged}
        self._abandoned += [key for key, _ in self._unstage(list(self._staged))]
        states = fleet.export(wanted)
        self._stage, self._staged = secrets.token_hex(4), dict.fromkeys(states.units)
        keys = (staged_key(self._stage, unit) for unit in states.units)
        deleted = [unit for unit in wanted if unit not in self._staged]
        return list(zip(keys, encode_states(states), strict=True)), deleted

    def tidy(self, fleet: Fleet, most: int) -> Keyed:
        """Move some staged states to their usual keys, and delete some that are of no use."""
        unwanted, self._abandoned = self._abandoned[:most], self._abandoned[most:]
        moved = self.write(fleet, list(islice(self._staged, most))) if self._staged else []
        return moved + [(key, None) for key in unwanted]

    def _unstage(self, units: Iterable[str]) -> Keyed:
        staged = [unit for unit in units if unit in self._staged] if self._staged else []
        for unit in staged:
            del self._staged[unit]
        return [(staged_key(self._stage or "", unit), None) for unit in staged]
