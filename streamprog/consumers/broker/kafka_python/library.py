"""The clients of kafka-python, each with the settings that the guarantees rest on."""

from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.coordinator.assignors.range import RangePartitionAssignor

from streamprog.consumers.broker.interface import Library
from streamprog.consumers.broker.kafka_python.admin import PythonAdmin
from streamprog.consumers.broker.kafka_python.connection import connect
from streamprog.consumers.broker.kafka_python.consumer import PythonConsumer
from streamprog.consumers.broker.kafka_python.member import PythonMember
from streamprog.consumers.broker.kafka_python.producer import PythonSender
from streamprog.consumers.broker.kafka_python.settings import client_settings
from streamprog.formats.config.config import Config


class KafkaPython(Library):
    def __init__(self, config: Config) -> None:
        self.settings = client_settings(config.client_settings(), str(config.source))
        self._servers = config.kafka.bootstrap_servers
        self._timeout = self.settings["request_timeout_ms"] / 1000

    def open(self, kind: Any, **fixed: Any) -> Any:
        return connect(kind, self._servers, self.settings | fixed)

    def admin(self) -> PythonAdmin:
        return PythonAdmin(self.open(KafkaAdminClient), self._timeout)

    def consumer(self, *, skip_expired: bool) -> PythonConsumer:
        return PythonConsumer(self._consumer("earliest" if skip_expired else "none"))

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
