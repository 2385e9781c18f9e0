"""The versions of a fleet's model, as its models topic holds them."""

from threading import Lock
from typing import Self

from streamprog import __version__
from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Client, Record
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.registry.version_log import Entry, How, Promotion, Version, VersionLog
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.formats.messages.records import write_record


class Registry(Client):
    """A `with` block reads the topic first. After a BrokerError the next call connects anew."""

    def __init__(self, config: Config) -> None:
        self.version_log = VersionLog()
        self._cluster = Cluster(config)
        self._topic = self._cluster.topics.models
        self._reader: Reader | None = None
        self._reading = Lock()
        self._latest: Model | None = None

    def __enter__(self) -> Self:
        self.refresh()
        return self

    def close(self) -> None:
        with self._reading:
            self._disconnect()

    def refresh(self) -> None:
        """Read the records written since the last call. Safe while `version_log` is read."""
        with self._reading:
            try:
                self._read()
            except BaseException:
                self._disconnect()
                raise

    def model(self, version: str) -> Model:
        if self._latest is None or self._latest.version != version:
            self._latest = Model(self.version_log.find(version).model)
        return self._latest

    def promoted(self) -> Model:
        if self.version_log.promoted is None:
            raise InputError(f'"{self._topic}" holds no model yet. Start a worker first.')
        return self.model(self.version_log.promoted.version)

    def begin_with(self, model: Model) -> None:
        """Put `model` into use, unless some version already is."""
        self.refresh()
        if self.version_log.promoted is None:
            self.add_file(model)
            self.promote(model.version, "initial", 0)

    def add_file(self, model: Model) -> None:
        document = model.to_dict()
        self.add(
            Version(version=model.version, model=document, kind="file", streamprog=__version__)
        )

    def add(self, version: Version) -> None:
        """A version never changes: adding it again does nothing."""
        self.refresh()
        if version.version not in self.version_log.versions:
            self.write(self.record(version))

    def promote(self, version: str, how: How, sequence: int) -> bool:
        """True unless another promotion has taken place since there were `sequence` of them."""
        promotion = Promotion(sequence=sequence, version=version, how=how)
        self.write(self.record(promotion))
        return promotion in self.version_log.promotions

    def discard_unused(self, keep: int) -> None:
        """Forget all but the latest candidates that were never promoted."""
        used = {promotion.version for promotion in self.version_log.promotions}
        unused = [entry for name, entry in self.version_log.versions.items() if name not in used]
        if old := unused[:-keep]:
            self.write(*(self.record(entry)._replace(value=None) for entry in old))

    def record(self, entry: Entry) -> Record:
        return Record(self._topic, entry.key().encode(), write_record(**entry.model_dump()), 0)

    def write(self, *records: Record) -> None:
        with Producer(self._cluster) as producer:
            producer.send(records)
        self.refresh()

    def _read(self) -> None:
        version_log = self.version_log
        if self._reader is None:
            version_log, self._reader = VersionLog(), Reader(self._cluster, skip_expired=True)
            self._reader.follow(self._topic)
        for record in self._reader.catch_up():
            key = (record.key or b"").decode(errors="replace")
            version_log.take(key, record.value, f'"{self._topic}", offset {record.offset}')
        self.version_log = version_log

    def _disconnect(self) -> None:
        reader, self._reader = self._reader, None
        if reader is not None:
            reader.close()
        self._cluster.close()
