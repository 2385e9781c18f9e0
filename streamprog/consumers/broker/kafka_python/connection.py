"""Opening a kafka-python client."""

import ssl
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any, Self

from kafka import errors
from kafka.net.compat import KafkaNetClient
from kafka.net.sasl.oauth import AbstractTokenProvider

from streamprog.consumers.broker.failures import BrokerError, in_background
from streamprog.consumers.broker.kafka_python import patches  # noqa: F401
from streamprog.consumers.broker.kafka_python.errors import code_of, translated
from streamprog.consumers.broker.oauth import TokenSource, token_source
from streamprog.consumers.broker.refusals import CONNECT, remedy_for, unreachable
from streamprog.errors import InputError

SETUP_TIMEOUT = "socket_connection_setup_timeout_ms"
_HEAD_START_SECONDS = 0.5
_NEEDED_REQUESTS = {
    "Metadata 10, which gives topics their ids": (3, 10),
    "TxnOffsetCommit 3, which fences a worker that the group has evicted": (28, 3),
}
"""Keys and versions, since a service that is only compatible with Kafka has no release number."""
_answered_last: dict[tuple[str, ...], str] = {}


def connect(kind: Any, servers: Sequence[str], settings: dict[str, Any]) -> Any:
    """A connected client of this `kind`, with those of the settings that it knows."""
    settings = settings | {"allow_auto_create_topics": False}
    if tokens := token_source(settings):
        tokens.get()  # Here a failure can be named, as it cannot on the client's own thread.
        settings["sasl_oauth_token_provider"] = _TokenProvider(tokens)
    # The clients do not pass this one on to their connections.
    network = {SETUP_TIMEOUT: settings[SETUP_TIMEOUT]}
    settings = {key: value for key, value in settings.items() if key in kind.DEFAULT_CONFIG}
    named = ", ".join(servers)

    def through(server: str) -> Any:
        with translated(f"{CONNECT} at {named}"), _ConnectionAttempt(named) as attempt:
            client = partial(attempt.connect, **network)
            return kind(bootstrap_servers=[server], kafka_client=client, **settings)

    return _first_to_answer(tuple(servers), through)


def _first_to_answer(servers: tuple[str, ...], through: Callable[[str], Any]) -> Any:
    """Guard K: given them all, the client may spend its whole timeout on one that is silent."""
    untried = sorted(servers, key=lambda server: server != _answered_last.get(servers))
    attempts: dict[Future[Any], str] = {}
    try:
        while True:
            if untried:
                server = untried.pop(0)
                attempts[in_background(partial(through, server))] = server
            patience = _HEAD_START_SECONDS if untried else None
            for attempt in wait(attempts, patience, FIRST_COMPLETED).done:
                server = attempts.pop(attempt)
                if not (isinstance(attempt.exception(), BrokerError) and (attempts or untried)):
                    _answered_last[servers] = server
                    return attempt.result()
    finally:
        for attempt in attempts:
            attempt.add_done_callback(lambda late: late.exception() or late.result().close())


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: TokenSource) -> None:
        self._tokens = tokens

    def token(self) -> str:
        return self._tokens.get().text

    def extensions(self) -> dict[str, str]:
        return self._tokens.extensions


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
            raise unreachable(self._servers, self._cause) from None

    def connect(self, **settings: Any) -> Any:
        if "SSL" in settings["security_protocol"]:
            settings["ssl_context"] = _tls_context(settings)
        self._network = KafkaNetClient(**settings)
        manager = self._network._manager
        manager.get_connection = partial(self._connect, manager.get_connection)
        return self._network

    def _connect(self, connect: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if self._cause and remedy_for(code_of(self._cause), str(self._cause)):
            raise self._cause
        connection = connect(*arguments, **options)
        connection.init_future.add_errback(self._record_cause)
        connection.init_future.add_callback(lambda _: self._check_requests(connection))
        return connection

    def _check_requests(self, connection: Any) -> None:
        offered = connection.broker_version_data.api_versions
        for name, (key, version) in _NEEDED_REQUESTS.items():
            if offered.get(key, (0, -1))[1] < version:
                self._cause = errors.IncompatibleBrokerVersion(f"this one lacks {name}")
                connection.close(self._cause)

    def _record_cause(self, cause: Exception) -> None:
        if self._cause is None or not isinstance(cause, errors.KafkaTimeoutError):
            self._cause = cause


def _tls_context(settings: dict[str, Any]) -> ssl.SSLContext:
    """Made here so that an unusable file is reported, where the client would retry for ever."""
    try:
        context = ssl.create_default_context(cafile=settings["ssl_cafile"])
        # From Python 3.13 this flag refuses the authorities that plain `openssl req` makes.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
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
