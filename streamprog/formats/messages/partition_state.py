"""The state topic: each partition holds a record for every unit, and one checkpoint."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field, NonNegativeInt, PositiveInt

from streamprog.engine.state.unit_states import UnitStates
from streamprog.formats.messages.records import FORMAT, read_record
from streamprog.formats.stored.state_record import decode_states, encode_states
from streamprog.validation import Schema, validated

CHECKPOINT_KEY = b"checkpoint"
_UNIT = b"unit/"


class Checkpoint(Schema):
    """Kept beside the states, since Kafka forgets a group's offsets after some idle days."""

    format: int = FORMAT
    topic_id: str
    partitions: PositiveInt
    offset: NonNegativeInt
    """The first of the readings that the states do not include."""
    model: str
    structure: str
    file_structure: str
    """Of the model file, which a refit may since have superseded."""
    published: str | None = None
    """The model and horizon of all the estimates on their topic; None while they are mixed."""
    skipped: tuple[tuple[int, int], ...] = ()
    """Ranges of offsets, without their ends, that were never read."""
    notes: dict[str, Any] = Field(default_factory=dict)


def state_key(unit: str) -> bytes:
    return _UNIT + unit.encode()


def state_records(states: UnitStates) -> Iterator[tuple[bytes, bytes]]:
    return zip(map(state_key, states.units), encode_states(states), strict=True)


@dataclass
class PartitionState:
    """What one partition's records add up to."""

    place: str
    records: dict[str, bytes] = field(default_factory=dict)
    written: dict[str, float] = field(default_factory=dict)
    """When each unit's record was, in seconds since 1970."""
    _checkpoint: bytes | None = None
    _unsealed: list[tuple[bytes, bytes | None, int]] = field(default_factory=list)

    def add(self, key: bytes | None, value: bytes | None, milliseconds: int) -> None:
        """States count once a checkpoint follows them, as one does in every transaction.

        So a reader that stops in the middle of a transaction still has a consistent whole.
        """
        if key == CHECKPOINT_KEY:
            self._checkpoint = value
            self._seal()
        elif key and key.startswith(_UNIT):
            self._unsealed.append((key, value, milliseconds))

    def _seal(self) -> None:
        for key, value, milliseconds in self._unsealed:
            unit = key[len(_UNIT) :].decode(errors="replace")
            if value is None:
                self.records.pop(unit, None)
                self.written.pop(unit, None)
            else:
                self.records[unit], self.written[unit] = value, milliseconds / 1000
        self._unsealed.clear()

    @property
    def checkpoint(self) -> Checkpoint | None:
        if self._checkpoint is None:
            return None
        place = f"the checkpoint in {self.place}"
        return validated(Checkpoint, read_record(self._checkpoint, place), place)

    def states(self) -> UnitStates:
        return decode_states(list(self.records.values()))
