"""Creating a fleet's topics, and checking those that exist."""

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.interface import NewTopic, TopicInfo
from streamprog.errors import InputError

DEFAULT_PARTITIONS = 12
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
    return cluster.layout(topic)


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
    for topic, found in cluster.layouts(wanted).items():
        if found.partitions != wanted[topic][0]:
            raise InputError(
                f'topic "{topic}" has {found.partitions} partitions and needs {wanted[topic][0]}. '
                "Make it again with that many, or choose another group in [kafka]."
            )
    _check_cleanup(cluster, {t for t, plan in wanted.items() if "compact" in plan[1].values()})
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


def _check_cleanup(cluster: Cluster, compacted: set[str]) -> None:
    readings = cluster.topics.readings
    for topic, settings in sorted(cluster.topic_settings([readings, *compacted]).items()):
        policy, needed = settings["cleanup.policy"], "delete" if topic == readings else "compact"
        if policy != needed:
            raise InputError(
                f'topic "{topic}" has cleanup.policy={policy}, under which Kafka would drop '
                f"records that are still needed. Set cleanup.policy={needed}."
            )


def _create(cluster: Cluster, plans: dict[str, tuple[int, dict[str, str]]]) -> None:
    copies = cluster.options.replication_factor
    cluster.create({t: NewTopic(count, copies, given) for t, (count, given) in plans.items()})
