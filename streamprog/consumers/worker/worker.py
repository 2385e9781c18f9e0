"""The worker: it serves its metrics, and starts a new session whenever one fails."""

import logging
import time
from contextlib import ExitStack, closing

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.stopping import showing_failure
from streamprog.consumers.worker.commit_policy import CommitPolicy
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.consumers.worker.session import Context, Session
from streamprog.engine.warm_up import warm_up
from streamprog.formats.config.config import Config
from streamprog.formats.messages.encodings.registry import RegistryDown
from streamprog.serving.server import Server
from streamprog.serving.view import FleetView

log = logging.getLogger(__name__)

_STUCK_AFTER_SECONDS = 300.0
_SHORTEST_WAIT, _LONGEST_WAIT = 0.1, 5.0


class Worker:
    def __init__(self, config: Config, hooks: RefitHooks, *, accept_gap: bool = False) -> None:
        self._cluster = Cluster(config)
        # A missing library, schema file or decoder shows now, and not at the first message.
        for feed in (config, *map(config.for_source, config.sources)):
            feed.decoder(hooks.file_model)
        config.make_output()
        view = FleetView(config.make_fleet(hooks.file_model), config.http)
        commit_policy = CommitPolicy(
            config.kafka.commit_interval_seconds,
            self._cluster.settings["transaction_timeout_ms"] / 1000,
        )
        self._context = Context(config, hooks, view, accept_gap, commit_policy)
        self._server = Server(config.http, view, ready=self.is_ready, healthy=self.is_healthy)
        self.url = self._server.url
        self._metrics = view.metrics
        self._metrics.set("broker_up", 0)
        self._metrics.progress.waiting("worker", None, "starting")
        for counter in ("messages", "messages_lost", "commits", "restarts"):
            self._metrics.add(counter, 0)

    def is_ready(self) -> bool:
        """Connected, in the group, and with every partition restored."""
        return self._context.ready

    def is_healthy(self) -> bool:
        """True while waiting for a broker, too: a restart would not help."""
        return time.monotonic() - self._context.last_loop_at < _STUCK_AFTER_SECONDS

    def stop(self) -> None:
        """From any thread or a signal handler. `run` commits, leaves the group and returns."""
        self._context.stopping.set()

    def run(self) -> None:
        """Raises InputError for a fault that only a person can fix."""
        context, wait = self._context, 0.0
        http, progress = context.config.http, self._metrics.progress
        with (
            self._server,
            showing_failure(progress, http, context.stopping),
            closing(context.hooks),
        ):
            kafka = context.config.kafka
            log.info("started", extra={"topic": kafka.topic, "group": kafka.group, "url": self.url})
            if context.config.sources and not context.config.archive:
                log.warning(
                    "a source's events often come late. An [archive] would put them in place."
                )
            # Before joining the group, which might evict a worker for the delay.
            warm_up(context.config.make_fleet(context.hooks.file_model))
            while not context.stopping.wait(wait):
                began = context.last_loop_at = time.monotonic()
                try:
                    self._run_session()
                except (BrokerError, RegistryDown) as error:
                    worked = time.monotonic() - began > 2 * self._cluster.timeout
                    wait = min(max(0 if worked else 2 * wait, _SHORTEST_WAIT), _LONGEST_WAIT)
                    self._metrics.add("restarts")
                    self._metrics.set("broker_up", 0)
                    progress.all_failed(error)
                    cause = str(error).rstrip(".")
                    context.view.notice = f"This worker has lost Kafka: {cause}."
                    log.warning("%s. Trying again from the last commit.", cause)
        log.info("stopped")

    def _run_session(self) -> None:
        with self._cluster, ExitStack() as clients:
            self._metrics.progress.doing("connecting to Kafka")
            session = Session(self._context, self._cluster, clients)
            self._metrics.set("broker_up", 1)
            self._context.view.notice = None
            session.run()
