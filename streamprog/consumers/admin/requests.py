"""What a person asks of the workers, through the readings topic: events, rebuilds and imports.

Only a partition's owner writes its state, and there a request has a fixed place among the readings.
"""

import hashlib
import time
from collections.abc import Callable, Collection, Sequence
from typing import Any

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer, own_message
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.consumers.history.partition_history import (
    PartitionHistory,
    open_archive,
    require_archive,
)
from streamprog.consumers.history.placement import Placement
from streamprog.consumers.history.stored import read_stored
from streamprog.errors import InputError
from streamprog.formats.config.config import Config
from streamprog.readings.frame import CONTROL, OFFSET

Sent = dict[int, int]
"""The offset of the last message sent to each partition."""

_SECONDS_BETWEEN_CHECKS = 0.5


def send_event(config: Config, message: dict[str, Any], *, new: bool = False) -> Sent:
    """A `new` unit need not have been seen: otherwise an unknown name is taken for a slip."""
    payload = own_message(config.kafka.topic, message).value
    if rejected := config.decoder(config.load_model()).decode([payload], own=[0]).rejected:
        raise InputError(f"a worker would set this event aside: {rejected[0].reason}")
    with Cluster(config) as cluster:
        ensure_topics(cluster)
        placement, unit = Placement(cluster), message["unit"]
        if placement.first_seen and not new:
            placement.of_known(unit, "Pass --new if it has yet to send a reading.")
        partition = placement.of_all(config, pl.DataFrame({"unit": [unit]}))[unit]
        return send(cluster, [own_message(config.kafka.topic, message, partition)])


def send_rebuilds(config: Config, units: Collection[str]) -> Sent:
    require_archive(config)
    with Cluster(config) as cluster:
        placement = Placement(cluster)
        places = {unit: placement.of_known(unit) for unit in units}
        for partition in set(places.values()):
            # A worker could only log that history is missing. Here it can be said to the person.
            PartitionHistory.until_now(config, cluster, partition).arrivals(units)
        requests = [({"control": "rebuild", "unit": unit}, at) for unit, at in places.items()]
        return send(cluster, [own_message(config.kafka.topic, *request) for request in requests])


def send_import(config: Config, readings: pl.DataFrame, partitioner: str | None = None) -> Sent:
    """Files are named for their content, so a second run changes nothing and finishes a first."""
    readings = readings.drop(OFFSET, CONTROL, strict=False)
    config.make_fleet(config.load_model()).apply(readings[:1])
    with Cluster(config) as cluster:
        ensure_topics(cluster)
        archive = open_archive(config, cluster)
        places = Placement(cluster).of_all(config, readings, partitioner)
        _check_workers_will_see(config, cluster, set(places.values()))
        partitions = readings["unit"].replace_strict(places, return_dtype=pl.Int64)
        requests = []
        for partition in sorted(set(places.values())):
            rows = readings.filter(partitions == partition)
            identity = hashlib.sha256(rows.write_csv().encode()).hexdigest()[:24]
            archive.write_import(partition, identity, rows)
            message = {"control": "import", "id": identity}
            requests.append(own_message(config.kafka.topic, message, partition))
        return send(cluster, requests)


def wait_until_done(config: Config, sent: Sent, report: Callable[[str], None]) -> None:
    """Until the workers have committed the outcome of these requests."""
    waiting = dict(sent)
    with Cluster(config) as cluster:
        while waiting:
            report(f"{len(waiting)} of {len(sent)} partitions to go")
            time.sleep(_SECONDS_BETWEEN_CHECKS)
            for number, stored in read_stored(cluster).items():
                if (saved := stored.checkpoint) and number in waiting:
                    unfinished = [at for asked in saved.notes.values() for at in asked.values()]
                    if min([saved.offset, *unfinished]) > waiting[number]:
                        del waiting[number]


def _check_workers_will_see(config: Config, cluster: Cluster, partitions: set[int]) -> None:
    if config.kafka.start == "latest":
        begun = {number for number, stored in read_stored(cluster).items() if stored.checkpoint}
        if not partitions <= begun:
            raise InputError(
                'with start = "latest", a worker that starts later would pass over this import. '
                "Start a worker first."
            )


def send(cluster: Cluster, records: Sequence[Record]) -> Sent:
    with Producer(cluster) as producer:
        return dict(producer.send(records))
