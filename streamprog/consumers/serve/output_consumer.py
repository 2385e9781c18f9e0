"""Reads one fleet's output topics into its view, and reconnects after any outage of the broker."""

import logging
import time
from functools import lru_cache
from threading import Event, Lock

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.partition_history import unit_history
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.serve.fleet_cache import FleetCache
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.state.layout import HEADER
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.encodings.registry import RegistryDown
from streamprog.formats.stored.state_record import decode_states
from streamprog.serving.planner import States
from streamprog.serving.view import FleetView, UnitHistory

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_CHECKS = 3.0
_HISTORY_CACHE_SECONDS = 30.0
"""Reading the archive is slow, so it is cached. New estimates extend the charts meanwhile."""
_NO_ARCHIVE = "Only recent estimates are shown. With [archive] in the config, all readings are."


class OutputConsumer:
    def __init__(self, config: Config, simulated: bool) -> None:
        self._config = config
        self._cluster = Cluster(config)
        self._blank = config.make_fleet(config.load_model())
        self._models = {self._blank.model.version: self._blank.model}
        self._history_lock = Lock()
        self._archived = lru_cache(maxsize=16)(self._read_archive)
        self._output = config.make_output()
        self._cache = FleetCache(config.kafka.topics, self._blank, self._output)
        self.view = FleetView(
            self._blank,
            config.http,
            history=self._history,
            states=self._states,
            live=not simulated,
            simulated=simulated,
        )
        self.view.notice = "Reading the fleet from Kafka."
        self.view.metrics.set("broker_up", 0)
        self.loaded = self.failed = False

    def follow(self, stopping: Event) -> None:
        while not stopping.is_set():
            try:
                with self._cluster, Reader(self._cluster, skip_expired=True) as reader:
                    self._read(reader, stopping)
            except (BrokerError, RegistryDown) as error:
                cause = str(error).rstrip(".")
                log.warning("%s. Trying again.", cause, extra={"fleet": self.view.name})
                lead = "These figures are no longer updated" if self.loaded else "Waiting for Kafka"
                self.view.notice, self.failed = f"{lead}: {cause}.", True
                self.view.metrics.set("broker_up", 0)
                stopping.wait(_SECONDS_BETWEEN_CHECKS)

    def _read(self, reader: Reader, stopping: Event) -> None:
        """The old cache is served until the new one has caught up, or past alerts would show."""
        cache = FleetCache(self._cluster.topics, self._blank, self._output)
        reader.follow(*cache.followed)
        topic, checked = self._cluster.layout(cache.followed[0]), time.monotonic()
        self.view.workers = self._cluster.workers()
        while not stopping.is_set():
            cache.take(records := reader.poll(0.25))
            if records and cache is self._cache:
                self.view.states_changed()
            if cache is not self._cache and not reader.unfinished():
                self._cache, self.view.latest = cache, cache.latest
                self.view.states_changed()
                self.view.notice, self.loaded = None, True
                self.view.metrics.set("broker_up", 1)
            # A poll raises nothing when the broker is down, and this request does.
            if time.monotonic() - checked > _SECONDS_BETWEEN_CHECKS:
                if self._cluster.layout(cache.followed[0]).topic_id != topic.topic_id:
                    raise BrokerError("the fleet's topics were deleted and made again")
                self.view.workers = self._cluster.workers()
                checked = time.monotonic()

    def _history(self, unit: str) -> UnitHistory:
        """Whatever cannot be read is left out, and the page says why."""
        cache = self._cache
        present = readings = None
        note = None if self._config.archive else _NO_ARCHIVE
        try:
            with self._history_lock:
                present = self._present(cache, unit)
                if self._config.archive and self.view.notice:
                    note = "The readings are left out until Kafka answers again."
                elif self._config.archive and present is not None and unit in present:
                    period = time.monotonic() // _HISTORY_CACHE_SECONDS
                    readings = self._archived(unit, cache_key=(_last_events(present), period))
        except (InputError, OSError) as error:
            note = f"Part of the history cannot be read: {error}"
        return UnitHistory(
            fleet=(self._blank if present is None else present).blank(),
            readings=readings,
            present=present,
            estimates=cache.history.of(unit),
            alerts=cache.alerts_of(unit),
            note=note,
        )

    def _states(self) -> States:
        return [(self._model(version), states) for version, states in self._cache.states()]

    def _read_archive(self, unit: str, cache_key: object) -> pl.DataFrame:
        return unit_history(self._config, unit, self._blank)

    def _present(self, cache: FleetCache, unit: str) -> Fleet | None:
        if (found := cache.state_of(unit)) is None:
            return None
        record, version = found
        fleet = self._blank.blank(self._model(version))
        fleet.restore(decode_states([record]))
        return fleet

    def _model(self, version: str) -> Model:
        if version not in self._models:
            with Registry(self._config) as registry:
                self._models[version] = registry.model(version)
        return self._models[version]


def _last_events(fleet: Fleet) -> bytes:
    """Changes with each event that its units take."""
    marks = [HEADER.life, HEADER.recalibrated_at, HEADER.verdict_at, HEADER.failed_age]
    return fleet.export().rows[:, marks].tobytes()
