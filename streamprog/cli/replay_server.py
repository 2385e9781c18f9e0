"""Serving a replay's metrics and fleet page, for `replay --serve` and `demo`."""

import threading
from collections.abc import Sequence
from typing import Self

from streamprog.cli.console import note
from streamprog.consumers.replay.replay import Replay
from streamprog.consumers.stopping import on_stop_signal
from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.serving.server import Server
from streamprog.serving.view import FleetView, UnitHistory


class ReplayServer:
    def __init__(self, replaying: Replay, port: int | None, *, simulated: bool = False) -> None:
        self._fleet, self._playback = replaying.fleet, replaying.playback
        self._replaying = replaying
        options = replaying.config.http
        if port is not None:
            options = options.model_copy(update={"port": port})
        self._view = FleetView(
            self._fleet, options, history=self._history, live=False, simulated=simulated
        )
        self._view.load(self._fleet)
        self._server = Server(options, self._view)
        self.url = self._server.url

    def __enter__(self) -> Self:
        url = self._server.__enter__().url
        note(f"The fleet page is at {url}/ and the metrics at {url}/metrics")
        return self

    def __exit__(self, *details: object) -> None:
        self._server.__exit__(*details)

    def update(self, alerts: Sequence[AlertEvent]) -> None:
        self._view.clock_unit = self._replaying.clock_unit
        new_model = self._view.model is not self._fleet.model
        self._view.update(self._fleet, self._fleet.take_changed(), alerts)
        if new_model:
            self._view.load(self._fleet)

    def wait(self) -> None:
        """Until Ctrl-C or SIGTERM, either of which is a clean end."""
        stopped = threading.Event()
        with on_stop_signal(stopped.set):
            note("Still serving. Stop with Ctrl-C.")
            stopped.wait()

    def _history(self, unit: str) -> UnitHistory:
        return UnitHistory(self._fleet.blank(), self._playback.history_of(unit))
