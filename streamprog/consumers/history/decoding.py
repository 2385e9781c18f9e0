"""Records of the readings topic as a frame, for a worker and for reading the topic again."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from streamprog.consumers.broker.interface import Received
from streamprog.formats.messages.decoder import GROUP_HEADER, OWN_HEADER, Decoded, Decoder
from streamprog.readings.frame import OFFSET

Control = tuple[int, dict[str, Any]]
"""A control message, after its offset."""


def decode_records(decoder: Decoder, records: Sequence[Received], group: str) -> Decoded:
    """Its readings carry the OFFSET column, and its controls their offsets."""
    own = {i for i, record in enumerate(records) if record.headers and OWN_HEADER in record.headers}
    payloads, name = [record.value for record in records], group.encode()
    for position in own:
        if dict(records[position].headers).get(GROUP_HEADER, name) != name:
            payloads[position] = b"[]"  # A list of no readings, which is passed over.
    decoded = decoder.decode(payloads, own, records)
    offsets = np.array([record.offset for record in records], np.int64)
    offsets = offsets[np.array(decoded.positions, np.int64)]
    decoded.readings = decoded.readings.hstack([pl.Series(OFFSET, offsets)])
    decoded.controls = [(records[position].offset, body) for position, body in decoded.controls]
    return decoded
