"""What each kind of client is configured with: our defaults, then `[kafka.client]`."""

from pathlib import Path
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

from streamprog.errors import InputError
from streamprog.validation import nearest

_DEFAULTS: dict[str, Any] = {
    "client_id": "streamprog",
    "bootstrap_timeout_ms": 10_000,
    "request_timeout_ms": 20_000,
    "reconnect_backoff_max_ms": 2_000,
    # A transaction that follows another closely is told to retry, and sleeps this long.
    "retry_backoff_ms": 20,
    "metrics_enabled": False,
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
_OBJECTS = {
    "key_serializer", "value_serializer", "key_deserializer", "value_deserializer", "partitioner",
    "default_offset_commit_callback", "ssl_context", "selector", "kafka_client", "socket_options",
    "metric_reporters", "sasl_oauth_token_provider",
}  # fmt: skip
_KNOWN = {
    key: default
    for client in (KafkaAdminClient, KafkaProducer, KafkaConsumer)
    for key, default in client.DEFAULT_CONFIG.items()
    if key not in _OBJECTS
}
_CHOICES = {
    "security_protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl_mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "GSSAPI", "AWS_MSK_IAM"),
    "compression_type": ("gzip", "snappy", "lz4", "zstd"),
}


def client_settings(given: dict[str, Any], place: str) -> dict[str, Any]:
    """Errors never quote a value, which may be a secret."""
    try:
        settings = _DEFAULTS | {key: _checked(key, value) for key, value in given.items()}
        _check_security(settings)
    except ValueError as error:
        raise InputError(f"{place}, [kafka.client]: {error}") from None
    if "heartbeat_interval_ms" not in given:
        third = settings["session_timeout_ms"] // 3
        settings["heartbeat_interval_ms"] = min(settings["heartbeat_interval_ms"], third)
    return settings


def _checked(key: str, value: Any) -> Any:
    if key in _FIXED:
        raise ValueError(f'"{key}" is streamprog\'s to set: its guarantees rest on it. Remove it.')
    if key not in _KNOWN:
        known = sorted(_KNOWN.keys() - _FIXED)
        raise ValueError(f'unknown key "{key}". {nearest(key.replace(".", "_"), known)}')
    text = str(value)
    if isinstance(_KNOWN[key], bool):
        if text.lower() not in ("true", "false"):
            raise ValueError(f'"{key}" must be true or false.')
        return text.lower() == "true"
    if isinstance(_KNOWN[key], int | float) or key.endswith("_bytes"):
        if not text.isdecimal():
            raise ValueError(f'"{key}" must be a whole number.')
        return int(text)
    if key in _CHOICES and text not in _CHOICES[key]:
        raise ValueError(f'"{key}" must be one of {", ".join(_CHOICES[key])}.')
    if key.endswith("file") and not Path(text).is_file():
        raise ValueError(f'"{key}": there is no file at {text}. Correct the path.')
    # A secret read from a file usually ends in a newline.
    return text.rstrip("\r\n")


def _check_security(settings: dict[str, Any]) -> None:
    protocol = settings.get("security_protocol", "PLAINTEXT")
    for prefix, word in (("sasl_", "SASL"), ("ssl_", "SSL")):
        if word not in protocol and any(key.startswith(prefix) for key in settings):
            raise ValueError(
                f"the {prefix}* keys would be ignored, since security_protocol is {protocol}. "
                'Set it to "SASL_SSL", "SSL" or "SASL_PLAINTEXT".'
            )
    needed = ["sasl_mechanism"] if "SASL" in protocol else []
    if settings.get("sasl_mechanism", "").startswith(("PLAIN", "SCRAM")):
        needed += ["sasl_plain_username", "sasl_plain_password"]
    for key in needed:
        if not settings.get(key):
            raise ValueError(
                f'"{key}" is missing. Give it there, or as STREAMPROG_KAFKA__CLIENT__{key.upper()}.'
            )
