"""Restores a Partition from the state topic. Refuses a model or topic that does not match it."""

import logging

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import TopicInfo
from streamprog.consumers.broker.topics import refuse_other_partition_count
from streamprog.consumers.worker.partition import Partition
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.partition_state import Checkpoint, PartitionState

log = logging.getLogger(__name__)


class Restorer:
    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        layout: TopicInfo,
        hooks: RefitHooks,
        accept_gap: bool,
    ) -> None:
        self._config, self._cluster, self._layout = config, cluster, layout
        self._hooks, self._accept_gap = hooks, accept_gap

    def restore(self, number: int, stored: PartitionState) -> Partition:
        saved, topic = stored.checkpoint, self._cluster.topics.readings
        first = self._cluster.first_offsets(topic, [number])[number]
        end = self._cluster.end_offsets(topic, [number])[number]
        model = self._hooks.model(saved.model if saved else None)
        fleet = self._config.make_fleet(model)
        if saved:
            refuse_other_partition_count(self._cluster, saved.partitions, self._layout.partitions)
            self._refuse_other_structure(saved, model)
        if stored.records:
            try:
                fleet.restore(stored.states())
            except InputError as error:
                raise InputError(f"{stored.place}: {error}") from None
            fleet.take_changed()
        start = first if self._config.kafka.start == "earliest" else end
        checkpoint = self._checkpoint(saved, model, start)
        partition = Partition(number, fleet, checkpoint, self._config.kafka, stored)
        if saved and (saved.topic_id != self._layout.topic_id or saved.offset > end):
            self._change_topic(partition, first)
        elif partition.next_offset < first:
            self._skip_expired(partition, first)
        return partition

    def _checkpoint(self, saved: Checkpoint | None, model: Model, start: int) -> Checkpoint:
        topic_id, in_file = self._layout.topic_id, self._hooks.file_model.structure
        if saved:
            return saved.model_copy(update={"topic_id": topic_id, "file_structure": in_file})
        return Checkpoint(
            topic_id=topic_id,
            partitions=self._layout.partitions,
            offset=start,
            model=model.version,
            structure=model.structure,
            file_structure=in_file,
            skipped=((0, start),) if start else (),
        )

    def _refuse_other_structure(self, saved: Checkpoint, model: Model) -> None:
        in_file = self._hooks.file_model.structure
        expected = in_file in (saved.structure, saved.file_structure)
        if model.structure != saved.structure or not (expected or self._hooks.has_file_model()):
            raise InputError(
                f"{self._config.model} differs from the model that the states of group "
                f'"{self._config.kafka.group}" were built with (version {saved.model}) in more '
                "than its prior: in the family, signals, time scale, noise, gate or stage. Put the "
                "earlier file back and change models with `streamprog models promote`, which "
                "rebuilds the states, or start afresh under another group in [kafka]."
            )

    def _skip_expired(self, partition: Partition, first: int) -> None:
        offset = partition.next_offset
        self._record_gap(
            partition,
            f"offsets {offset} to {first - 1} expired before they were read",
            "Raise the topic's retention, and run with --accept-gap to go on without them.",
        )
        partition.tally["messages_lost", ""] += first - offset
        partition.skipped.append((offset, first))
        partition.next_offset = first

    def _change_topic(self, partition: Partition, first: int) -> None:
        what = (
            f"the state was built up to offset {partition.next_offset} of another topic, or of "
            "this one before it was deleted or cut short"
        )
        if self._config.archive:
            raise InputError(
                f"{self._place(partition)}: {what}. The archive is filed by offset, so go back to "
                "that topic, or choose a new group and archive and use `streamprog import`."
            )
        remedy = "Correct topic in [kafka], or run with --accept-gap to read it from its start."
        self._record_gap(partition, what, remedy)
        partition.skipped = [(0, first)] if first else []
        partition.next_offset = first

    def _record_gap(self, partition: Partition, what: str, remedy: str) -> None:
        if not self._accept_gap:
            raise InputError(f"{self._place(partition)}: {what}. {remedy}")
        log.warning("accepting a gap: %s", what, extra={"partition": partition.number})
        partition.reject(partition.next_offset, "gap", f"{what}.", None, None)

    def _place(self, partition: Partition) -> str:
        return f'topic "{self._cluster.topics.readings}", partition {partition.number}'
