"""A config's Kafka cluster: it opens the clients, and answers questions about topics."""

import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.admin import ConfigResource, OffsetSpec
from kafka.net.compat import KafkaNetClient

from streamprog.consumers.broker.failures import BrokerError, remedy_for, translated, within
from streamprog.consumers.broker.settings import client_settings
from streamprog.errors import InputError
from streamprog.formats.config.config import Config

Result = TypeVar("Result")


class TopicInfo(NamedTuple):
    partitions: int
    topic_id: str
    """Changes when a topic is deleted and made again."""


class Client(ABC):
    """Holds connections to the broker, and closes them at the end of a `with` block."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None: ...


class Cluster(Client):
    """Connects on first use. Methods raise BrokerError, or InputError if waiting cannot help."""

    def __init__(self, config: Config) -> None:
        if not config.kafka.bootstrap_servers or not config.kafka.group:
            raise InputError(
                f"{config.source} does not say where Kafka is. Give it a [kafka] table with "
                "bootstrap_servers, topic and group."
            )
        self.options = config.kafka
        self.topics = config.kafka.topics
        self.settings = client_settings(config.client_settings(), str(config.source))
        self.timeout: float = self.settings["request_timeout_ms"] / 1000
        self._admin: Any = None

    def close(self) -> None:
        admin, self._admin = self._admin, None
        if admin is not None:
            with suppress(BrokerError):
                within(self.timeout, "close", admin.close)

    def open(self, kind: Any, **fixed: Any) -> Any:
        """A connected kafka-python client of this `kind`."""
        servers = self.options.bootstrap_servers
        settings = self.settings | {"allow_auto_create_topics": False} | fixed
        settings = {key: value for key, value in settings.items() if key in kind.DEFAULT_CONFIG}
        named = ", ".join(servers)
        with translated(f"connect to Kafka at {named}"), _ConnectionAttempt(named) as attempt:
            return kind(bootstrap_servers=list(servers), kafka_client=attempt.connect, **settings)

    def ask(self, doing: str, question: Callable[[Any], Result]) -> Result:
        """Call `question` with the admin client, under a timeout. `doing` names it in errors."""
        if self._admin is None:
            self._admin = self.open(KafkaAdminClient)
        admin = self._admin
        try:
            return within(self.timeout, doing, lambda: question(admin))
        except BrokerError:
            self.close()
            raise

    def layouts(self, topics: Iterable[str]) -> dict[str, TopicInfo]:
        """The partition count and id of each of these topics that exists."""
        names = list(topics)

        def describe(admin: Any) -> dict[str, TopicInfo]:
            found = {}
            for topic in admin.describe_topics(names):
                name, error = topic["name"], errors.for_code(topic["error_code"])
                if error is errors.NoError:
                    found[name] = TopicInfo(len(topic["partitions"]), str(topic["topic_id"]))
                elif error is not errors.UnknownTopicOrPartitionError:
                    raise error(name)
            return found

        return self.ask("look up the topics", describe)

    def layout(self, topic: str) -> TopicInfo:
        if (found := self.layouts([topic]).get(topic)) is None:
            raise BrokerError(f'there is no topic "{topic}". A worker creates it when it starts')
        return found

    def topic_settings(self, topics: Iterable[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource("topic", topic) for topic in topics]
        found = self.ask(
            "read the topics' settings",
            lambda admin: admin.describe_configs(resources, config_filter="all"),
        )
        return {
            topic: {key: entry["value"] for key, entry in entries.items()}
            for topic, entries in found["topic"].items()
        }

    def first_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(topic, partitions, OffsetSpec.EARLIEST)

    def end_offsets(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """The high watermarks: committed records may follow a transaction that is still open."""
        return self._offsets(topic, partitions, OffsetSpec.LATEST)

    def _offsets(self, topic: str, partitions: Iterable[int], which: Any) -> dict[int, int]:
        wanted = {TopicPartition(topic, number): which for number in partitions}
        found = self.ask(f'list offsets of "{topic}"', lambda a: a.list_partition_offsets(wanted))
        return {place.partition: answer.offset for place, answer in found.items()}


class _ConnectionAttempt:
    """Wraps a client's first connection, to find out why it fails.

    By itself the client retries a wrong password until it times out, names no cause, and leaves
    its network thread running.
    """

    def __init__(self, servers: str) -> None:
        self._servers = servers
        self._network: Any = None
        self._cause: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        if self._network is None:
            return
        del self._network._manager.get_connection
        if failure:
            self._network.close()
        if isinstance(failure, errors.KafkaTimeoutError):
            raise BrokerError(
                f"cannot reach Kafka at {self._servers} ({self._cause or 'no answer'}). Check that "
                "it is running, and bootstrap_servers and security_protocol"
            ) from None

    def connect(self, **settings: Any) -> Any:
        if "SSL" in settings["security_protocol"]:
            settings["ssl_context"] = _tls_context(settings)
        self._network = KafkaNetClient(**settings)
        manager = self._network._manager
        manager.get_connection = partial(self._connect, manager.get_connection)
        return self._network

    def _connect(self, connect: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if self._cause and remedy_for(self._cause):
            raise self._cause
        connection = connect(*arguments, **options)
        connection.init_future.add_errback(self._record_cause)
        return connection

    def _record_cause(self, cause: Exception) -> None:
        if self._cause is None or not isinstance(cause, errors.KafkaTimeoutError):
            self._cause = cause


def _tls_context(settings: dict[str, Any]) -> ssl.SSLContext:
    """Made here so that an unusable file is reported, where the client would retry for ever."""
    try:
        context = ssl.create_default_context(cafile=settings["ssl_cafile"])
        context.check_hostname = settings["ssl_check_hostname"]
        if certificate := settings["ssl_certfile"]:
            # An empty password, unlike none, keeps OpenSSL from asking at the terminal.
            password = settings["ssl_password"] or ""
            context.load_cert_chain(certificate, settings["ssl_keyfile"], password)
        if revoked := settings["ssl_crlfile"]:
            context.load_verify_locations(revoked)
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
        if ciphers := settings.get("ssl_ciphers"):
            context.set_ciphers(ciphers)
    except OSError as error:
        raise InputError(
            f"the TLS files in [kafka.client] cannot be used ({error}). They must be PEM, and an "
            "encrypted key needs ssl_password."
        ) from None
    return context
