"""Units' names and their slots: a compiled hash table over UTF-8.

A dict would cost several times the update that follows it, and a third of a unit's memory.
"""

import secrets
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamprog.arrays import Ints
from streamprog.compiled import hot_kernel, lean_kernel, prefetch
from streamprog.errors import InputError
from streamprog.readings.frame import MAX_NAME_BYTES

_NEVER_IN_UTF8 = b"\xff"
_EMPTY = -1
_NAMES_FETCHED_TOGETHER = 32
_NAMES_JOINED_TOGETHER = 4096


class Encoded(NamedTuple):
    """Many names in one buffer. Name i is `text[bounds[i] : bounds[i + 1] - 1]`."""

    text: Any
    bounds: Ints


def encoded(names: Sequence[str] | pl.Series) -> Encoded:
    """Raises TypeError if a name is not text, and InputError if it is empty or too long."""
    bounds = np.zeros(len(names) + 1, np.int64)
    try:
        text = np.frombuffer(b"".join(_terminated(names)), np.uint8)
    except UnicodeEncodeError:
        raise InputError("a unit's name is not valid Unicode. Check its encoding.") from None
    if not _split(text, 0, bounds):
        parts = [name.encode() + _NEVER_IN_UTF8 for name in names]
        text = np.frombuffer(b"".join(parts), np.uint8)
        _split(text, _NEVER_IN_UTF8[0], bounds)
    lengths = bounds[1:] - bounds[:-1]
    if len(names) and not 1 < lengths.min() <= lengths.max() <= MAX_NAME_BYTES + 1:
        place = int(np.argmax((lengths == 1) | (lengths > MAX_NAME_BYTES + 1)))
        raise InputError(
            f"position {place}: a unit's name must have 1 to {MAX_NAME_BYTES} bytes, "
            f"and {names[place][:40]!r} has {lengths[place] - 1}."
        )
    return Encoded(text, bounds)


def _terminated(names: Sequence[str] | pl.Series) -> Iterator[bytes]:
    """Each name and a zero byte, in parts small enough for their copies to stay in the cache."""
    for start in range(0, len(names), _NAMES_JOINED_TOGETHER):
        part = names[start : start + _NAMES_JOINED_TOGETHER]
        joined = part.str.join("\0").item() if isinstance(part, pl.Series) else "\0".join(part)
        yield f"{joined}\0".encode()


class Names:
    """Gives each name a slot, counting from 0 in the order in which they first come."""

    def __init__(self) -> None:
        self.count = 0
        self._buckets = np.full(16, _EMPTY, np.int32)
        self._text = np.zeros(2 * MAX_NAME_BYTES, np.uint8)
        self._bounds = np.zeros(16, np.int64)
        # Names come from outside, so which of them collide must not be predictable.
        self._seed = secrets.randbits(62)

    def slot_of(self, name: bytes) -> int:
        """-1 for an unknown name."""
        return _slot_of(name, self._buckets, self._text, self._bounds, self._seed)

    def slots_of(self, names: Encoded, *, add: bool) -> Ints:
        """Unknown names are given a slot, or else -1."""
        slots, done = np.empty(len(names.bounds) - 1, np.int64), 0
        while True:
            table = (self._buckets, self._text, self._bounds, self._seed)
            done, self.count = _look_up(
                names.text, names.bounds, done, add, self.count, *table, slots
            )
            if done == len(slots):
                return slots
            self._grow()

    def at(self, slots: Ints) -> list[str]:
        text = self._text.data
        spans = zip(self._bounds[slots].tolist(), self._bounds[slots + 1].tolist(), strict=True)
        return [str(text[start:end], "utf-8") for start, end in spans]

    def _grow(self) -> None:
        if self._bounds[self.count] + MAX_NAME_BYTES > len(self._text):
            self._text = np.pad(self._text, (0, len(self._text) // 4 + MAX_NAME_BYTES))
        if self.count + 2 > len(self._bounds):
            self._bounds = np.pad(self._bounds, (0, len(self._bounds) // 4))
        if 2 * self.count >= len(self._buckets):
            self._buckets = np.full(2 * len(self._buckets), _EMPTY, np.int32)
            _rehash(self.count, self._buckets, self._text, self._bounds, self._seed)


@lean_kernel
def _split(text: Any, separator: int, bounds: Ints) -> bool:
    """Fill in the bounds, and return whether there were as many separators as names."""
    found = 0
    for index in range(len(text)):
        if text[index] == separator:
            found += 1
            if found == len(bounds):
                return False
            bounds[found] = index + 1
    return True


@hot_kernel
def _home(source: Any, start: int, end: int, buckets: Any, seed: int) -> int:
    """The first bucket to try for the name `source[start:end]`."""
    code = np.uint64(seed)
    for index in range(start, end):
        code = (code ^ np.uint64(source[index])) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(code >> np.uint64(33))) & (len(buckets) - 1)


@hot_kernel
def _bucket(
    source: Any, start: int, end: int, home: int, buckets: Any, text: Any, bounds: Ints
) -> int:
    """The bucket that holds the name, or the empty one where it belongs."""
    bucket, mask = home, len(buckets) - 1
    while buckets[bucket] != _EMPTY:
        shift = bounds[buckets[bucket]] - start
        if bounds[buckets[bucket] + 1] == end + shift:
            index = start
            while index < end and source[index] == text[index + shift]:
                index += 1
            if index == end:
                break
        bucket = (bucket + 1) & mask
    return bucket


@lean_kernel
def _slot_of(name: bytes, buckets: Any, text: Any, bounds: Ints, seed: int) -> int:
    home = _home(name, 0, len(name), buckets, seed)
    return int(buckets[_bucket(name, 0, len(name), home, buckets, text, bounds)])


@hot_kernel
def _fetch(
    source: Any, source_bounds: Ints, homes: Ints, buckets: Any, text: Any, bounds: Ints, seed: int
) -> None:
    """Fill in `homes`, and load what looking there will read.

    In a large fleet a look-up waits for memory three times in a row. Here those waits overlap.
    """
    for place in range(len(homes)):
        start, end = source_bounds[place], source_bounds[place + 1] - 1
        homes[place] = _home(source, start, end, buckets, seed)
        prefetch(buckets, homes[place])
    mask = len(buckets) - 1
    for home in homes:
        prefetch(bounds, max(buckets[home], 0))
        prefetch(bounds, max(buckets[(home + 1) & mask], 0))
    for home in homes:
        prefetch(text, bounds[max(buckets[home], 0)])
        prefetch(text, bounds[max(buckets[(home + 1) & mask], 0)])


@lean_kernel
def _look_up(
    source: Any,
    source_bounds: Ints,
    first: int,
    add: bool,
    count: int,
    buckets: Any,
    text: Any,
    bounds: Ints,
    seed: int,
    slots: Ints,
) -> tuple[int, int]:
    """Return how far it came before the table had to grow, and the new count."""
    for place in range(first, len(slots)):
        if (place - first) % _NAMES_FETCHED_TOGETHER == 0:
            homes = slots[place : place + _NAMES_FETCHED_TOGETHER]
            _fetch(source, source_bounds[place:], homes, buckets, text, bounds, seed)
        start, end = source_bounds[place], source_bounds[place + 1] - 1
        bucket = _bucket(source, start, end, slots[place], buckets, text, bounds)
        if add and buckets[bucket] == _EMPTY:
            used = bounds[count]
            full = used + MAX_NAME_BYTES > len(text) or count + 2 > len(bounds)
            if full or 2 * count >= len(buckets):
                return place, count
            for index in range(end - start):
                text[used + index] = source[start + index]
            bounds[count + 1], buckets[bucket] = used + end - start, count
            count += 1
        slots[place] = buckets[bucket]
    return len(slots), count


@lean_kernel
def _rehash(count: int, buckets: Any, text: Any, bounds: Ints, seed: int) -> None:
    for slot in range(count):
        bucket = _home(text, bounds[slot], bounds[slot + 1], buckets, seed)
        while buckets[bucket] != _EMPTY:
            bucket = (bucket + 1) & (len(buckets) - 1)
        buckets[bucket] = slot
