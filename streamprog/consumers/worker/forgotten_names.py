"""The retired units that a partition has forgotten, in bounded memory: a Bloom filter.

It never misses one. It may take a new name for one of them: about 3 in 100 after 100,000.
"""

from collections.abc import Iterable
from hashlib import blake2b

from streamprog.consumers.worker.partition import Partition
from streamprog.formats.messages.records import read_record, write_record

_PREFIX = "forgotten/"
_BITS_A_BLOCK = 4096


class ForgottenNames:
    """Its 256 blocks are records of the state topic, so a commit writes only those that change."""

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._blocks = {
            name: int(read_record(value, f'the watch "{name}"')["bits"], 16)
            for name, value in partition.take_stored_watches(_PREFIX).items()
        }

    def add(self, units: Iterable[str]) -> None:
        changed = {}
        for block, bits in map(_place, units):
            changed[block] = self._blocks[block] = self._blocks.get(block, 0) | bits
        for block, bits in changed.items():
            self._partition.write_watch(block, write_record(bits=f"{bits:x}"))

    def among(self, units: Iterable[str]) -> list[str]:
        places = ((unit, *_place(unit)) for unit in (units if self._blocks else ()))
        return [unit for unit, block, bits in places if self._blocks.get(block, 0) & bits == bits]


def _place(unit: str) -> tuple[str, int]:
    digest = blake2b(unit.encode(), digest_size=5).digest()
    first, second = (int.from_bytes(digest[at : at + 2]) % _BITS_A_BLOCK for at in (1, 3))
    return f"{_PREFIX}{digest[0]}", 1 << first | 1 << second
