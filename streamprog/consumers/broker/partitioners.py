"""How the common producers choose a key's partition."""

import zlib
from collections.abc import Callable

from kafka.partitioner import murmur2

PARTITIONERS: dict[str, Callable[[bytes], int]] = {
    "murmur2": lambda key: murmur2(key) & 0x7FFFFFFF,
    "crc32": zlib.crc32,
}
"""Key hashes, taken modulo the partition count: Java's and kafka-python's, and librdkafka's."""
