"""The rights that a worker needs and its user lacks, found without changing anything."""

from collections.abc import Iterator, Sequence

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.producer import Transactions
from streamprog.errors import InputError


def missing_rights(cluster: Cluster, sources: Sequence[str]) -> Iterator[str]:
    """A sentence for each. Kafka tells no rights on a topic that is yet to be made."""
    readings, *own = cluster.topics
    needed = {readings: ["Read", "DescribeConfigs", *["Write"] * bool(sources)]}
    needed |= {topic: ["Read"] for topic in sources}
    needed |= {topic: ["Read", "Write", "DescribeConfigs"] for topic in own}
    for topic, rights in needed.items():
        held = cluster.rights_on_topic(topic)
        if held is None and topic in own and not cluster.may_create(topic):
            yield f'this user lacks Create on topic "{topic}". Grant it, or make the topic.'
        elif held is not None and (lacking := [r for r in rights if r.upper() not in held]):
            yield f'this user lacks {", ".join(lacking)} on topic "{topic}". Grant it.'
    group = cluster.options.group
    if not cluster.may_read_group(group):
        yield f'this user lacks Read on the group "{group}". Grant it.'
    try:
        Transactions(cluster, f"{group}.check").close()
    except InputError as error:
        yield str(error)
