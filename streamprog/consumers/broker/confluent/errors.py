"""confluent-kafka's errors, as BrokerError or InputError."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from streamprog.consumers.broker import refusals
from streamprog.consumers.broker.failures import BrokerError
from streamprog.errors import InputError


def failure(doing: str, error: Any, needs: str = "") -> BrokerError | InputError:
    code, words = error.code(), f"{error.name()}: {error.str()}"
    if code == KafkaError._AUTO_OFFSET_RESET:
        return BrokerError(f"cannot {doing}: the next offset has expired")
    if was_refused_login(error):
        code = refusals.BAD_CREDENTIALS
    elif code == KafkaError._UNSUPPORTED_FEATURE:
        code = refusals.UNSUPPORTED_VERSION
    elif code == KafkaError._FATAL and "other consumer with same group.instance.id" in words:
        code = refusals.FENCED_INSTANCE
    return refusals.refusal(doing, code, words, needs)


def was_refused_login(error: Any) -> bool:
    """librdkafka gives the same code to a connection that was lost during the login."""
    return error.code() == KafkaError._AUTHENTICATION and "Local: " not in error.str()


@contextmanager
def translated(doing: str, needs: str = "") -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        raise failure(doing, error.args[0], needs) from None
