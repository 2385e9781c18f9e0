"""Vibration features of the samples in a message."""

import base64
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from streamprog.arrays import Floats
from streamprog.formats.messages.paths import Path, opened
from streamprog.signals.vibration import FEWEST_SAMPLES, Analysis, channel_features


class Waveform(Analysis):
    path: Path
    sample_rate: Annotated[float, Field(gt=0)] | None = Field(default=None, alias="rate")
    dtype: Literal["int16", "int32", "float32", "float64"] | None = None
    """Of samples that come as bytes or in base64, little-endian."""
    scale: Annotated[float, Field(gt=0)] = 1.0

    def features(self, given: Any) -> dict[str, float]:
        """Raises ValueError if these are no samples."""
        with np.errstate(all="ignore"):
            samples = self._samples(given) * self.scale
            if 0 < len(samples) < FEWEST_SAMPLES:
                raise ValueError(f"has {len(samples)} samples. Send at least {FEWEST_SAMPLES}")
            return channel_features(samples, self)

    def _samples(self, given: Any) -> Floats:
        try:
            if self.dtype and isinstance(given, str | bytes):
                packed = base64.b64decode(given, validate=True) if isinstance(given, str) else given
                return np.frombuffer(packed, np.dtype(self.dtype).newbyteorder("<")).astype(float)
            samples = np.array(opened(given), float)
            if samples.ndim == 1:
                return samples
        except (TypeError, ValueError, OverflowError):
            pass
        raise ValueError(
            "is not a list of numbers. For bytes or base64, check the waveform's dtype"
        )

    @model_validator(mode="after")
    def _check_bands(self) -> Self:
        for band in filter(None, (self.band, self.envelope_band)):
            if band[1] > (self.sample_rate or 0.0) / 2:
                raise ValueError(
                    f"a band up to {band[1]:g} Hz needs a rate of {2 * band[1]:g} or more"
                )
        return self
