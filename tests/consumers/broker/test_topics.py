"""Creating topics on a cluster whose brokers do not all learn of them at once."""

import itertools

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.topics import ensure_topics
from tests.support.simulation import simulation


def test_a_broker_that_has_not_yet_heard_of_a_topic_is_asked_again(tmp_path, monkeypatch):
    layouts, knows = Cluster.layouts, itertools.cycle([False, False, True])
    with simulation(tmp_path, partitions=3) as kafka:
        monkeypatch.setattr(
            Cluster, "layouts", lambda *asked: layouts(*asked) if next(knows) else {}
        )
        assert ensure_topics(kafka.deployment.cluster).partitions == 3
