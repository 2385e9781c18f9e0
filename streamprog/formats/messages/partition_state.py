"""The state topic: each partition holds a record for every unit, and one checkpoint.

Beside them are the watches on the model, and for a while the states of a large commit's stage.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field, NonNegativeInt, PositiveInt

from streamprog.engine.state.unit_states import UnitStates
from streamprog.formats.messages.records import FORMAT, read_record
from streamprog.formats.stored.state_record import decode_states
from streamprog.validation import Schema, validated

CHECKPOINT_KEY = b"checkpoint"
_UNIT, _STAGED, _WATCH = "unit", "staged", "watch"

_Written = dict[str, tuple[bytes, float]]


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
    stage: str | None = None
    """The states that are staged under this name stand in for their units' own records."""

    def encoded(self) -> bytes:
        return self.model_dump_json(exclude=None if self.stage else {"stage"}).encode()


def state_keys(units: Iterable[str]) -> Iterator[bytes]:
    return map(f"{_UNIT}/".encode().__add__, map(str.encode, units))


def staged_key(stage: str, unit: str) -> bytes:
    return f"{_STAGED}/{stage}/{unit}".encode()


def watch_key(name: str) -> bytes:
    return f"{_WATCH}/{name}".encode()


@dataclass
class PartitionState:
    """What one partition's records add up to."""

    place: str
    staged: dict[str, _Written] = field(default_factory=dict)
    watches: dict[str, bytes] = field(default_factory=dict)
    _own: _Written = field(default_factory=dict)
    _checkpoint: bytes | None = None
    _unsealed: list[tuple[bytes, bytes | None, int]] = field(default_factory=list)

    def add(self, key: bytes | None, value: bytes | None, milliseconds: int) -> None:
        """States count once a checkpoint follows them, as one does in every transaction.

        So a reader that stops in the middle of a transaction still has a consistent whole.
        """
        if key == CHECKPOINT_KEY:
            self._checkpoint = value
            self._seal()
        elif key:
            self._unsealed.append((key, value, milliseconds))

    def _seal(self) -> None:
        for key, value, milliseconds in self._unsealed:
            kind, _, name = key.decode(errors="replace").partition("/")
            if kind == _UNIT:
                _put(self._own, name, value and (value, milliseconds / 1000))
            elif kind == _STAGED:
                stage, _, unit = name.partition("/")
                _put(
                    self.staged.setdefault(stage, {}), unit, value and (value, milliseconds / 1000)
                )
            elif kind == _WATCH:
                _put(self.watches, name, value)
        self._unsealed.clear()

    @property
    def checkpoint(self) -> Checkpoint | None:
        if self._checkpoint is None:
            return None
        place = f"the checkpoint in {self.place}"
        return validated(Checkpoint, read_record(self._checkpoint, place), place)

    @property
    def records(self) -> dict[str, bytes]:
        return {unit: record for unit, (record, _) in self._in_effect().items()}

    @property
    def written(self) -> dict[str, float]:
        """When each unit's record was, in seconds since 1970."""
        return {unit: moment for unit, (_, moment) in self._in_effect().items()}

    def _in_effect(self) -> _Written:
        stage = saved.stage if self.staged and (saved := self.checkpoint) else None
        return self._own | self.staged.get(stage, {}) if stage else self._own

    def states(self) -> UnitStates:
        return decode_states(list(self.records.values()))


def _put(table: dict[str, Any], name: str, value: Any) -> None:
    if value:
        table[name] = value
    else:
        table.pop(name, None)
