"""A batch's entries as they reach the loop: past the reorder window, and with their peers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamprog.arrays import Floats, Ints
from streamprog.engine.loop.batch import Batch
from streamprog.engine.loop.peer_groups import PeerGroups
from streamprog.engine.loop.reorder import reordered
from streamprog.engine.loop.update_loop import UpdateLoop
from streamprog.engine.state.store import UnitStore


class Admitted(NamedTuple):
    slots: Ints
    sources: Ints
    """The row of the batch behind each entry; -1 for one that waited for peers since before it."""
    entries: Floats


def admitted(
    batch: Batch, slots: Ints, store: UnitStore, loop: UpdateLoop, window: float | None = None
) -> Iterator[Admitted]:
    """Run each part through the loop before asking for the next."""
    peers = None
    if loop.peer_rules and not batch.is_compared:
        peers = store.peer_groups = store.peer_groups or PeerGroups(store, loop, loop.peer_rules)
    for part in loop.chunks(batch.size):
        sources, entries = np.arange(part.start, part.stop), batch.entries(part)
        if window:
            seconds_in_unit = loop.plan["seconds_in_unit"]
            causes, entries = reordered(store, slots[part], entries, window, seconds_in_unit)
            sources = sources[causes]
        found = (slots[sources], sources, entries)
        yield Admitted(*(peers.compare(*found) if peers else found))
    if peers:
        peers.end_batch()
