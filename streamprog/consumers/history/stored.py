"""Reading the state topic back."""

from collections.abc import Collection
from contextlib import closing

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.reader import Reader
from streamprog.formats.messages.partition_state import PartitionState


class StateReader:
    """Works in short steps, so that a worker can keep its place in the group meanwhile."""

    def __init__(self, cluster: Cluster, partitions: Collection[int]) -> None:
        topic = cluster.topics.state
        self.pending = {
            number: PartitionState(f'"{topic}", partition {number}') for number in partitions
        }
        self._reader = Reader(cluster, skip_expired=True)
        try:
            self._reader.follow(topic, partitions=partitions)
        except BaseException:
            self.close()
            raise

    def step(self, seconds: float) -> dict[int, PartitionState]:
        """The partitions that this step read to their ends."""
        if self._reader.unfinished():
            for record in self._reader.poll(seconds):
                if stored := self.pending.get(record.partition):
                    stored.add(record.key, record.value, record.timestamp)
        waiting = {number for _, number in self._reader.unfinished()}
        return {n: self.pending.pop(n) for n in list(self.pending) if n not in waiting}

    def close(self) -> None:
        self._reader.close()


def read_stored(cluster: Cluster) -> dict[int, PartitionState]:
    """Every partition's committed state. Workers may be writing to it meanwhile."""
    numbers = range(cluster.layout(cluster.topics.state).partitions)
    stored: dict[int, PartitionState] = {}
    with closing(StateReader(cluster, numbers)) as reader:
        while reader.pending:
            if not (finished := reader.step(0.5)):
                # A poll is silent about a broker that is down.
                cluster.layout(cluster.topics.state)
            stored |= finished
    return dict(sorted(stored.items()))
