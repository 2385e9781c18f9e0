"""kafka-python's errors, sorted into those worth retrying and those that a person must fix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from kafka import errors

from streamprog.consumers.broker.failures import BrokerError, within
from streamprog.errors import InputError

Result = TypeVar("Result")

_REMEDIES = {
    errors.SaslAuthenticationFailedError: (
        "the broker refused the credentials. Check sasl_plain_username, sasl_plain_password and "
        "sasl_mechanism in [kafka.client] or the environment"
    ),
    errors.UnsupportedSaslMechanismError: "set sasl_mechanism to one that the broker offers",
    errors.IllegalSaslStateError: "this listener takes no SASL. Check security_protocol",
    errors.AuthorizationError: (
        "this user is not allowed to. It needs to read the readings topic, and every right on the "
        "topics, group and transactional ids that start with the group's name"
    ),
    errors.InvalidReplicationFactorError: "lower replication_factor in [kafka]",
    errors.PolicyViolationError: "the cluster forbids such a topic. Create it by hand",
    errors.InvalidTopicError: "the broker refuses the name. Change topic or group in [kafka]",
    errors.InvalidSessionTimeoutError: "the broker does not allow this session_timeout_ms",
    errors.InvalidTransactionTimeoutError: "the broker does not allow this transaction_timeout_ms",
    errors.FencedInstanceIdError: "another worker has this group_instance_id. Give each its own",
    errors.InconsistentGroupProtocolError: "another program uses this group. Choose another name",
    errors.MessageSizeTooLargeError: "a record is too large. Raise the topic's max.message.bytes",
    errors.KafkaConfigurationError: "correct [kafka.client]",
    errors.IncompatibleBrokerVersion: "streamprog needs brokers of version 2.5 or later",
}


@contextmanager
def translated(doing: str) -> Iterator[None]:
    """Raise the client's errors as BrokerError, or as InputError if there is a known remedy."""
    try:
        yield
    except errors.OffsetOutOfRangeError:
        raise BrokerError(f"cannot {doing}: the next offset has expired") from None
    except errors.KafkaError as error:
        if remedy := remedy_for(error):
            raise InputError(f"cannot {doing}: {remedy}. ({_brief(error)})") from None
        raise BrokerError(f"cannot {doing}: {_brief(error)}") from error


def remedy_for(error: Exception) -> str | None:
    """None if trying again may be enough."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return (
            "the broker's certificate is not trusted. Point ssl_cafile in [kafka.client] at its "
            "authority, and use a host name that it lists"
        )
    return next((text for kind, text in _REMEDIES.items() if isinstance(error, kind)), None)


def _brief(error: Exception) -> str:
    return str(error)[:300]


def call(seconds: float, doing: str, work: Callable[[], Result]) -> Result:
    with translated(doing):
        return within(seconds, doing, work)
