"""The worker's side of refits: versions, the archive, rebuilds, and monitoring the model."""

import logging
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

import polars as pl

from streamprog.consumers.broker.failures import BrokerError, in_background, within
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.registry.version_log import RefitTrigger
from streamprog.consumers.worker.partition import Partition
from streamprog.consumers.worker.partition_manager import PartitionManager
from streamprog.consumers.worker.record_processor import Processed
from streamprog.consumers.worker.watches import Watches, export
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.stored.archive_store import ParquetStore
from streamprog.serving.process_metrics import ProcessMetrics

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_POLLS = 0.5
_SECONDS_TO_FINISH = 10.0


class RefitHooks:
    """The worker calls these on its loop. A BrokerError restarts it, and an InputError stops it."""

    def __init__(self, config: Config) -> None:
        self.file_model = config.load_model()
        self._config, self._registry = config, Registry(config)
        self._managers: dict[int, PartitionManager] = {}
        self._watches: dict[int, Watches] = {}
        self._polling: Future[None] | None = None
        self._last_poll = 0.0
        self._unfinished: list[Future[Any]] = []
        if config.archive:
            _check_storage(ParquetStore(config.archive, config.kafka.group))
        # Compiled now, or the first swap would hold up the loop.
        config.make_fleet(self.file_model).adopt(self.file_model)

    def connected(self, metrics: ProcessMetrics) -> None:
        """The topics exist. Called again whenever the worker starts over."""
        self._metrics, self._polling = metrics, None
        metrics.add("drift_detections", 0)
        self._registry.begin_with(self.file_model)
        if not self.has_file_model():
            log.warning(
                "%s has changed, and is not used: the promoted version is %s. To use the file, "
                "give it to `streamprog models promote`.",
                *(self._config.model, self._registry.promoted().version),
            )

    def model(self, version: str | None) -> Model:
        """For a partition whose checkpoint names `version`; None for one that has no checkpoint."""
        if version not in self._registry.version_log.versions:
            self._registry.refresh()
        if version is not None and version in self._registry.version_log.versions:
            return self._registry.model(version)
        return self._registry.promoted()

    def has_file_model(self) -> bool:
        return self.file_model.version in self._registry.version_log.versions

    def assigned(self, partition: Partition) -> None:
        """Its state is restored, and no reading has yet been applied."""
        manager = PartitionManager(self._config, partition, self._registry, self._metrics)
        self._managers[partition.number] = manager
        self._watches[partition.number] = Watches(partition)
        export(list(self._watches.values()), self._metrics)

    def applied(self, partition: Partition, batch: Processed) -> None:
        """After each batch, which is not yet committed. `partition.next_offset` is past it."""
        self._managers[partition.number].take(batch.readings, batch.controls)
        watches, version = self._watches[partition.number], partition.fleet.model.version
        was_drifting = watches.drift.drifting
        if watches.take(batch):
            partition.send(self._registry.record(RefitTrigger(what="drift", version=version)))
            partition.tally["drift_detections", ""] += 1
            if not was_drifting:
                place = {"version": version, "partition": partition.number}
                log.warning("the fleet has drifted from its model", extra=place)

    def before_commit(self, partition: Partition) -> None:
        """At every commit interval, idle or not. Changes to `partition` join the transaction."""
        self._poll_registry()
        if not partition.mid_commit:
            # One partition at a time: each holds two fleets in memory until it has switched.
            self._managers[partition.number].step(may_change_model=not self._is_changing_model())

    def committed(self, partition: Partition, estimates: pl.DataFrame) -> None:
        export(list(self._watches.values()), self._metrics)

    def dropped(self, partition: Partition) -> None:
        """It is no longer ours, and whatever was not committed is discarded."""
        self._watches.pop(partition.number, None)
        if manager := self._managers.pop(partition.number, None):
            self._unfinished = [task for task in self._unfinished if not task.done()]
            self._unfinished += manager.close()

    def close(self) -> None:
        wait([*self._unfinished, in_background(self._registry.close)], _SECONDS_TO_FINISH)

    def _is_changing_model(self) -> bool:
        return any(manager.changing_model for manager in self._managers.values())

    def _poll_registry(self) -> None:
        """In the background, since an open transaction on the models topic blocks a reader."""
        if self._polling and self._polling.done():
            polling, self._polling = self._polling, None
            # If the broker is really down, the worker's own clients will fail too.
            with suppress(BrokerError):
                polling.result()
        if not self._polling and time.monotonic() - self._last_poll > _SECONDS_BETWEEN_POLLS:
            self._polling, self._last_poll = in_background(self._registry.refresh), time.monotonic()


def _check_storage(store: ParquetStore) -> None:
    """Refuses options that can never work. Readings do not wait for storage that is down."""
    try:
        within(_SECONDS_TO_FINISH, "list the archive", store.check_options)
    except InputError:
        raise
    except Exception as error:
        log.warning("cannot use the archive at %s: %s", store.root, error)
