"""What clients are configured with: our defaults, then `[kafka.client]`.

The keys are kafka-python's names, whichever library is used.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streamprog.consumers.broker.oauth import OAUTH_KEYS
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.validation import nearest

_DEFAULTS: dict[str, Any] = {
    "client_id": "streamprog",
    "bootstrap_timeout_ms": 10_000,
    # A cluster takes 9 s to replace a silent broker, so by then a request is best sent elsewhere.
    "request_timeout_ms": 10_000,
    "socket_connection_setup_timeout_ms": 5_000,
    "reconnect_backoff_max_ms": 1_000,
    # A transaction that follows another closely is told to retry, and sleeps this long.
    "retry_backoff_ms": 20,
    "session_timeout_ms": 20_000,
    "heartbeat_interval_ms": 2_000,
    "fetch_max_wait_ms": 200,
    "fetch_max_bytes": 8 << 20,
    "transaction_timeout_ms": 20_000,
    "linger_ms": 20,
    "batch_size": 256 << 10,
    "max_request_size": 9 << 20,
}
_FIXED = {
    "bootstrap_servers", "group_id", "transactional_id", "isolation_level", "enable_auto_commit",
    "auto_offset_reset", "allow_auto_create_topics", "enable_idempotence", "acks", "retries",
    "partition_assignment_strategy", "max_poll_records", "api_version",
}  # fmt: skip
_CHOICES = {
    "security_protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl_mechanism": (
        "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "GSSAPI", "AWS_MSK_IAM",
    ),
    "compression_type": ("gzip", "snappy", "lz4", "zstd"),
}  # fmt: skip


def client_settings(
    config: Config, examples: Mapping[str, Any], *, dotted: bool = False
) -> dict[str, Any]:
    """`examples` has a value of the right type for each key that the library takes.

    With `dotted`, keys with a dot pass unchecked. Errors never quote a value: it may be a secret.
    """
    given, known = config.client_settings(), {**examples, **dict.fromkeys(OAUTH_KEYS, "")}
    try:
        settings = _DEFAULTS | {
            key: value if dotted and "." in key else _checked(key, value, known)
            for key, value in given.items()
        }
        _check_security(settings)
    except ValueError as error:
        raise bad_setting(config, str(error)) from None
    if "heartbeat_interval_ms" not in given:
        third = settings["session_timeout_ms"] // 3
        settings["heartbeat_interval_ms"] = min(settings["heartbeat_interval_ms"], third)
    return settings


def bad_setting(config: Config, fault: str) -> InputError:
    return InputError(f"{config.source}, [kafka.client]: {fault}")


def ours_to_set(key: str) -> str:
    return f'"{key}" is streamprog\'s to set: its guarantees rest on it. Remove it.'


def _checked(key: str, value: Any, known: Mapping[str, Any]) -> Any:
    if key in _FIXED:
        raise ValueError(ours_to_set(key))
    if key not in known:
        hint = nearest(key.replace(".", "_"), sorted(known.keys() - _FIXED))
        raise ValueError(f'unknown key "{key}". {hint}')
    text = str(value)
    if isinstance(known[key], bool):
        if text.lower() not in ("true", "false"):
            raise ValueError(f'"{key}" must be true or false.')
        return text.lower() == "true"
    if isinstance(known[key], int | float) or key.endswith("_bytes"):
        if not text.isdecimal() or len(text) > 12:
            raise ValueError(f'"{key}" must be a whole number, of at most 12 digits.')
        return int(text)
    if key in _CHOICES and text not in _CHOICES[key]:
        raise ValueError(f'"{key}" must be one of {", ".join(_CHOICES[key])}.')
    if key.endswith("file") and not Path(text).is_file():
        raise ValueError(f'"{key}": there is no file at {text}. Correct the path.')
    if key == "sasl_oauth_token_url" and not text.startswith(("https://", "http://")):
        raise ValueError(f'"{key}" must start with https:// or http://.')
    # A secret read from a file usually ends in a newline.
    return text.rstrip("\r\n")


def _check_security(settings: dict[str, Any]) -> None:
    if "security.protocol" in settings:
        return  # librdkafka's own keys are in use, and it checks them.
    protocol = settings.get("security_protocol", "PLAINTEXT")
    mechanism = settings.get("sasl_mechanism", "")
    for prefix, word in (("sasl_", "SASL"), ("ssl_", "SSL")):
        if word not in protocol and any(key.startswith(prefix) for key in settings):
            raise ValueError(
                f"the {prefix}* keys would be ignored, since security_protocol is {protocol}. "
                'Set it to "SASL_SSL", "SSL" or "SASL_PLAINTEXT".'
            )
    needed = ["sasl_mechanism"] if "SASL" in protocol else []
    if mechanism.startswith(("PLAIN", "SCRAM")):
        needed += ["sasl_plain_username", "sasl_plain_password"]
    if mechanism == "OAUTHBEARER":
        if not settings.keys() & {"sasl_oauth_token_file", "sasl.oauthbearer.method"}:
            needed += ["sasl_oauth_token_url", "sasl_oauth_client_id", "sasl_oauth_client_secret"]
    elif settings.keys() & OAUTH_KEYS:
        raise ValueError('the sasl_oauth_* keys need sasl_mechanism = "OAUTHBEARER".')
    for key in needed:
        if not settings.get(key):
            raise ValueError(
                f'"{key}" is missing. Give it there, or as STREAMPROG_KAFKA__CLIENT__{key.upper()}.'
            )
