"""HTTP connections that cannot pile up, so that the probes and Kafka always find a descriptor."""

import asyncio
from typing import cast

from uvicorn.protocols.http.h11_impl import H11Protocol

MOST_CONNECTIONS = 256
_PATIENCE_SECONDS = 10.0


class BoundedConnection(H11Protocol):
    """uvicorn itself waits for ever for a first request, and for a client to take its answer."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._opened, self._last_seen = self.loop.time(), self._progress()
        self._timer = self.loop.call_later(_PATIENCE_SECONDS, self._check)
        if len(self.connections) > MOST_CONNECTIONS:
            # The newest may be a probe, so the oldest of those that wait on their clients goes.
            everyone = cast(set[BoundedConnection], self.connections)
            oldest = min(everyone, key=lambda one: (one._is_working(), one._opened))
            everyone.discard(oldest)
            oldest.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def _is_working(self) -> bool:
        """The wait is ours, and not the client's."""
        return bool(self.cycle and not self.cycle.response_complete and not self.flow.write_paused)

    def _progress(self) -> tuple[object, int]:
        """Changes with each whole request, and as the client takes its answer."""
        return self.cycle, self.transport.get_write_buffer_size()

    def _check(self) -> None:
        before, self._last_seen = self._last_seen, self._progress()
        if self._is_working() or before != self._last_seen:
            self._timer = self.loop.call_later(_PATIENCE_SECONDS, self._check)
        else:
            self.transport.abort()
