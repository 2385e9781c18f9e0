"""Which of a broker's refusals a person must mend, and how. Codes are those of Kafka's protocol."""

import re
from collections.abc import Iterable

from streamprog.consumers.broker.failures import BrokerError
from streamprog.errors import InputError

UNKNOWN_TOPIC, TOO_LARGE, NO_RIGHT_TO_TOPIC, NO_RIGHT_TO_GROUP = 3, 10, 29, 30
UNSUPPORTED_VERSION, TOPIC_EXISTS, BAD_CREDENTIALS, FENCED_INSTANCE = 35, 36, 58, 82

CONNECT = "connect to Kafka"
WRITE_OUTPUTS = "Write on the topics that start with the group's name"
READ_READINGS = "Read on the readings topic"

_REMEDIES = {
    TOO_LARGE: "a record is too large. Raise the topic's max.message.bytes",
    17: "the broker refuses the name. Change topic or group in [kafka]",
    23: "another program uses this group. Choose another name",
    26: "the broker does not allow this session_timeout_ms",
    NO_RIGHT_TO_GROUP: "this user lacks Read on the group. Grant it",
    31: "this user lacks a right on the cluster. Grant IdempotentWrite",
    33: "set sasl_mechanism to one that the broker offers",
    34: "this listener takes no SASL. Check security_protocol",
    UNSUPPORTED_VERSION: "streamprog needs brokers of version 2.8 or later",
    38: "lower replication_factor in [kafka]",
    44: "the cluster forbids such a topic. Create it by hand",
    50: "the broker does not allow this transaction_timeout_ms",
    53: (
        "this user lacks Write on the transactional ids that start with the group's name. Grant it"
    ),
    BAD_CREDENTIALS: (
        "the broker refused the credentials. Check sasl_mechanism and the other sasl_* keys in "
        "[kafka.client] or the environment"
    ),
    FENCED_INSTANCE: "another worker has this group_instance_id. Give each its own",
}
# TLS fails before Kafka's protocol begins, so only OpenSSL's words tell the cause.
_TLS_REMEDIES = {
    "certificate.verify.failed": (
        "the broker's certificate is not trusted. Point ssl_cafile in [kafka.client] at its "
        "authority, and use a host name that it lists"
    ),
    "alert.(bad.certificate|certificate.(required|unknown|expired|revoked)|unknown.ca)": (
        "the broker demands a client certificate that it trusts. Give ssl_certfile and "
        "ssl_keyfile in [kafka.client]"
    ),
}
# No such topic yet, no leader, a timeout, no broker, the network, another controller, a quota.
_PASSING = {UNKNOWN_TOPIC, 5, 7, 8, 13, 41, 89}


def remedy_for(code: int | None, words: str, needs: str = "") -> str | None:
    """None if trying again may be enough. `needs` is the right to topics that the request takes."""
    for pattern, remedy in _TLS_REMEDIES.items():
        if re.search(pattern, words, re.IGNORECASE):
            return remedy
    if code == NO_RIGHT_TO_TOPIC:
        return f"this user lacks {needs or 'a right on the topic'}. Grant it"
    return _REMEDIES.get(code or 0)


def refusal(doing: str, code: int | None, words: str, needs: str = "") -> BrokerError | InputError:
    # A login that has worked before may only need a fresh token. A new client finds out.
    passing = code == BAD_CREDENTIALS and not doing.startswith(CONNECT)
    if not passing and (remedy := remedy_for(code, words, needs)):
        return InputError(f"cannot {doing}: {remedy}. ({words[:300]})")
    return BrokerError(f"cannot {doing}: {words[:300]}")


def refusal_to_create(topic: str, code: int, words: str) -> BrokerError | InputError:
    doing = f'create topic "{topic}"'
    error = refusal(doing, code, words, f'Create on topic "{topic}"')
    if isinstance(error, InputError) or code in _PASSING:
        return error
    return InputError(f"cannot {doing}: the broker refuses it. Create it by hand. ({words[:300]})")


def unreachable(servers: str, cause: object) -> BrokerError:
    return BrokerError(
        f"cannot reach Kafka at {servers} ({cause or 'no answer'}). Check that it is running, and "
        "bootstrap_servers and security_protocol"
    )


def on_topics(right: str, topics: Iterable[str]) -> str:
    """Such as 'Read on topic "a" or "b"'."""
    return f"{right} on topic " + " or ".join(f'"{name}"' for name in sorted({*topics}))


def to_describe(topic: str) -> str:
    return f'Describe, which comes with Read or Write, on topic "{topic}"'
