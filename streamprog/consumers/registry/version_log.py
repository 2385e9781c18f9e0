"""The records of the models topic, and the state that results from reading them in order.

Kafka has no compare-and-set, so a promotion names its place in the sequence. The first record for
a place wins, and later ones are ignored. Each has a key of its own, which compaction
therefore keeps, so every reader comes to the same result.
"""

import secrets
import time
from abc import abstractmethod
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from streamprog.errors import InputError
from streamprog.formats.messages.records import read_record
from streamprog.validation import nearest, validated

How = Literal["initial", "automatic", "manual", "rollback"]


class Entry(BaseModel):
    model_config = ConfigDict(frozen=True)

    at: float = Field(default_factory=time.time)

    @abstractmethod
    def key(self) -> str: ...


class Version(Entry):
    version: str
    model: dict[str, Any]
    kind: Literal["file", "quick", "full"]
    parent: str | None = None
    """The version in use when this one was fitted, and which the gate compared it with."""
    passed: bool | None = None
    reason: str = ""
    figures: dict[str, Any] = {}
    streamprog: str

    def key(self) -> str:
        return f"version/{self.version}"


class Promotion(Entry):
    sequence: int
    version: str
    how: How
    ticket: str = Field(default_factory=lambda: secrets.token_hex(8))

    def key(self) -> str:
        return f"promotion/{self.sequence}/{self.ticket}"


class Swap(Entry):
    """From `offset` on, a partition used `version`."""

    partition: int
    offset: int
    version: str

    def key(self) -> str:
        return f"swap/{self.partition}/{self.offset}"


class RefitTrigger(Entry):
    """The latest drift or refit, from which the job works out when the next refit is due."""

    what: Literal["drift", "quick", "full"]
    version: str

    def key(self) -> str:
        return f"latest/{self.what}"


_KINDS: dict[str, type[Entry]] = {
    "version": Version,
    "promotion": Promotion,
    "swap": Swap,
    "latest": RefitTrigger,
}


class VersionLog:
    def __init__(self) -> None:
        self.versions: dict[str, Version] = {}
        self.promotions: list[Promotion] = []
        self.swaps: dict[int, dict[int, Swap]] = {}
        self.latest: dict[str, RefitTrigger] = {}
        """In the order of the topic, which needs no two clocks to agree."""

    @property
    def promoted(self) -> Promotion | None:
        return self.promotions[-1] if self.promotions else None

    @property
    def suspended(self) -> bool:
        return self.promoted is not None and self.promoted.how == "rollback"

    def previous(self) -> str | None:
        """The version to which a rollback returns. One rollback after another goes further back."""
        stack: list[str] = []
        for promotion in self.promotions:
            if promotion.how == "rollback":
                stack.pop()
            elif stack[-1:] != [promotion.version]:
                stack.append(promotion.version)
        return stack[-2] if len(stack) > 1 else None

    def find(self, start: str) -> Version:
        """The one version whose name begins with `start`."""
        found = [entry for name, entry in self.versions.items() if name.startswith(start)]
        if len(found) != 1:
            fault = "several versions begin with" if found else "there is no version"
            raise InputError(f'{fault} "{start}". {nearest(start, reversed(self.versions))}')
        return found[0]

    def take(self, key: str, value: bytes | None, place: str) -> None:
        kind, _, name = key.partition("/")
        if kind not in _KINDS:
            return
        if value is None:
            self.versions.pop(name, None)
            return
        match validated(_KINDS[kind], read_record(value, place), place):
            case Version() as version:
                self.versions.setdefault(version.version, version)
            case Promotion() as promotion if promotion.sequence == len(self.promotions):
                self.promotions.append(promotion)
            case Swap() as swap:
                self.swaps.setdefault(swap.partition, {})[swap.offset] = swap
            case RefitTrigger() as trigger:
                self.latest.pop(trigger.what, None)
                self.latest[trigger.what] = trigger
