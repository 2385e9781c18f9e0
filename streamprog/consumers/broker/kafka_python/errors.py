"""kafka-python's errors, as BrokerError or InputError."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from kafka import errors

from streamprog.consumers.broker.failures import BrokerError, within
from streamprog.consumers.broker.refusals import UNSUPPORTED_VERSION, refusal
from streamprog.errors import InputError

Result = TypeVar("Result")


@contextmanager
def translated(doing: str, needs: str = "") -> Iterator[None]:
    """`needs` is the right to topics that the work takes."""
    try:
        yield
    except errors.OffsetOutOfRangeError:
        raise BrokerError(f"cannot {doing}: the next offset has expired") from None
    except errors.KafkaConfigurationError as error:
        raise InputError(f"cannot {doing}: correct [kafka.client]. ({error})") from None
    except errors.KafkaError as error:
        raise refusal(doing, code_of(error), str(error), needs) from None


def code_of(error: Exception) -> int | None:
    if isinstance(error, errors.IncompatibleBrokerVersion):
        return UNSUPPORTED_VERSION
    return getattr(error, "errno", None) if isinstance(error, errors.KafkaError) else None


def call(seconds: float, doing: str, work: Callable[[], Result], needs: str = "") -> Result:
    with translated(doing, needs):
        return within(seconds, doing, work)
