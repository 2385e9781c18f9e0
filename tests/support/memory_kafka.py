"""Kafka in memory, behind the broker's interface: transactions, a group, and compaction.

It has no threads and no clock of its own, so a run on it is quick and repeats from its seed. Every
request of a client passes through `Connection.request`, where a fault can strike.
"""

from dataclasses import dataclass
from types import SimpleNamespace

from streamprog.consumers.broker import interface
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.partitioners import PARTITIONERS

TRANSACTION_TIMEOUT = SESSION_TIMEOUT = 3.0


@dataclass(eq=False)
class Transaction:
    began: float
    places: set
    state: str = "open"


class MemoryKafka:
    def __init__(self, clock, draw):
        self.clock, self.draw = clock, draw
        self.logs, self.settings = {}, {}
        """A log has (record, transaction) at each offset, or None for a marker or a hole."""
        self.transactions = {}
        self.members, self.generation, self.assignment = [], 0, {}
        self.aborted_records = self.fenced_commits = 0

    def partitions(self, topic):
        return sum(name == topic for name, _ in self.logs)

    def append(self, record, transaction=None):
        number = record.partition
        if number is None:
            number = PARTITIONERS["murmur2"](record.key) % self.partitions(record.topic)
        log = self.logs[record.topic, number]
        received = SimpleNamespace(
            topic=record.topic, partition=number, offset=len(log), key=record.key,
            value=record.value, headers=record.headers or [],
            timestamp=int(1000 * self.clock.time()),
        )  # fmt: skip
        log.append((received, transaction))
        if transaction:
            transaction.places.add((record.topic, number))
        return number, received.offset

    def fetch(self, place, offset, most):
        """Committed records, up to the first open transaction, and the position after them."""
        self.expire()
        log, found = self.logs[place], []
        stable = min(
            (self._first_offset(t, place) for t in self.transactions.values() if place in t.places),
            default=len(log),
        )
        while offset < stable and len(found) < most:
            record, transaction = log[offset] or (None, None)
            if record and not (transaction and transaction.state == "aborted"):
                found.append(record)
            offset += 1
        return found, offset

    def end_transaction(self, identity, state):
        if transaction := self.transactions.pop(identity, None):
            transaction.state = state
            for place in transaction.places:
                log = self.logs[place]
                if state == "aborted":
                    self.aborted_records += sum(bool(e and e[1] is transaction) for e in log)
                log.append(None)

    def expire(self):
        now = self.clock.monotonic()
        for identity, transaction in list(self.transactions.items()):
            if now - transaction.began > TRANSACTION_TIMEOUT:
                self.end_transaction(identity, "aborted")
        for member in list(self.members):
            if (silent := member.connection.silent_since) and now - silent > SESSION_TIMEOUT:
                self.rebalance(leaving=member)

    def rebalance(self, joining=None, leaving=None):
        self.members = [m for m in [*self.members, joining] if m and m is not leaving]
        self.generation += 1
        numbers = list(range(self.partitions((joining or leaving).topic)))
        self.draw.shuffle(numbers)
        self.assignment = {
            m: {*numbers[n :: len(self.members)]} for n, m in enumerate(self.members)
        }

    def compact(self):
        for place, log in self.logs.items():
            if self.settings[place[0]].get("cleanup.policy") == "compact":
                records, stable = self.fetch(place, 0, len(log) + 1)
                kept = {*{record.key: record.offset for record in records}.values()}
                log[:stable] = [log[at] if at in kept else None for at in range(stable)]

    def _first_offset(self, transaction, place):
        return next(at for at, e in enumerate(self.logs[place]) if e and e[1] is transaction)


class Connection(interface.Library):
    """One process's way to the broker."""

    def __init__(self, kafka, on_request=lambda what: None):
        self.kafka, self.request = kafka, on_request
        self.silent_since = None
        """When its heartbeats stopped."""
        self.settings = {"request_timeout_ms": 1000, "transaction_timeout_ms": 3000}

    def admin(self):
        return _Admin(self)

    def consumer(self, *, skip_expired):
        return _Consumer(self)

    def member(self, group, topic):
        return _Member(self, topic)

    def sender(self):
        return _Sender(self)

    def transactional_sender(self, transactional_id):
        return _TransactionalSender(self, transactional_id)


class _Client:
    def __init__(self, connection):
        self.connection, self.kafka, self.request = connection, connection.kafka, connection.request

    def close(self):
        pass


class _Admin(_Client, interface.Admin):
    def brokers(self):
        return 1

    def members(self, group):
        return len(self.kafka.members)

    def describe(self, topics):
        self.request("describe")
        known = [topic for topic in topics if topic in self.kafka.settings]
        return {topic: interface.TopicInfo(self.kafka.partitions(topic), "id") for topic in known}

    def topic_settings(self, topics):
        return {t: {"cleanup.policy": "delete"} | self.kafka.settings[t] for t in topics}

    def offsets(self, topic, partitions, which):
        self.request("offsets")
        return {n: len(self.kafka.logs[topic, n]) if which == "end" else 0 for n in partitions}

    def create(self, topics):
        for topic, plan in topics.items():
            self.kafka.settings.setdefault(topic, plan.settings)
            for number in range(plan.partitions):
                self.kafka.logs.setdefault((topic, number), [])


class _Consumer(_Client, interface.Consumer):
    def assign(self, starts):
        self._positions = dict(starts)

    def poll(self, seconds, most):
        self.request("fetch")
        found = []
        for place, offset in self._positions.items():
            records, self._positions[place] = self.kafka.fetch(place, offset, most - len(found))
            found += records
        if not found:
            self.kafka.clock.sleep(seconds)
        return found

    def position(self, place):
        return self._positions[place]


class _Member(_Client, interface.Member):
    def __init__(self, connection, topic):
        super().__init__(connection)
        self.topic, self._generation, self._news = topic, None, None
        self._positions = {}
        """Of the partitions that are not paused."""

    @property
    def identity(self):
        return self._generation and (self, self._generation)

    def poll(self, seconds, most):
        self.request("poll")
        kafka = self.kafka
        kafka.expire()
        if evicted := self not in kafka.members:
            kafka.rebalance(joining=self)
        if self._generation != kafka.generation:
            missed_none = not evicted and self._generation == kafka.generation - 1
            self._generation, self._positions = kafka.generation, {}
            self._news = (kafka.assignment[self], missed_none)
        polled = {}
        for number, offset in self._positions.items():
            some = kafka.draw.randint(1, max(most, 1))
            polled[number], self._positions[number] = kafka.fetch(
                (self.topic, number), offset, some
            )
        return {number: records for number, records in polled.items() if records}

    def take_assignment(self):
        news, self._news = self._news, None
        return news

    def set_paused(self, partition, offset, *, paused):
        if paused:
            self._positions.pop(partition, None)
        else:
            self._positions.setdefault(partition, offset)

    def position(self, partition):
        return self._positions.get(partition)

    def end(self, partition):
        return len(self.kafka.logs[self.topic, partition])

    def close(self):
        if self in self.kafka.members:
            self.kafka.rebalance(leaving=self)


class _Sender(_Client, interface.Sender):
    def send(self, records, seconds):
        self.request("send")
        places = [self.kafka.append(record) for record in records]
        self.request("acknowledge")
        return places


class _TransactionalSender(_Client, interface.TransactionalSender):
    def __init__(self, connection, transactional_id):
        super().__init__(connection)
        self._id, self._open = transactional_id, None

    def start(self):
        self.request("start")
        self.kafka.end_transaction(self._id, "aborted")

    def write(self, records, seconds):
        self.request("begin")
        self._open = Transaction(self.kafka.clock.monotonic(), set())
        self.kafka.transactions[self._id], records = self._open, list(records)
        for part in (records[: len(records) // 2], records[len(records) // 2 :]):
            for record in part:
                self.kafka.append(record, self._open)
            self._still_open_after("write")

    def commit(self, offsets, identity):
        # Kafka, too, checks nothing of a commit that names no member.
        if identity and (
            identity[0] not in self.kafka.members or identity[1] != self.kafka.generation
        ):
            self.kafka.fenced_commits += 1
            raise BrokerError("cannot commit: the group has moved on")
        self._still_open_after("add offsets")
        self.kafka.end_transaction(self._id, "committed")
        self.request("committed")

    def _still_open_after(self, what):
        self.request(what)
        self.kafka.expire()
        if self._open.state != "open":
            raise BrokerError("cannot commit: the transaction has timed out")
