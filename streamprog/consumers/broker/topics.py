"""Creating a fleet's topics, and checking those that exist."""

import logging
from functools import cache

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import NewTopic, TopicInfo
from streamprog.errors import InputError

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 12
_SAFE_COPIES = 3
_SINGLE = ("models", "units")
# The active segment is never compacted, so its size bounds how much stale state a restore reads.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": str(64 << 20)}
_SETTINGS = {
    "state": _COMPACTED,
    "estimates": _COMPACTED,
    "lives": _COMPACTED,
    "units": _COMPACTED,
    "models": _COMPACTED | {"max.message.bytes": str(8 << 20)},
    "alerts": {"cleanup.policy": "delete", "retention.ms": "-1"},
    "rejected": {"cleanup.policy": "delete"},
}


def ensure_readings_topic(cluster: Cluster) -> TopicInfo:
    topic, wanted = cluster.topics.readings, cluster.options.partitions
    if topic not in cluster.layouts([topic]):
        _create(cluster, {topic: (wanted or DEFAULT_PARTITIONS, {})})
    return cluster.new_layouts([topic])[topic]


def ensure_topics(cluster: Cluster) -> TopicInfo:
    """Create what is missing, refuse what would lose state, and describe the readings topic."""
    names = cluster.topics._asdict()
    if cluster.topics.count(cluster.topics.readings) > 1:
        raise InputError(
            f'a worker writes to "{names["readings"]}". Name another topic in [kafka].'
        )
    layout = ensure_readings_topic(cluster)
    wanted = {
        names[role]: (1 if role in _SINGLE else layout.partitions, settings)
        for role, settings in _SETTINGS.items()
    }
    existing = cluster.layouts(wanted)
    if state := existing.get(cluster.topics.state):
        refuse_other_partition_count(cluster, state.partitions, layout.partitions)
    if missing := {topic: plan for topic, plan in wanted.items() if topic not in existing}:
        _create(cluster, missing)
    layouts = cluster.new_layouts(wanted)
    for topic, found in layouts.items():
        if found.partitions != wanted[topic][0]:
            raise InputError(
                f'topic "{topic}" has {found.partitions} partitions and needs {wanted[topic][0]}. '
                "Make it again with that many, or choose another group in [kafka]."
            )
    needed = {topic: settings for topic, (_, settings) in wanted.items()}
    _check_settings(cluster, needed, layouts | {names["readings"]: layout})
    return layout


def refuse_other_partition_count(cluster: Cluster, stored: int, now: int) -> None:
    if stored != now:
        raise InputError(
            f'topic "{cluster.topics.readings}" has {now} partitions, but the state of group '
            f'"{cluster.options.group}" was built on {stored}. Units have moved to other '
            "partitions and their state has not. Send the readings to a topic with "
            f"{stored} partitions and run with --accept-gap, or choose a new group in [kafka] and "
            "load the history with `streamprog import`."
        )


def _check_settings(
    cluster: Cluster, needed: dict[str, dict[str, str]], layouts: dict[str, TopicInfo]
) -> None:
    """Refuses what would corrupt the state, and warns of what may lose outputs."""
    readings, brokers = cluster.topics.readings, cluster.brokers()
    needed = needed | {readings: {"cleanup.policy": "delete"}}
    for topic, found in sorted(cluster.topic_settings(layouts).items()):
        for key, value in needed[topic].items():
            if _is_enough(key, found.get(key, value), value):
                continue
            fault = (
                f'topic "{topic}" has {key}={found[key]}, under which Kafka would drop or refuse '
                f"records that are needed. Set {key}={value}."
            )
            if key == "cleanup.policy" and (topic == readings or value == "compact"):
                raise InputError(fault)
            _warn_once(fault)
        copies, in_sync = layouts[topic].copies, found.get("min.insync.replicas")
        if brokers >= _SAFE_COPIES and (copies == 1 or in_sync == "1"):
            _warn_once(
                f'topic "{topic}" has a replication factor of {copies} and '
                f"min.insync.replicas={in_sync}, so it can lose records with one broker. Give it "
                f"{_SAFE_COPIES} and 2."
            )


def _is_enough(key: str, found: str, needed: str) -> bool:
    if key == "max.message.bytes":
        return int(found) >= int(needed)
    return found == needed or key == "segment.bytes"


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _create(cluster: Cluster, plans: dict[str, tuple[int, dict[str, str]]]) -> None:
    copies = cluster.options.replication_factor
    if copies is None and cluster.brokers() >= _SAFE_COPIES:
        copies = _SAFE_COPIES
    durable = {"min.insync.replicas": "2"} if (copies or 0) >= _SAFE_COPIES else {}
    cluster.create(
        {topic: NewTopic(count, copies, given | durable) for topic, (count, given) in plans.items()}
    )
