"""What streamprog needs of a Kafka client library, in types that belong to none.

Every method raises BrokerError if it is worth trying again with a new client, and InputError if a
person must act. All traffic passes through a Library, so a wrapper around one can inject any fault.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal, NamedTuple, Protocol, Self

Place = tuple[str, int]
"""A topic and one of its partitions."""


class Record(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int | None = None
    """Without it the key decides, as it does for Java's producer."""
    headers: list[tuple[str, bytes]] | None = None


class Received(Protocol):
    topic: str
    partition: int
    offset: int
    timestamp: int
    """Milliseconds since 1970."""
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]


class TopicInfo(NamedTuple):
    partitions: int
    topic_id: str
    """Changes when a topic is deleted and made again. Empty if the broker gives none."""
    copies: int = 1


class NewTopic(NamedTuple):
    partitions: int
    copies: int | None
    """None leaves the replication factor to the broker."""
    settings: dict[str, str]


class Client(ABC):
    """Holds connections to the broker, and closes them at the end of a `with` block."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def close(self) -> None:
        """Never raises, and never waits long for a broker."""


class Admin(Client):
    @abstractmethod
    def brokers(self) -> int:
        """How many are running."""

    @abstractmethod
    def describe(self, topics: Collection[str]) -> dict[str, TopicInfo]:
        """Those of the topics that exist."""

    @abstractmethod
    def topic_settings(self, topics: Collection[str]) -> dict[str, dict[str, str]]:
        """Empty for a topic whose settings the broker will not show."""

    @abstractmethod
    def offsets(
        self, topic: str, partitions: Collection[int], which: Literal["first", "end"]
    ) -> dict[int, int]:
        """The end is the high watermark, whatever transactions are open."""

    @abstractmethod
    def members(self, group: str) -> int | None:
        """How many consumers the group has now; None if that cannot be told."""

    @abstractmethod
    def create(self, topics: Mapping[str, NewTopic]) -> None:
        """A topic that exists is no error, since workers that start together race to make it."""

    # A broker that cannot answer these three is taken to allow everything.

    def rights_on_topic(self, topic: str) -> set[str] | None:
        """In capitals, as in "DESCRIBECONFIGS". None if there is no such topic."""
        return None

    def may_create(self, topic: str) -> bool:
        return True

    def may_read_group(self, group: str) -> bool:
        """Of a group that has never had a member, Kafka tells only whether it may be described."""
        return True


class Consumer(Client):
    """Reads committed records, outside any group."""

    @abstractmethod
    def assign(self, starts: Mapping[Place, int]) -> None:
        """Read from these offsets, in place of whatever was being read."""

    @abstractmethod
    def poll(self, seconds: float, most: int) -> list[Received]: ...

    @abstractmethod
    def position(self, place: Place) -> int:
        """The next offset to poll, beyond any transaction markers and aborted records."""


class Member(Client):
    """Reads committed readings in the group. Partitions arrive paused."""

    @property
    @abstractmethod
    def identity(self) -> object | None:
        """What a commit must carry to prove its ownership; None during a rebalance."""

    @abstractmethod
    def poll(self, seconds: float, most: int) -> dict[int, list[Received]]: ...

    @abstractmethod
    def take_assignment(self) -> tuple[set[int], bool] | None:
        """Once after each rebalance: our partitions, and whether we missed no generation.

        If we missed none, nobody else can have owned a partition that we held and still hold.
        """

    @abstractmethod
    def set_paused(self, partition: int, offset: int, *, paused: bool) -> None:
        """Pause or resume the partition and seek to `offset`, unless it is so already."""

    @abstractmethod
    def position(self, partition: int) -> int | None:
        """As a Consumer's, or None while the partition is paused."""

    @abstractmethod
    def end(self, partition: int) -> int | None:
        """The high watermark, as of the last fetch."""


class Sender(Client):
    @abstractmethod
    def send(self, records: Iterable[Record], seconds: float) -> list[tuple[int, int]]:
        """Wait until the broker holds every record, and give each one's partition and offset."""


class TransactionalSender(Client):
    """The steps of a transaction. They may block, so the caller sets a deadline."""

    @abstractmethod
    def start(self) -> None:
        """Once. It aborts whatever an earlier sender with this id left open."""

    @abstractmethod
    def write(self, records: Iterable[Record], seconds: float) -> None:
        """Begin a transaction, and wait until the broker holds every record."""

    @abstractmethod
    def commit(self, offsets: Mapping[Place, int], identity: object) -> None:
        """Add the group's offsets under a Member's identity, and commit."""


class Library(ABC):
    """Opens connected clients."""

    settings: dict[str, Any]
    """Our defaults, then `[kafka.client]`."""

    @abstractmethod
    def admin(self) -> Admin: ...

    @abstractmethod
    def consumer(self, *, skip_expired: bool) -> Consumer:
        """Unless `skip_expired`, an offset that has expired raises BrokerError."""

    @abstractmethod
    def member(self, group: str, topic: str) -> Member: ...

    @abstractmethod
    def sender(self) -> Sender: ...

    @abstractmethod
    def transactional_sender(self, transactional_id: str) -> TransactionalSender: ...
