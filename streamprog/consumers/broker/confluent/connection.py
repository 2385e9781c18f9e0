"""Opening a confluent-kafka client."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from streamprog.consumers.broker.confluent.errors import failure, was_refused_login
from streamprog.consumers.broker.failures import BrokerError, Deadline, quota_waits, within
from streamprog.consumers.broker.oauth import Token, TokenSource
from streamprog.consumers.broker.refusals import CONNECT, unreachable
from streamprog.errors import InputError

_STEP_SECONDS = 0.1


class _Events:
    """What librdkafka reports by callback. It never gives up by itself, even on a bad password."""

    def __init__(self) -> None:
        self.doing = CONNECT
        self.cause: str | None = None
        self.fault: Exception | None = None
        self._token = Token("none", 0.0)

    def on_error(self, error: Any) -> None:
        found = failure(self.doing, error)
        if isinstance(found, InputError) or error.fatal() or was_refused_login(error):
            self.fault = self.fault or found
        elif error.code() != KafkaError._ALL_BROKERS_DOWN:
            self.cause = error.str()

    def token(self, tokens: TokenSource, _: object) -> tuple[str, float, str, dict[str, str]]:
        # An exception here would surface in whichever call of the client came next.
        try:
            self._token = tokens.get()
        except (BrokerError, InputError) as error:
            self.fault = self.fault or error
        text, expires = self._token
        return text, max(expires, time.time() + 1), "streamprog", tokens.extensions


class Connection:
    """A client that has reached a broker."""

    def __init__(
        self, kind: Any, settings: dict[str, Any], seconds: float, tokens: TokenSource | None
    ) -> None:
        self._events = _Events()
        callbacks: dict[str, Any] = {
            "error_cb": self._events.on_error,
            "throttle_cb": _on_throttle,
            "logger": logging.getLogger("kafka.librdkafka"),
        }
        if tokens:
            tokens.get()
            callbacks["oauth_cb"] = partial(self._events.token, tokens)
        try:
            self.client = kind(settings | callbacks)
        except (KafkaException, TypeError, ValueError) as error:
            raise InputError(f"librdkafka refuses [kafka.client]: {_words(error)}") from None
        try:
            if not self.wait(seconds, self._has_metadata):
                raise unreachable(settings["bootstrap.servers"], self._events.cause)
        except BaseException:
            self.close()
            raise
        self._events.doing = "stay connected"

    def check(self) -> None:
        """Raises what the callbacks have reported, if it cannot pass by itself."""
        if self._events.fault:
            raise self._events.fault

    def wait(self, seconds: float, is_done: Callable[[float], object]) -> bool:
        """Serve the callbacks until `is_done`, which may block for the time that it is given."""
        deadline = Deadline(seconds)
        while not is_done(_STEP_SECONDS):
            self.client.poll(0)
            self.check()
            if not deadline.left:
                return False
        return True

    def close(self) -> None:
        """A client ends with its last reference, and so not under a call that has timed out."""
        held, self.client = [self.client], None
        with suppress(BrokerError):
            within(5, "close", lambda: _release(held))

    def _has_metadata(self, seconds: float) -> bool:
        with suppress(KafkaException):
            return self.client.cluster_id(seconds) is not None
        return False


def _release(held: list[Any]) -> None:
    client = held.pop()
    with suppress(KafkaException, RuntimeError):
        if hasattr(client, "purge"):
            client.purge(blocking=False)
        elif hasattr(client, "subscribe"):
            client.close()


def _on_throttle(event: Any) -> None:
    if event.throttle_time:
        quota_waits.add(event.throttle_time)


def _words(error: Exception) -> str:
    return str(error.args[0].str() if isinstance(error, KafkaException) else error)
