"""The worker's loop on one set of Kafka clients. Any failure ends it, and discards its state."""

import logging
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from threading import Event
from uuid import uuid4

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError, quota_waits
from streamprog.consumers.broker.interface import Received, Record
from streamprog.consumers.broker.producer import Transactions
from streamprog.consumers.broker.topics import ensure_topics, refuse_other_partition_count
from streamprog.consumers.history.stored import StateReader
from streamprog.consumers.logs import Throttle
from streamprog.consumers.worker.commit_policy import CommitPolicy
from streamprog.consumers.worker.lag import LagWatch
from streamprog.consumers.worker.partition import Outgoing, Partition
from streamprog.consumers.worker.record_processor import RecordProcessor, batches
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.consumers.worker.restore import Restorer
from streamprog.consumers.worker.source_relay import SourceRelay
from streamprog.consumers.worker.split_units import SplitUnitDetector
from streamprog.formats.config.config import Config
from streamprog.formats.messages.encodings.registry import RegistryDown
from streamprog.serving.view import FleetView

log = logging.getLogger(__name__)
_LONGEST_POLL_SECONDS = 0.25
_SECONDS_BEFORE_RETRY = 2.0
_RESTORING = "restoring its states, which an open transaction on the state topic holds up"


@dataclass
class Context:
    """What the worker keeps from one session to the next."""

    config: Config
    hooks: RefitHooks
    view: FleetView
    accept_gap: bool
    commit_policy: CommitPolicy
    stopping: Event = field(default_factory=Event)
    process_id: str = field(default_factory=lambda: uuid4().hex)
    ready: bool = False
    last_loop_at: float = field(default_factory=time.monotonic)


class Session:
    def __init__(self, context: Context, cluster: Cluster, clients: ExitStack) -> None:
        """`clients` closes what the session opens."""
        self._context, self._cluster = context, cluster
        self._hooks, self._view, self._policy = context.hooks, context.view, context.commit_policy
        self._progress = self._view.metrics.progress
        self._layout = ensure_topics(cluster)
        output, topics = context.config.make_output(), cluster.topics._asdict()
        self._encoders = {
            topics[role]: encode
            for role in ("estimates", "alerts")
            if (encode := output.encoder(role, topics[role]))
        }
        identity = f"{cluster.options.group}.{context.process_id}"
        self._transactions = clients.enter_context(Transactions(cluster, identity))
        self._hooks.connected(self._view.metrics)
        self._split_units = clients.enter_context(closing(SplitUnitDetector(cluster)))
        self._member = clients.enter_context(cluster.join())
        lags = LagWatch(context.config, self._member, self._view.metrics)
        self._lags = clients.enter_context(closing(lags))
        self._processor = RecordProcessor(context.config)
        self._restorer = Restorer(
            context.config, cluster, self._layout, self._hooks, context.accept_gap
        )
        self._partitions: dict[int, Partition] = {}
        self._restoring: StateReader | None = None
        self._restore_began = 0.0
        self._relay: SourceRelay | None = None
        self._retry_at: dict[int | None, float] = {}
        """For the partitions, and under None the sources, that wait for the schema registry.

        It is 0 once they may try again.
        """
        self._throttle = Throttle(log)
        clients.callback(self._assign, set(), keep=False)
        self._view.metrics.set("partitions", self._layout.partitions)

    def run(self) -> None:
        """Until asked to stop."""
        while not self._context.stopping.is_set():
            self.step()
        self._commit()

    def step(self) -> None:
        self._context.last_loop_at = time.monotonic()
        self._consume()
        self._restore()
        self._relay_sources()
        if self._policy.is_due(sum(p.pending for p in self._partitions.values())):
            self._commit()
        self._context.ready = self._member.identity is not None and not self._restoring

    def _consume(self) -> None:
        self._progress.doing("reading and applying messages")
        seconds = 0.0 if self._restoring else min(self._policy.seconds_left, _LONGEST_POLL_SECONDS)
        polled = self._member.poll(seconds, self._policy.messages_at_once)
        if assignment := self._member.take_assignment():
            numbers, missed_none = assignment
            log.info("joined the group", extra={"partitions": sorted(numbers)})
            self._check_topic()
            self._progress.keep_only(numbers)
            self._assign(numbers, keep=missed_none)
        for number, records in polled.items():
            self._apply(self._partitions[number], records)
        for waiting, due in self._retry_at.items():
            if due and time.monotonic() >= due:
                self._retry_at[waiting] = 0.0
                if waiting is not None:
                    self._sync_pause(self._partitions[waiting])

    def _apply(self, partition: Partition, records: list[Received]) -> None:
        others = sum(len(p.in_service) for p in self._partitions.values() if p is not partition)
        for batch in batches(records):
            if partition.paused:
                break
            try:
                processed = self._processor.apply(partition, batch, others)
            except RegistryDown as error:
                self._wait_for_registry(partition.number, error)
                break
            self._retry_at.pop(partition.number, None)
            self._hooks.applied(partition, processed)
            if misrouted := self._split_units.misrouted(processed.readings["unit"]):
                partition.tally["messages_misrouted", "two_partitions"] += misrouted
        # Pausing seeks back, so what was polled and not applied is read again.
        self._sync_pause(partition)

    def _sync_pause(self, partition: Partition) -> None:
        paused = partition.paused or self._is_waiting(partition.number)
        self._member.set_paused(partition.number, partition.next_offset, paused=paused)

    def _wait_for_registry(self, number: int | None, error: RegistryDown) -> None:
        self._retry_at[number] = time.monotonic() + _SECONDS_BEFORE_RETRY
        self._progress.failed("sources" if number is None else "readings", number or 0, error)
        self._throttle.warn("registry", f"{error}. Waiting for it.", partition=number)

    def _is_waiting(self, number: int | None) -> bool:
        return bool(self._retry_at.get(number))

    def _relay_sources(self) -> None:
        context, first = self._context, self._partitions.get(0)
        if not context.config.sources or first is None or self._is_waiting(None):
            return
        if self._relay is None:
            self._relay = SourceRelay(
                context.config, self._cluster, first, self._view.metrics, context.accept_gap
            )
        try:
            if self._relay.step():
                self._retry_at.pop(None, None)
        except RegistryDown as error:
            self._wait_for_registry(None, error)

    def _assign(self, numbers: set[int], *, keep: bool) -> None:
        """Take this assignment. With `keep`, partitions already in memory need no restore."""
        self._context.ready = False
        self._stop_restoring()
        for number, partition in list(self._partitions.items()):
            if keep and number in numbers:
                self._sync_pause(partition)
            else:
                del self._partitions[number]
                self._view.unload(number)
                self._hooks.dropped(partition)
                self._retry_at.pop(number, None)
        if self._relay and 0 not in self._partitions:
            self._relay.close()
            self._relay = None
            self._retry_at.pop(None, None)
        if wanted := numbers - self._partitions.keys():
            for number in wanted:
                self._progress.waiting("readings", number, _RESTORING)
            self._restore_began = time.monotonic()
            self._restoring = StateReader(self._cluster, sorted(wanted))

    def _restore(self) -> None:
        if self._restoring is None or self._member.identity is None:
            return
        self._progress.doing("restoring states")
        for number, stored in self._restoring.step(0.05).items():
            partition = self._partitions[number] = self._restorer.restore(number, stored)
            self._view.load(partition.fleet, partition=number, seen=stored.written)
            self._lags.restored(partition)
            self._hooks.assigned(partition)
            self._sync_pause(partition)
        if not self._restoring.pending:
            self._stop_restoring()
            self._split_units.start_over()
            seconds = time.monotonic() - self._restore_began
            self._view.metrics.set("restore_duration_seconds", seconds)
            units = sum(len(partition.in_service) for partition in self._partitions.values())
            log.info("restored", extra={"units": units, "seconds": round(seconds, 3)})

    def _stop_restoring(self) -> None:
        if self._restoring:
            self._restoring.close()
            self._restoring = None

    def _check_topic(self) -> None:
        """Before each commit, so that none includes a reading sent under a new partition count."""
        layout = self._cluster.layout(self._cluster.topics.readings)
        if layout.topic_id != self._layout.topic_id:
            raise BrokerError("the readings topic was deleted and made again")
        refuse_other_partition_count(self._cluster, self._layout.partitions, layout.partitions)

    def _commit(self) -> None:
        self._progress.doing("committing")
        self._policy.begin_interval()
        self._check_topic()
        if self._member.identity is None:
            self._progress.waiting("worker", None, "waiting for the group to share out partitions")
            return
        if prepared := self._prepare():
            began, topic = time.monotonic(), self._cluster.topics.readings
            records = [record for outgoing in prepared.values() for record in outgoing.records]
            if self._encoders:
                records = [self._encoded(record) for record in records]
            offsets = {(topic, p.number): p.checkpoint.offset for p in prepared}
            with self._policy.committing(records):
                self._transactions.commit(records, offsets, self._member.identity)
            self._view.metrics.add("commits")
            self._view.metrics.add("commit_duration_seconds", time.monotonic() - began)
            self._view.metrics.set("last_commit_timestamp_seconds", time.time())
        for partition, outgoing in prepared.items():
            self._after_commit(partition, outgoing)
        self._update_gauges()

    def _encoded(self, record: Record) -> Record:
        encode = self._encoders.get(record.topic)
        return record._replace(value=encode(record.value)) if encode and record.value else record

    def _prepare(self) -> dict[Partition, Outgoing]:
        prepared = {}
        behind = any(self._lags.lag(partition) for partition in self._partitions.values())
        renewals = self._policy.renewals(behind) // max(len(self._partitions), 1) + 1
        for number, partition in self._partitions.items():
            # Markers and aborted records are never polled, and must not count as lag or a gap.
            partition.next_offset = max(partition.next_offset, self._member.position(number) or 0)
            self._hooks.before_commit(partition)
            self._sync_pause(partition)
            if outgoing := partition.prepare(renewals, self._policy.records_at_once):
                prepared[partition] = outgoing
        return prepared

    def _after_commit(self, partition: Partition, outgoing: Outgoing) -> None:
        self._view.update(
            partition.fleet,
            outgoing.units,
            outgoing.alerts,
            partition=partition.number,
            estimates=outgoing.estimates,
        )
        for (counter, reason), amount in outgoing.tally.items():
            self._view.metrics.add(counter, amount, **({"reason": reason} if reason else {}))
        self._hooks.committed(partition, outgoing.estimates)

    def _update_gauges(self) -> None:
        self._progress.made("worker")
        self._lags.committed(self._partitions)
        self._view.metrics.set("throttled_seconds", quota_waits.seconds)
        if self._partitions and not self._restoring:
            self._split_units.check(self._partitions)
        self._view.metrics.set("waiting_for_schema_registry", bool(self._retry_at))
        self._view.metrics.set("units_split", len(self._split_units) if self._partitions else 0)
