"""One server for several fleets, with a thread that follows each."""

import logging
from collections.abc import Sequence
from threading import Event, Thread

from streamprog.consumers.serve.output_consumer import OutputConsumer
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.config.http_options import HttpOptions
from streamprog.serving.server import Server
from streamprog.validation import validated

log = logging.getLogger(__name__)

_SECONDS_TO_FINISH = 2.0


class Service:
    def __init__(
        self,
        configs: Sequence[Config],
        *,
        host: str | None = None,
        port: int | None = None,
        simulated: bool = False,
    ) -> None:
        _refuse_conflicts(configs)
        self._stopping = Event()
        self._faults: list[Exception] = []
        self._consumers = [OutputConsumer(config, simulated) for config in configs]
        given = {"host": host, "serve_port": port}
        chosen = dict(configs[0].http) | {k: v for k, v in given.items() if v is not None}
        self._options = validated(HttpOptions, chosen, "serve")
        views = [consumer.view for consumer in self._consumers]
        self._server = Server(self._options, *views, role="serve", ready=self.is_ready)
        self.url = self._server.url

    def is_ready(self) -> bool:
        """One fleet that is out of reach must not make the others' page unready."""
        consumers = self._consumers
        return any(c.loaded for c in consumers) and all(c.loaded or c.failed for c in consumers)

    def stop(self) -> None:
        """From any thread or a signal handler."""
        self._stopping.set()

    def run(self) -> None:
        """Raises InputError for a fault that only a person can fix."""
        # Daemons: they write nothing, and one that waits for a broker must not hold up the exit.
        threads = [Thread(target=self._follow, args=(c,), daemon=True) for c in self._consumers]
        with self._server:
            log.info("started", extra={"url": self.url})
            if not self._server.private and self._options.token is None:
                log.warning("Anyone who can reach this port can read the fleet. Set a token.")
            for thread in threads:
                thread.start()
            self._stopping.wait()
        for thread in threads:
            thread.join(_SECONDS_TO_FINISH)
        if self._faults:
            raise self._faults[0]

    def _follow(self, consumer: OutputConsumer) -> None:
        try:
            consumer.follow(self._stopping)
        except Exception as error:
            self._faults.append(error)
            self.stop()


def _refuse_conflicts(configs: Sequence[Config]) -> None:
    named: dict[str | None, Config] = {}
    for config in configs:
        if (other := named.setdefault(config.fleet_name, config)) is not config:
            raise InputError(
                f"{other.source} and {config.source} both describe the fleet "
                f'"{config.fleet_name}". Drop one, or give each its own fleet = "NAME".'
            )
        if config.http.token not in (None, configs[0].http.token):
            raise InputError(
                f"{config.source} sets a token that {configs[0].source} does not, and one server "
                "has one token. Give the first config that token, or serve the fleets apart."
            )
