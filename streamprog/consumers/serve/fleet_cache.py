"""A copy of a fleet's output topics: its estimates, its alerts and its units' states."""

from collections import defaultdict, deque
from collections.abc import Sequence

import polars as pl

from streamprog.consumers.broker.interface import Received
from streamprog.consumers.serve.estimate_history import EstimateHistory
from streamprog.engine.fleet import Fleet
from streamprog.engine.state.unit_states import UnitStates
from streamprog.formats.config.kafka_options import Topics
from streamprog.formats.messages.output import Output
from streamprog.formats.messages.partition_state import PartitionState
from streamprog.formats.messages.records import read_estimates, read_record
from streamprog.serving.snapshot import Alert, Change, EstimateTable

_ALERTS_A_UNIT = 100


class FleetCache:
    """One thread writes to it; any thread may read."""

    def __init__(self, topics: Topics, fleet: Fleet, output: Output) -> None:
        self.followed = (topics.estimates, topics.alerts, topics.state)
        self.latest = EstimateTable(fleet.labels)
        self.history = EstimateHistory()
        self._topics, self._as_json = topics, output.as_json
        self._labels = fleet.labels
        self._rules = {rule.name for rule in fleet.rules}
        self._schema = fleet.estimates(details=True).schema
        self._alerts: dict[str, deque[Alert]] = defaultdict(lambda: deque(maxlen=_ALERTS_A_UNIT))
        self._stored = defaultdict[int, PartitionState](lambda: PartitionState(f'"{topics.state}"'))

    def take(self, records: Sequence[Received]) -> None:
        estimates, alerts = [], []
        for record in records:
            if record.topic == self._topics.state:
                self._stored[record.partition].add(record.key, record.value, record.timestamp)
            elif record.topic == self._topics.estimates and record.key:
                estimates.append(record)
            elif record.topic == self._topics.alerts and record.value:
                value = self._as_json("alerts", record.value)
                alerts.append(read_record(value, f'a record in "{record.topic}"'))
        for alert in alerts:
            self._alerts[alert["unit"]].append(alert)
        if estimates or alerts:
            # Nothing will ever resolve the alerts of a rule that has left the config.
            current = [alert for alert in alerts if alert["rule"] in self._rules]
            newest = {record.key or b"": record.value for record in estimates}
            gone = [key.decode(errors="replace") for key, value in newest.items() if value is None]
            frame = self._read([r for r in estimates if r.value and newest[r.key or b""]])
            self.latest.record(Change(gone=gone, estimates=frame, alerts=current))

    def alerts_of(self, unit: str) -> list[Alert]:
        return list(self._alerts.get(unit, ()))

    def state_of(self, unit: str) -> tuple[bytes, str] | None:
        """The unit's state record, and the version of the model that it was built under."""
        for stored in list(self._stored.values()):
            if (record := stored.records.get(unit)) and (checkpoint := stored.checkpoint):
                return record, checkpoint.model
        return None

    def states(self) -> list[tuple[str, UnitStates]]:
        """Each partition's, with the version of the model that they were built under."""
        found = [(s.checkpoint, s) for s in list(self._stored.values()) if s.records]
        return [(checkpoint.model, stored.states()) for checkpoint, stored in found if checkpoint]

    def _read(self, records: list[Received]) -> pl.DataFrame | None:
        if not records:
            return None
        values = [self._as_json("estimates", record.value or b"") for record in records]
        frame = read_estimates(values, self._schema, self._labels)
        self.history.add(frame)
        return frame.with_columns(seen=pl.Series([r.timestamp / 1000 for r in records]))
