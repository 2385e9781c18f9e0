"""The arrays that the peers' kernels work on, and where a unit's part lies in its row."""

from typing import NamedTuple

from streamprog.arrays import Bools, Floats, Ints, fields
from streamprog.compiled import inlined
from streamprog.engine.state.layout import PEER, Plan

GROUP = fields("first", "reported", "awaited", "opener")
"""`first` starts the list of a group's slots. `opener` is a slot that has the round's time."""
MEMBER = fields("group", "next", "source")
"""`source` is the row of the batch that brought the held reading, or -1 for an earlier batch."""
RULES = fields("within", "within_seconds", "centre")
WORK = fields("sorted", "slot", "values")


class Rounds(NamedTuple):
    """The kernels' arguments."""

    rows: Floats
    changed: Bools
    groups: Ints
    members: Ints
    rules: Floats
    constants: Floats
    """The stage's."""
    released: Floats
    """The entries that go on."""
    origins: Ints
    """Their slots and sources. The last row counts them."""
    work: Floats
    """A row for each unit of the largest group, with its normalised inputs as the values."""


@inlined
def own_part(rounds: Rounds, slot: int, plan: Plan) -> Floats:
    return rounds.rows[slot, plan.peer_at : plan.tracks_at]


@inlined
def held_entry(rounds: Rounds, slot: int, plan: Plan) -> Floats:
    return rounds.rows[slot, plan.peer_at + PEER.end + plan.signals : plan.tracks_at]
