"""The HTTP server, which runs on a background thread."""

import errno
import ipaddress
import os
import socket
from collections.abc import Callable
from threading import Thread
from typing import Self

import uvicorn

from streamprog.errors import InputError
from streamprog.formats.config.http_options import HttpOptions, Role, port_key
from streamprog.serving.app import build_app
from streamprog.serving.connections import MOST_CONNECTIONS, BoundedConnection
from streamprog.serving.process_metrics import ProcessMetrics
from streamprog.serving.view import FleetView

_SECONDS_TO_FINISH = 2


class Server:
    """Serves /metrics, /healthz, /readyz, the API and the page, inside a `with` block."""

    def __init__(
        self,
        options: HttpOptions,
        *sources: FleetView | ProcessMetrics,
        role: Role = "worker",
        ready: Callable[[], bool] = lambda: True,
        healthy: Callable[[], bool] = lambda: True,
    ) -> None:
        self._socket = _listen(options, role)
        address, self.port = self._socket.getsockname()[:2]
        bound = ipaddress.ip_address(address)
        self.private = bound.is_loopback
        if bound.is_unspecified:
            address = "localhost"
        self.url = f"http://{f'[{address}]' if ':' in address else address}:{self.port}"
        app = build_app(options, sources, role, self.private, ready, healthy)
        config = uvicorn.Config(
            app,
            loop="asyncio",
            http=BoundedConnection,
            # This many are accepted at once, before any can be counted.
            backlog=MOST_CONNECTIONS // 2,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=_SECONDS_TO_FINISH,
        )
        self._server = uvicorn.Server(config)
        self._thread = Thread(
            target=self._server.run, args=([self._socket],), name="http", daemon=True
        )

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.should_exit = True
        self._thread.join(2 * _SECONDS_TO_FINISH)
        self._socket.close()


def _listen(options: HttpOptions, role: Role) -> socket.socket:
    family = socket.AF_INET6 if ":" in options.host else socket.AF_INET
    ports = options.ports(role)
    for port in ports:
        try:
            return socket.create_server((options.host, port), family=family)
        except (OSError, TypeError) as error:
            if getattr(error, "errno", None) != errno.EADDRINUSE:
                raise InputError(
                    f"cannot listen on {options.host}, port {port}: {_cause(error)}. "
                    f"Check host and {port_key(role)} under [http]."
                ) from None
    taken = f"port {ports[0]} is" if len(ports) == 1 else f"ports {ports[0]} to {ports[-1]} are"
    raise InputError(
        f"{taken} already in use on {options.host}. Stop what listens there, or choose another "
        f"with --port or with {port_key(role)} under [http] (0 takes any free port)."
    )


def _cause(error: Exception) -> str:
    code = getattr(error, "errno", None) or 0
    return os.strerror(code).lower() if code > 0 else "no such host"
