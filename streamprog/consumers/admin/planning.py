"""A running group's plan, from the states that its workers have committed."""

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.history.stored import read_stored
from streamprog.consumers.registry.registry import Registry
from streamprog.engine.planning.prospects import Prospects
from streamprog.formats.config.config import Config
from streamprog.serving.planner import prospects_of


def group_prospects(config: Config) -> Prospects:
    like = config.make_fleet(config.load_model())
    with Cluster(config) as cluster:
        found = [(s.checkpoint, s) for s in read_stored(cluster).values() if s.records]
    parts = [(checkpoint.model, stored.states()) for checkpoint, stored in found if checkpoint]
    models = {like.model.version: like.model}
    if refitted := {version for version, _ in parts} - models.keys():
        with Registry(config) as registry:
            models |= {version: registry.model(version) for version in refitted}
    return prospects_of(like, [(models[version], states) for version, states in parts])
