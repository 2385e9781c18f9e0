"""What the refit job learns from: the states in Kafka, or the readings in the archive."""

import math
from collections import defaultdict

import polars as pl

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.history.partition_history import PartitionHistory
from streamprog.consumers.history.placement import Placement
from streamprog.consumers.history.stored import read_stored
from streamprog.engine.model import Model
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import Life
from streamprog.fitting.holdout import shuffled
from streamprog.fitting.refit.lives import Lives
from streamprog.formats.config.config import Config
from streamprog.formats.messages.records import read_life
from streamprog.readings.frame import OFFSET, REPEATS_AFTER
from streamprog.readings.order import joined


def stored_lives(cluster: Cluster, model: Model) -> Lives:
    """The running and finished lives whose states have the structure of `model`."""
    # In this order, a life that ends meanwhile is read twice rather than not at all.
    running = [stored.states() for stored in read_stored(cluster).values() if stored.records]
    finished = _finished_lives(cluster)
    first_seen = {unit: seen.at for unit, seen in Placement(cluster).first_seen.items()}
    return Lives.gather(model, running, first_seen, finished)


def archived_readings(config: Config, cluster: Cluster, model: Model) -> pl.DataFrame:
    """The whole history of a sample of the units."""
    first_seen = Placement(cluster).first_seen
    sample = shuffled(first_seen, seed=0)
    if model.preprocessor.peers and len(sample) > config.refit.max_units:
        sample = [unit for unit in _group_by_group(cluster, model) if unit in first_seen]
    sample = sample[: config.refit.max_units]
    frames, find_late = [], config.make_fleet(model).late_rows
    for number in sorted({first_seen[unit].partition for unit in sample}):
        units = [unit for unit in sample if first_seen[unit].partition == number]
        frames.append(PartitionHistory.until_now(config, cluster, number).read(units, find_late))
    return joined(frames).drop(OFFSET, REPEATS_AFTER, strict=False)


def _group_by_group(cluster: Cluster, model: Model) -> list[str]:
    """The units whose states name their peer group, with the groups in a random order."""
    members = defaultdict(list)
    for stored in read_stored(cluster).values():
        if (states := stored.states()).structure == model.structure:
            codes = states.rows[:, model.layout.peer_group_at].tolist()
            for unit, code in zip(states.units, codes, strict=True):
                members[str(code)].append(unit)
    return [unit for group in shuffled(members, seed=0) for unit in members[group]]


def _finished_lives(cluster: Cluster) -> list[tuple[Life, float]]:
    with Reader(cluster, skip_expired=True) as reader:
        reader.follow(cluster.topics.lives)
        latest = {(r.partition, r.key): (r.value, r.timestamp) for r in reader.catch_up()}
    lives = [(read_life(value), written / 1000) for value, written in latest.values() if value]
    return [(life, _ended_at(life, written)) for life, written in lives]


def _ended_at(life: Life, written: float) -> float:
    """A rebuild writes old lives again, so their own timestamps are the better guide."""
    timestamp = float(life.states.rows[0, HEADER.seen_at])
    return timestamp if math.isfinite(timestamp) else written
