"""The clients of confluent-kafka, each with the settings that the guarantees rest on."""

from typing import Any

from confluent_kafka import Consumer, Producer
from confluent_kafka.admin import AdminClient

from streamprog.consumers.broker.confluent.admin import ConfluentAdmin
from streamprog.consumers.broker.confluent.connection import Connection
from streamprog.consumers.broker.confluent.consumer import ConfluentConsumer
from streamprog.consumers.broker.confluent.member import ConfluentMember
from streamprog.consumers.broker.confluent.producer import ConfluentSender, ConfluentTransactions
from streamprog.consumers.broker.interface import Library
from streamprog.consumers.broker.oauth import token_source
from streamprog.consumers.broker.settings import bad_setting, client_settings, ours_to_set
from streamprog.formats.config.config import Config

_NUMBERS = {
    "request_timeout_ms": "socket.timeout.ms",
    "socket_connection_setup_timeout_ms": "socket.connection.setup.timeout.ms",
    "connections_max_idle_ms": "connections.max.idle.ms",
    "metadata_max_age_ms": "topic.metadata.refresh.interval.ms",
    "reconnect_backoff_ms": "reconnect.backoff.ms",
    "reconnect_backoff_max_ms": "reconnect.backoff.max.ms",
    "retry_backoff_ms": "retry.backoff.ms",
    "session_timeout_ms": "session.timeout.ms",
    "heartbeat_interval_ms": "heartbeat.interval.ms",
    "max_poll_interval_ms": "max.poll.interval.ms",
    "fetch_min_bytes": "fetch.min.bytes",
    "fetch_max_bytes": "fetch.max.bytes",
    "fetch_max_wait_ms": "fetch.wait.max.ms",
    "max_partition_fetch_bytes": "max.partition.fetch.bytes",
    "transaction_timeout_ms": "transaction.timeout.ms",
    "linger_ms": "linger.ms",
    "batch_size": "batch.size",
    "max_request_size": "message.max.bytes",
}
_TEXTS = {
    "client_id": "client.id",
    "client_rack": "client.rack",
    "group_instance_id": "group.instance.id",
    "compression_type": "compression.type",
    "security_protocol": "security.protocol",
    "ssl_cafile": "ssl.ca.location",
    "ssl_certfile": "ssl.certificate.location",
    "ssl_keyfile": "ssl.key.location",
    "ssl_password": "ssl.key.password",
    "ssl_crlfile": "ssl.crl.location",
    "ssl_ciphers": "ssl.cipher.suites",
    "sasl_mechanism": "sasl.mechanism",
    "sasl_plain_username": "sasl.username",
    "sasl_plain_password": "sasl.password",
    "sasl_kerberos_service_name": "sasl.kerberos.service.name",
}
_KEYS = {
    **dict.fromkeys([*_NUMBERS, "bootstrap_timeout_ms"], 0),
    **dict.fromkeys(_TEXTS, ""),
    "ssl_check_hostname": True,
}
_CONSUMER = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "check.crcs": True,
    "group.protocol": "classic",
    # Eager, and the same as kafka-python's workers, with which these can then share a group.
    "partition.assignment.strategy": "range",
}
_PRODUCER = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    # A transaction's size is bounded before it is written.
    "queue.buffering.max.messages": 0,
}
_BATCH_BYTES = 1_000_000
"""librdkafka's own default. Its thread spins while a batch is due and five others are in flight."""
_FIXED = {
    *_CONSUMER, *_PRODUCER, "bootstrap.servers", "metadata.broker.list", "group.id",
    "transactional.id", "auto.offset.reset", "allow.auto.create.topics", "auto.commit.enable",
    "request.required.acks", "message.send.max.retries", "delivery.report.only.error",
    "default.topic.config",
}  # fmt: skip


class ConfluentKafka(Library):
    def __init__(self, config: Config) -> None:
        self.settings = client_settings(config, _KEYS, dotted=True)
        if "batch_size" not in config.client_settings():
            self.settings["batch_size"] = _BATCH_BYTES
        self._options = config.kafka
        common = {dotted: key for key, dotted in _NUMBERS.items()}
        for key in [key for key in self.settings if "." in key]:
            if {key, key.removeprefix("topic.")} & _FIXED:
                raise bad_setting(config, ours_to_set(key))
            if key in common:
                # Our own deadlines follow these, so they must not be set behind our back.
                raise bad_setting(config, f'write "{key}" as "{common[key]}".')
        if self.settings.get("sasl_mechanism") == "AWS_MSK_IAM":
            raise bad_setting(config, 'AWS_MSK_IAM needs library = "kafka-python" in [kafka].')

    def admin(self) -> ConfluentAdmin:
        return ConfluentAdmin(self._open(AdminClient), self.settings["request_timeout_ms"] / 1000)

    def consumer(self, *, skip_expired: bool) -> ConfluentConsumer:
        reset = "earliest" if skip_expired else "error"
        outside = {"group.id": self._options.group, "group.instance.id": None}
        return ConfluentConsumer(self._consumer(outside | {"auto.offset.reset": reset}))

    def member(self, group: str, topic: str) -> ConfluentMember:
        connection = self._consumer({"group.id": group, "auto.offset.reset": "error"})
        return ConfluentMember(connection, topic)

    def sender(self) -> ConfluentSender:
        return ConfluentSender(self._open(Producer, _PRODUCER))

    def transactional_sender(self, transactional_id: str) -> ConfluentTransactions:
        refused: list[Any] = []
        longest = self.settings["transaction_timeout_ms"]
        fixed = {
            "transactional.id": transactional_id,
            "socket.timeout.ms": min(self.settings["request_timeout_ms"], longest),
            # A flush ends the wait. Until then no part of a batch falls due.
            "linger.ms": longest // 4,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: refused.append(error),
        }
        return ConfluentTransactions(self._open(Producer, _PRODUCER | fixed), refused)

    def _consumer(self, fixed: dict[str, Any]) -> Connection:
        # For a consumer this is only a floor under fetch.max.bytes.
        floor = {"message.max.bytes": min(self.settings["fetch_max_bytes"], 1_000_000)}
        return self._open(Consumer, _CONSUMER | floor | fixed)

    def _open(self, kind: Any, fixed: dict[str, Any] | None = None) -> Connection:
        given, names = self.settings, _NUMBERS | _TEXTS
        settings = {
            "bootstrap.servers": ",".join(self._options.bootstrap_servers),
            "allow.auto.create.topics": False,
            "fetch.queue.backoff.ms": 10,
            "enable.metrics.push": False,
        }
        if not given.get("ssl_check_hostname", True):
            settings["ssl.endpoint.identification.algorithm"] = "none"
        if "ssl_certfile" in given:
            settings["ssl.key.location"] = given["ssl_certfile"]  # One file may hold both.
        settings |= {names[key]: value for key, value in given.items() if key in names}
        settings |= {key: value for key, value in given.items() if "." in key} | (fixed or {})
        settings = {key: value for key, value in settings.items() if value is not None}
        seconds = given["bootstrap_timeout_ms"] / 1000
        return Connection(kind, settings, seconds, token_source(given))
