"""One partition of the readings: its fleet, and what it has yet to commit."""

import copy
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import filterfalse, islice, takewhile
from operator import itemgetter
from typing import Any

import polars as pl

from streamprog.consumers.broker.interface import Place, Record
from streamprog.consumers.worker.commit_policy import MOST_RECORDS
from streamprog.consumers.worker.state_writer import Keyed, StateWriter
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.fleet import Fleet
from streamprog.engine.state.unit_states import Life
from streamprog.formats.config.kafka_options import KafkaOptions
from streamprog.formats.messages import records
from streamprog.formats.messages.partition_state import (
    CHECKPOINT_KEY,
    Checkpoint,
    PartitionState,
    watch_key,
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
    """Its manager may change `fleet`, `notes` and `awaits_import`, and call `emit` and `send`."""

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
        self.awaits_import = False
        self.on_estimates: Callable[[pl.DataFrame, list[str]], None] = lambda *_: None
        """Called within each commit, with its estimates and the units that have left service."""
        self.on_forgotten: Callable[[list[str]], None] = lambda _: None
        """Called within a commit, with the units that were retired too long ago to be kept."""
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
        self._repeatable: list[Record] = []
        self._alerts: list[AlertEvent] = []
        self._published = checkpoint.published
        self._outdated: dict[str, None] = {}
        self._writer, self._watches = StateWriter(stored), stored.watches
        self._ahead: list[Record] = []
        """Of a commit too large for one transaction, what is yet to go ahead of its checkpoint."""
        self._committing: list[str] | None = None
        """The units whose estimates go with that checkpoint."""
        written = stored.written
        self._retired = dict(sorted(((u, written[u]) for u in fleet.retired()), key=itemgetter(1)))

    @property
    def mid_commit(self) -> bool:
        """While a commit spans several transactions, the fleet must not change."""
        return self._committing is not None

    @property
    def paused(self) -> bool:
        return self.awaits_import or self.mid_commit

    @property
    def pending(self) -> int:
        """Roughly how many records a commit would now write."""
        waiting = 2 * len(self._changed) + len(self._records) + len(self._repeatable)
        return MOST_RECORDS if self.mid_commit else waiting

    def send(self, record: Record, *, repeatable: bool = False) -> None:
        """A `repeatable` record is written again under its key if its commit is never finished."""
        (self._repeatable if repeatable else self._records).append(record)

    def emit(self, alerts: Iterable[AlertEvent] = (), lives: Iterable[Life] = ()) -> None:
        for alert in alerts:
            self._alerts.append(alert)
            self._write(self._topics.alerts, alert.unit.encode(), records.write_alert(alert))
        for life in lives:
            value = records.write_life(life, self.fleet.model.version)
            self.write_life(records.life_key(life), value)

    def write_life(self, key: bytes, value: bytes | None) -> None:
        self.send(Record(self._topics.lives, key, value, self.number), repeatable=True)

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
        for unit in list(filterfalse(self.in_service.__contains__, changed)):
            self.in_service.add(unit)
            self._announce(unit, records.write_record(unit=unit, partition=self.number))
        groups = {f"{PEER_GROUP}{code!r}" for code in self.fleet.peer_groups(changed)}
        for group in sorted(groups - self.peer_groups):
            self.peer_groups.add(group)
            self._announce(group, records.write_record(partition=self.number))

    def holding(self, names: set[str]) -> set[str]:
        """Those of the units and peer groups that it has."""
        return (names & self.in_service) | (names & self.peer_groups)

    def forget(self, units: Collection[str]) -> None:
        """Resolve the units' alerts, and delete their states and estimates."""
        self.emit(self.fleet.resolve_alerts(units))
        self.fleet.forget(units)
        self._changed.update(dict.fromkeys(units))

    def write_watch(self, name: str, value: bytes | None) -> None:
        self._write(self._topics.state, watch_key(name), value)

    def take_stored_watches(self, prefix: str = "") -> dict[str, bytes]:
        names = [name for name in self._watches if name.startswith(prefix)]
        return {name: self._watches.pop(name) for name in names}

    def prepare(self, renewals: int, most: int = MOST_RECORDS) -> Outgoing | None:
        """Take the pending records, and up to `renewals` estimates of an earlier model.

        Far more than `most` records take several calls, and count only with the last. If a
        transaction fails, this Partition must be discarded.
        """
        if self._committing is None:
            self._committing = self._write_states(renewals, most)
        if self._ahead:
            return self._next_ahead(most)
        units, self._committing = self._choose_estimates(self._committing, renewals), None
        checkpoint = self._next_checkpoint()
        if not (units or self._records or self._repeatable or checkpoint != self._stored):
            return None
        estimates = self._write_estimates(units)
        self._write(self._topics.state, CHECKPOINT_KEY, checkpoint.encoded())
        outgoing = Outgoing(
            self._repeatable + self._records, units, estimates, self._alerts, self.tally
        )
        self._records, self._repeatable, self._alerts, self.tally = [], [], [], Counter()
        self.checkpoint = self._stored = checkpoint
        return outgoing

    def _next_ahead(self, most: int) -> Outgoing:
        records, self._ahead = self._ahead[:most], self._ahead[most:]
        unchanged = self._of_state([(CHECKPOINT_KEY, (self._stored or self.checkpoint).encoded())])
        nothing = self.fleet.estimates(units=[], details=True)
        return Outgoing(records + unchanged, [], nothing, [], Counter())

    def _of_state(self, keyed: Keyed) -> list[Record]:
        return self._records_of(self._topics.state, keyed)

    def _write(self, topic: str, key: bytes, value: bytes | None) -> None:
        self._records.append(Record(topic, key, value, self.number))

    def _records_of(self, topic: str, keyed: Iterable[tuple[bytes, bytes | None]]) -> list[Record]:
        # Record's own constructor is Python, and takes three times as long.
        make, number = tuple.__new__, self.number
        return [make(Record, (topic, key, value, number, None)) for key, value in keyed]

    def _announce(self, unit: str, value: bytes | None) -> None:
        """Say on the units topic that this partition has the unit, or with None no longer has."""
        key = f"{self.number}/{unit}".encode()
        self.send(Record(self._topics.units, key, value, 0), repeatable=True)

    def _write_states(self, renewals: int, most: int) -> list[str]:
        """Returns the units whose estimates must go with their states."""
        self.note_changes()
        changed, self._changed, fleet = list(self._changed), {}, self.fleet
        units = changed + self._forget_retired(changed)
        if fleet.model.structure != self.checkpoint.structure or fleet is not self._stored_fleet:
            # Rewrite every state, so that the topic never holds those of two models at once.
            both, self._stored_fleet = (self._stored_fleet, fleet), fleet
            units = list({u: None for one in both for u in (*units, *one.units, *one.retired())})
            changed += self.in_service - {*fleet.units, *changed}
        if len(units) + len(self._repeatable) <= 2 * most:
            keyed = self._writer.write(fleet, units) + self._writer.tidy(fleet, renewals)
            self._records += self._of_state(keyed)
            return changed
        staged, deleted = self._writer.write_ahead(fleet, units)
        self._ahead, self._repeatable = self._of_state(staged) + self._repeatable, []
        self._records += self._of_state(self._writer.write(fleet, deleted))
        in_service = set(fleet.units)
        self._outdated |= dict.fromkeys(unit for unit in changed if unit in in_service)
        return [unit for unit in changed if unit not in in_service]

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
            self.on_forgotten(units)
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
        keyed = zip(map(str.encode, present), values, strict=True)
        self._records += self._records_of(self._topics.estimates, keyed)
        gone = sorted({*units} - {*present}) if len(present) < len(units) else []
        for unit in gone:
            self._write(self._topics.estimates, unit.encode(), None)
            self.in_service.discard(unit)
            self._announce(unit, None)
            self._retired[unit] = time.time()
        self.on_estimates(estimates, gone)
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
                "stage": self._writer.stage,
                "notes": copy.deepcopy(self.notes),
            }
        )
