"""One partition of the readings: its fleet, and what it has yet to commit."""

import copy
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import polars as pl

from streamprog.consumers.broker.interface import Place, Record
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.fleet import Fleet
from streamprog.engine.state.unit_states import Life
from streamprog.formats.config.kafka_options import KafkaOptions
from streamprog.formats.messages import records
from streamprog.formats.messages.partition_state import (
    CHECKPOINT_KEY,
    Checkpoint,
    PartitionState,
    state_key,
    state_records,
)

PEER_GROUP = "\x1f"
"""Before a peer group's code on the units topic, where it would be taken for a unit's name."""
_MOST_FORGOTTEN_AT_ONCE = 1000


@dataclass(frozen=True)
class Outgoing:
    """What one partition adds to a transaction."""

    records: list[Record]
    units: list[str]
    """The units whose estimates it updates or deletes."""
    estimates: pl.DataFrame
    alerts: list[AlertEvent]
    tally: Counter[tuple[str, str]]


class Partition:
    """Its manager may change `fleet`, `notes` and `paused`, and call `emit` and `send`."""

    def __init__(
        self,
        number: int,
        fleet: Fleet,
        checkpoint: Checkpoint,
        options: KafkaOptions,
        stored: PartitionState,
    ) -> None:
        """Start at `checkpoint`. `stored` is what the state topic holds, which may be nothing."""
        self.number = number
        self.fleet = fleet
        self.next_offset = checkpoint.offset
        self.paused = False
        """While it is set, no further reading is applied."""
        self.skipped = list(checkpoint.skipped)
        self.notes: dict[str, Any] = copy.deepcopy(checkpoint.notes)
        self.tally: Counter[tuple[str, str]] = Counter()
        """Additions to the counters, by name and reason, that wait for the commit."""
        self.in_service = set(fleet.units)
        """The fleet's units, as of the last `note_changes`."""
        self.peer_groups = {f"{PEER_GROUP}{code!r}" for code in fleet.peer_groups()}
        """They are announced as units are, since they too must lie on one partition."""
        self._changed: dict[str, None] = {}
        self.checkpoint = checkpoint
        self._stored, self._stored_fleet = stored.checkpoint, fleet
        self._options, self._topics = options, options.topics
        self._records: list[Record] = []
        self._alerts: list[AlertEvent] = []
        self._published = checkpoint.published
        self._outdated: dict[str, None] = {}
        retired_at = {unit: stored.written[unit] for unit in fleet.retired()}
        self._retired = dict(sorted(retired_at.items(), key=lambda item: item[1]))

    @property
    def pending(self) -> int:
        """Roughly how many records a commit would now write."""
        return 2 * len(self._changed) + len(self._records)

    def send(self, record: Record) -> None:
        self._records.append(record)

    def emit(self, alerts: Iterable[AlertEvent] = (), lives: Iterable[Life] = ()) -> None:
        for alert in alerts:
            self._alerts.append(alert)
            self._write(self._topics.alerts, alert.unit.encode(), records.write_alert(alert))
        for life in lives:
            value = records.write_life(life, self.fleet.model.version)
            self._write(self._topics.lives, records.life_key(life), value)

    def reject(
        self,
        offset: int,
        kind: str,
        reason: str,
        key: bytes | None,
        payload: bytes | None,
        source: Place | None = None,
    ) -> None:
        """`source` is where the message lies, if not on this partition of the readings."""
        place = (*(source or (self._topics.readings, self.number)), offset)
        value = records.write_rejected(place, kind, reason, key, payload)
        name = "/".join(map(str, place if source else place[1:]))
        self._write(self._topics.rejected, name.encode(), value)

    def note_changes(self) -> None:
        changed = self.fleet.take_changed()
        self._changed.update(dict.fromkeys(changed))
        for unit in [unit for unit in changed if unit not in self.in_service]:
            self.in_service.add(unit)
            self._announce(unit, records.write_record(unit=unit, partition=self.number))
        groups = {f"{PEER_GROUP}{code!r}" for code in self.fleet.peer_groups(changed)}
        for group in sorted(groups - self.peer_groups):
            self.peer_groups.add(group)
            self._announce(group, records.write_record(partition=self.number))

    def holds(self, name: str) -> bool:
        """Whether it has that unit or peer group."""
        return name in self.in_service or name in self.peer_groups

    def prepare(self, renewals: int) -> Outgoing | None:
        """Take all pending records, and up to `renewals` estimates of an earlier model.

        If the transaction then fails, this Partition must be discarded.
        """
        self.note_changes()
        changed, self._changed = list(self._changed), {}
        self._write_states(changed)
        units = self._choose_estimates(changed, renewals)
        checkpoint = self._next_checkpoint()
        if not (units or self._records or checkpoint != self._stored):
            return None
        estimates = self._write_estimates(units)
        self._write(self._topics.state, CHECKPOINT_KEY, checkpoint.model_dump_json().encode())
        outgoing = Outgoing(self._records, units, estimates, self._alerts, self.tally)
        self._records, self._alerts, self.tally = [], [], Counter()
        self.checkpoint = self._stored = checkpoint
        return outgoing

    def _write(self, topic: str, key: bytes, value: bytes | None) -> None:
        self._records.append(Record(topic, key, value, self.number))

    def _announce(self, unit: str, value: bytes | None) -> None:
        """Say on the units topic that this partition has the unit, or with None no longer has."""
        self.send(Record(self._topics.units, f"{self.number}/{unit}".encode(), value, 0))

    def _write_states(self, changed: list[str]) -> None:
        removed = self._forget_retired(changed)
        restructured = self.fleet.model.structure != self.checkpoint.structure
        if restructured or self.fleet is not self._stored_fleet:
            # Rewrite every state, so that the topic never holds those of two models at once.
            states = self.fleet.export()
            before, self._stored_fleet = self._stored_fleet, self.fleet
            removed += {*before.units, *before.retired()} - {*states.units}
            changed += self.in_service - {*self.fleet.units, *changed}
        else:
            states = self.fleet.export(changed)
        for key, value in state_records(states):
            self._write(self._topics.state, key, value)
        for unit in removed:
            self._write(self._topics.state, state_key(unit), None)

    def _forget_retired(self, changed: list[str]) -> list[str]:
        if not self._retired:
            return []
        for unit in self._retired.keys() & changed:
            del self._retired[unit]
        latest = time.time() - self._options.remember_retired_seconds
        due = takewhile(lambda unit: self._retired[unit] <= latest, self._retired)
        units = list(islice(due, _MOST_FORGOTTEN_AT_ONCE))
        for unit in units:
            del self._retired[unit]
        if units:
            self.fleet.forget(units)
        return units

    def _choose_estimates(self, changed: list[str], renewals: int) -> list[str]:
        published = f"{self.fleet.model.version}/{self.fleet.horizon}"
        if published != self._published:
            self._published, self._outdated = published, dict.fromkeys(self.fleet.units)
        if not self._outdated:
            return changed
        for unit in changed:
            self._outdated.pop(unit, None)
        renewed = list(islice(self._outdated, renewals))
        for unit in renewed:
            del self._outdated[unit]
        return changed + renewed

    def _write_estimates(self, units: list[str]) -> pl.DataFrame:
        estimates = self.fleet.estimates(units=units, details=True)
        present = estimates["unit"].to_list()
        values = records.write_estimates(estimates, self.fleet.name, self.fleet.labels)
        for unit, value in zip(present, values, strict=True):
            self._write(self._topics.estimates, unit.encode(), value)
        if len(present) < len(units):
            for unit in sorted({*units} - {*present}):
                self._write(self._topics.estimates, unit.encode(), None)
                self.in_service.discard(unit)
                self._announce(unit, None)
                self._retired[unit] = time.time()
        return estimates

    def _next_checkpoint(self) -> Checkpoint:
        model = self.fleet.model
        return self.checkpoint.model_copy(
            update={
                "offset": self.next_offset,
                "model": model.version,
                "structure": model.structure,
                "published": None if self._outdated else self._published,
                "skipped": tuple(self.skipped),
                "notes": copy.deepcopy(self.notes),
            }
        )
