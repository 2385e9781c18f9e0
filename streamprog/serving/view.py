"""What a worker, a replay or `serve` gives the server to show: one FleetView for each fleet."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.fleet import Fleet
from streamprog.errors import InputError
from streamprog.formats.config.http_options import HttpOptions
from streamprog.serving.planner import Planner, StateCopies, States
from streamprog.serving.process_metrics import ProcessMetrics
from streamprog.serving.snapshot import (
    NO_PARTITION,
    PARTITION,
    Alert,
    Change,
    EstimateTable,
    Snapshot,
)

_OWN_COLUMNS = frozenset(("seen", "silent", "last_reading_age", "alerts", PARTITION))


@dataclass(frozen=True)
class UnitHistory:
    """What a unit's view is drawn from. The server replays it apart from the running fleet."""

    fleet: Fleet | None = None
    """A blank Fleet that nothing else uses, to replay the readings in."""
    readings: pl.DataFrame | None = None
    """The unit's readings and events, in the order in which they applied."""
    present: Fleet | None = None
    """A Fleet with the unit's committed state, which a replay of part of its history would miss."""
    estimates: pl.DataFrame | None = None
    """Estimates as they were published, to draw where the readings do not reach."""
    alerts: Sequence[Alert] | None = None
    """The alert events as they were sent, which a replay under a newer model would not repeat."""
    note: str | None = None
    """Why something is missing."""


class FleetView:
    """The committed state of one fleet. Call `load`, `update` and `unload` from one thread.

    `fleet` is read only for its name, model, rules and labels. With `live` off, as when a file
    is replayed, "now" is the newest timestamp among the readings. Plans are made from `states`,
    or else from copies that the view keeps: in a worker, only if there is a life limit or costs.
    """

    def __init__(
        self,
        fleet: Fleet,
        options: HttpOptions,
        *,
        history: Callable[[str], UnitHistory] | None = None,
        states: Callable[[], States] | None = None,
        live: bool = True,
        simulated: bool = False,
    ) -> None:
        if taken := _OWN_COLUMNS.intersection(fleet.labels):
            raise InputError(f'another column is named "{min(taken)}": rename the label.')
        self.name = fleet.name or "fleet"
        self.rules, self.labels = fleet.rules, fleet.labels
        self.model, self.horizon = fleet.model, fleet.horizon
        self.options = options
        self.history = history
        self.live = live
        self.simulated = simulated
        self.metrics = ProcessMetrics(self.name)
        self.notice: str | None = None
        """Shown across the top of the page, as when the broker is out of reach."""
        self.workers: int | None = None
        """How many the group has, where that is known."""
        self.clock_unit = options.clock_unit
        self.latest = EstimateTable(self.labels)
        self.life_limit, self.costs = fleet.options.life_limit, fleet.options.costs
        self.has_policy = bool(self.life_limit or self.costs)
        self._copies = StateCopies() if not states and (history or self.has_policy) else None
        states = states or self._copies
        self.planner = Planner(fleet.blank(), states) if states else None
        self._counted: dict[int, dict[str, int]] = {}

    def load(
        self,
        fleet: Fleet,
        *,
        partition: int = NO_PARTITION,
        seen: Mapping[str, float] | None = None,
    ) -> None:
        """Show all of `fleet` in place of what the partition had: after a restore or a new model.

        `seen` says when units were last heard from, for readings that carry no timestamp.
        """
        estimates = fleet.estimates(details=True)
        now = time.time()
        last_seen = [(seen or {}).get(unit, now) for unit in estimates["unit"]]
        estimates = estimates.with_columns(seen=pl.Series(last_seen, dtype=pl.Float64))
        self._copy(partition, fleet)
        firing = [alert | {"state": "firing"} for alert in fleet.firing().to_dicts()]
        self.latest.record(Change(partition, owned=True, estimates=estimates, alerts=firing))
        self._counted[partition] = dict(fleet.counts)
        self._track_model_and_counts(fleet, partition)

    def update(
        self,
        fleet: Fleet,
        changed: Sequence[str],
        alerts: Iterable[AlertEvent] = (),
        *,
        partition: int = NO_PARTITION,
        estimates: pl.DataFrame | None = None,
    ) -> None:
        """Show the `changed` units as they are now; those that were retired are removed.

        Pass `estimates` if `fleet.estimates(details=True, units=changed)` is already at hand.
        """
        if estimates is None:
            estimates = fleet.estimates(details=True, units=changed)
        gone = [] if len(estimates) == len(changed) else list({*changed} - {*estimates["unit"]})
        estimates = estimates.with_columns(seen=pl.lit(time.time()))
        self._copy(partition, fleet, changed)
        events = [alert.to_dict() for alert in alerts]
        self.latest.record(Change(partition, gone=gone, estimates=estimates, alerts=events))
        for event in events:
            self.metrics.add("alert_events", state=event["state"])
        self._track_model_and_counts(fleet, partition)

    def unload(self, partition: int) -> None:
        """Stop showing a partition that has moved to another worker."""
        self.latest.record(Change(partition, owned=False))
        self._copy(partition, None)
        self.metrics.drop(partition=partition)
        self._counted.pop(partition, None)

    def states_changed(self) -> None:
        if self.planner:
            self.planner.changed()

    def snapshot(self) -> Snapshot:
        return self.latest.snapshot()

    def now(self, snapshot: Snapshot) -> float:
        newest = None if self.live else snapshot.units["timestamp"].max()
        return newest if isinstance(newest, float) else time.time()

    def ranked(self, snapshot: Snapshot) -> pl.DataFrame:
        """The units by urgency, with the seconds since each one's last reading."""
        age = (self.now(snapshot) - pl.coalesce("timestamp", "seen")).clip(lower_bound=0.0)
        running = ~pl.col("idle").fill_null(False) & (pl.col("status") != "failed")
        silent = running & (age > self.options.silent_after)
        return snapshot.ranked.with_columns(last_reading_age=age, silent=silent.fill_null(False))

    def _copy(
        self, partition: int, fleet: Fleet | None, units: Sequence[str] | None = None
    ) -> None:
        if self._copies:
            self._copies.take(partition, fleet, units)
            self.states_changed()

    def _track_model_and_counts(self, fleet: Fleet, partition: int) -> None:
        self.model, self.horizon = fleet.model, fleet.horizon
        counts, before = dict(fleet.counts), self._counted.get(partition, {})
        for result, total in counts.items():
            self.metrics.add("readings", max(total - before.get(result, 0), 0), result=result)
        self._counted[partition] = counts
