"""The `forest` key of a spec, and that of a model file."""

import base64
import zlib
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.validation import Schema

_MOST_BYTES = 6_000_000
_Caution = Annotated[float, Field(ge=0.0, le=10.0)]
"""The log odds that either part gains for each factor of e by which its RUL is the shorter."""


class ForestSpec(Schema):
    columns: tuple[str, ...] = ()
    """Further columns for the forest alone, used if the data have them. `*` stands for any text."""
    always: bool = False
    """Keep the forest even if held-out units show no gain."""
    caution: _Caution = 0.0


class Limit(Schema):
    """What training showed of one feature."""

    low: float
    high: float
    margin: NonNegativeFloat
    """This far outside the range, the forest loses `vigilance` of its weight."""
    vigilance: float = Field(ge=0.0, le=1.0)
    typical: float
    """It stands in for a missing value."""


class ForestDocument(Schema):
    format: Literal[1] = 1
    spans: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    columns: tuple[Annotated[str, Field(min_length=1)], ...] = ()
    attributes: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """The texts that the trees know of each; none if it holds numbers."""
    floor: PositiveFloat
    ceiling: PositiveFloat
    young: PositiveFloat
    """Added to the age, by the trees that give the RUL as a multiple of it."""
    memory: PositiveFloat
    """A column that has not been read for this long counts as missing."""
    log_odds: float = Field(0.0, ge=-20.0, le=20.0)
    """Of the forest's weight against the family's, where the two are equally wide."""
    caution: _Caution = 0.0
    stretch: float = Field(1.0, ge=0.1, le=10.0)
    limits: tuple[Limit, ...] = ()
    sizes: tuple[Annotated[int, Field(ge=1)], ...] = Field((), max_length=200)
    """How many nodes each tree has."""
    nodes: str = ""
    """See `packed`."""


def packed(nodes: Floats) -> str:
    """Rows of three numbers as little-endian float32 columns, compressed and in Base64.

    A split is its feature, its threshold and its left child, which the right one follows. A leaf is
    -1, its mean and its variance.
    """
    return base64.b64encode(zlib.compress(nodes.T.astype("<f4").tobytes())).decode()


def unpacked(text: str) -> Floats:
    try:
        content = zlib.decompressobj().decompress(base64.b64decode(text), _MOST_BYTES)
        return np.frombuffer(content, "<f4").reshape(3, -1).T.astype(np.float64)
    except (ValueError, zlib.error):
        raise InputError('forest: "nodes" is damaged. Fit the model again.') from None
