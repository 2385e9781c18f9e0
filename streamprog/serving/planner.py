"""A fleet's plan for the server's threads, made from copies of committed states."""

import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from threading import Lock, Thread

import numpy as np
import polars as pl

from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.planning.prospects import Prospects
from streamprog.engine.planning.questions import spares
from streamprog.engine.state.unit_states import UnitStates
from streamprog.errors import InputError

States = Sequence[tuple[Model, UnitStates]]

_WORTH_WAITING_FOR = 0.5
"""Seconds of CPU. A slower plan is made in the background, and the last one served meanwhile."""
_REST = 10
"""Such a plan rests for so many times as long as it took, to leave the worker its core."""


def prospects_of(like: Fleet, states: States) -> Prospects:
    """Partitions differ in their models while a new one is taken up."""
    fleets: dict[str, Fleet] = {}
    for model, part in states:
        if model.version not in fleets:
            fleets[model.version] = like.blank(model)
        fleets[model.version].restore(part)
    return Prospects.joined([fleet.prospects() for fleet in fleets.values() or [like.blank()]])


class StateCopies:
    """The states that a worker or a replay has committed, apart from those it is working on."""

    def __init__(self) -> None:
        self._fleets: dict[int, Fleet] = {}
        self._lock = Lock()

    def take(self, partition: int, fleet: Fleet | None, changed: Sequence[str] | None) -> None:
        """The `changed` units of a partition, or all. With no fleet, the partition has gone."""
        with self._lock:
            copy = self._fleets.pop(partition, None)
            if fleet is None:
                return
            if copy is None or changed is None or copy.model is not fleet.model:
                copy, changed = fleet.blank(), None
            self._fleets[partition] = copy
            states = fleet.export(changed)
            copy.restore(states)
            copy.forget({*(changed or ())} - {*states.units})

    def __call__(self) -> States:
        with self._lock:
            return [(fleet.model, fleet.export()) for fleet in self._fleets.values()]


class Plan:
    """One moment's plan. Its spares are simulated when first asked for."""

    def __init__(self, prospects: Prospects) -> None:
        self.prospects = prospects
        self.spares = lru_cache(maxsize=16)(self._spares)

    def _spares(
        self, units: frozenset[str] | None, months: int | None, by: str | None, ranges: bool = True
    ) -> pl.DataFrame:
        whole = part = self.prospects
        if units is not None:
            part = whole.take(np.flatnonzero(whole.units["unit"].is_in(list(units)).to_numpy()))
        return spares(part, None, months, by=by, fleet=whole, ranges=ranges)


class Planner:
    """Makes the plan again when it is asked for after a change."""

    def __init__(self, like: Fleet, states: Callable[[], States]) -> None:
        self._like, self._states = like, states
        self._plan: Plan | None = None
        self._making = Lock()
        self._outdated, self._cost, self._rest_until = True, 0.0, 0.0
        self.fault: str | None = None
        """Why the latest attempt failed."""

    def changed(self) -> None:
        self._outdated = True

    def plan(self) -> Plan | None:
        """None if there is a `fault`, and no earlier plan."""
        if self._plan is None or self._cost < _WORTH_WAITING_FOR:
            self._make()
        elif self._outdated and not self._making.locked():
            Thread(target=self._make, name="plan", daemon=True).start()
        return self._plan

    def _make(self) -> None:
        with self._making:
            if not self._outdated or time.monotonic() < self._rest_until:
                return
            self._outdated, began = False, time.thread_time()
            try:
                plan = Plan(prospects_of(self._like, self._states()))
            except (InputError, OSError) as error:
                self._outdated, self.fault = True, f"The plan cannot be updated: {error}"
                self._rest_until = time.monotonic() + _REST
                return
            # A small fleet is slow only the first time, while kernels load.
            self._cost = time.thread_time() - began if len(plan.prospects.units) > 1000 else 0.0
            self._plan, self.fault = plan, None
            if self._cost >= _WORTH_WAITING_FOR:
                self._rest_until = time.monotonic() + _REST * self._cost
