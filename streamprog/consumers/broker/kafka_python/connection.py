"""Opening a kafka-python client."""

import ssl
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

from kafka import errors
from kafka.net.compat import KafkaNetClient

from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.kafka_python.errors import remedy_for, translated
from streamprog.errors import InputError


def connect(kind: Any, servers: Sequence[str], settings: dict[str, Any]) -> Any:
    """A connected client of this `kind`, with those of the settings that it knows."""
    settings = settings | {"allow_auto_create_topics": False}
    settings = {key: value for key, value in settings.items() if key in kind.DEFAULT_CONFIG}
    named = ", ".join(servers)
    with translated(f"connect to Kafka at {named}"), _ConnectionAttempt(named) as attempt:
        return kind(bootstrap_servers=list(servers), kafka_client=attempt.connect, **settings)


class _ConnectionAttempt:
    """Wraps a client's first connection, to find out why it fails.

    By itself the client retries a wrong password until it times out, names no cause, and leaves
    its network thread running.
    """

    def __init__(self, servers: str) -> None:
        self._servers = servers
        self._network: Any = None
        self._cause: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        if self._network is None:
            return
        del self._network._manager.get_connection
        if failure:
            self._network.close()
        if isinstance(failure, errors.KafkaTimeoutError):
            raise BrokerError(
                f"cannot reach Kafka at {self._servers} ({self._cause or 'no answer'}). Check that "
                "it is running, and bootstrap_servers and security_protocol"
            ) from None

    def connect(self, **settings: Any) -> Any:
        if "SSL" in settings["security_protocol"]:
            settings["ssl_context"] = _tls_context(settings)
        self._network = KafkaNetClient(**settings)
        manager = self._network._manager
        manager.get_connection = partial(self._connect, manager.get_connection)
        return self._network

    def _connect(self, connect: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if self._cause and remedy_for(self._cause):
            raise self._cause
        connection = connect(*arguments, **options)
        connection.init_future.add_errback(self._record_cause)
        return connection

    def _record_cause(self, cause: Exception) -> None:
        if self._cause is None or not isinstance(cause, errors.KafkaTimeoutError):
            self._cause = cause


def _tls_context(settings: dict[str, Any]) -> ssl.SSLContext:
    """Made here so that an unusable file is reported, where the client would retry for ever."""
    try:
        context = ssl.create_default_context(cafile=settings["ssl_cafile"])
        context.check_hostname = settings["ssl_check_hostname"]
        if certificate := settings["ssl_certfile"]:
            # An empty password, unlike none, keeps OpenSSL from asking at the terminal.
            password = settings["ssl_password"] or ""
            context.load_cert_chain(certificate, settings["ssl_keyfile"], password)
        if revoked := settings["ssl_crlfile"]:
            context.load_verify_locations(revoked)
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
        if ciphers := settings.get("ssl_ciphers"):
            context.set_ciphers(ciphers)
    except OSError as error:
        raise InputError(
            f"the TLS files in [kafka.client] cannot be used ({error}). They must be PEM, and an "
            "encrypted key needs ssl_password."
        ) from None
    return context
