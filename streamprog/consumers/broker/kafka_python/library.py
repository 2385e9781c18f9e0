"""The clients of kafka-python, each with the settings that the guarantees rest on."""

from importlib.util import find_spec
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.coordinator.assignors.range import RangePartitionAssignor

from streamprog.consumers.broker.interface import Library
from streamprog.consumers.broker.kafka_python.admin import PythonAdmin
from streamprog.consumers.broker.kafka_python.connection import SETUP_TIMEOUT, connect
from streamprog.consumers.broker.kafka_python.consumer import PythonConsumer
from streamprog.consumers.broker.kafka_python.member import PythonMember
from streamprog.consumers.broker.kafka_python.producer import PythonSender
from streamprog.consumers.broker.settings import bad_setting, client_settings
from streamprog.formats.config.config import Config

_OBJECTS = {
    "key_serializer", "value_serializer", "key_deserializer", "value_deserializer", "partitioner",
    "default_offset_commit_callback", "ssl_context", "selector", "kafka_client", "socket_options",
    "metric_reporters", "sasl_oauth_token_provider",
}  # fmt: skip
_KEYS = {
    key: default
    for client in (KafkaAdminClient, KafkaProducer, KafkaConsumer)
    for key, default in client.DEFAULT_CONFIG.items()
    if key not in _OBJECTS
} | {SETUP_TIMEOUT: 0}
_SASL_PACKAGES = {"GSSAPI": ("gssapi", "kerberos"), "AWS_MSK_IAM": ("botocore", "msk")}
"""Each with the extra that brings it. The client would miss it only during a handshake."""


class KafkaPython(Library):
    def __init__(self, config: Config) -> None:
        self.settings = {"metrics_enabled": False} | client_settings(config, _KEYS)
        package, extra = _SASL_PACKAGES.get(self.settings.get("sasl_mechanism", ""), ("", ""))
        if package and not find_spec(package):
            remedy = f"Run pip install 'streamprog[{extra}]'."
            raise bad_setting(config, f"this sasl_mechanism needs {package}. {remedy}")
        self._servers = config.kafka.bootstrap_servers
        self._timeout = self.settings["request_timeout_ms"] / 1000

    def open(self, kind: Any, **fixed: Any) -> Any:
        return connect(kind, self._servers, self.settings | fixed)

    def admin(self) -> PythonAdmin:
        return PythonAdmin(self.open(KafkaAdminClient), self._timeout)

    def consumer(self, *, skip_expired: bool) -> PythonConsumer:
        reset = "earliest" if skip_expired else "none"
        return PythonConsumer(self._consumer(reset, group_instance_id=None))

    def member(self, group: str, topic: str) -> PythonMember:
        # Eager, since only then does every generation reach `on_partitions_assigned`.
        eager = (RangePartitionAssignor,)
        client = self._consumer("none", group_id=group, partition_assignment_strategy=eager)
        return PythonMember(client, topic, self._timeout)

    def sender(self) -> PythonSender:
        return PythonSender(self.open(KafkaProducer))

    def transactional_sender(self, transactional_id: str) -> PythonSender:
        return PythonSender(self.open(KafkaProducer, transactional_id=transactional_id))

    def _consumer(self, reset: str, **fixed: Any) -> Any:
        fixed |= {"isolation_level": "read_committed", "enable_auto_commit": False}
        return self.open(KafkaConsumer, auto_offset_reset=reset, **fixed)
