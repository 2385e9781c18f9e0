"""The `[archive]` table of a consumer config."""

from typing import Any

from pydantic import Field

from streamprog.validation import Schema


class ArchiveOptions(Schema):
    """Where readings are kept for longer than Kafka keeps them."""

    path: str = Field(min_length=1)
    """A folder that every worker can reach, or a URL such as `s3://bucket/prefix`."""
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False)
    """Passed on to fsspec: an endpoint, credentials."""
    flush_seconds: float = Field(default=60.0, ge=0)
    """How long readings may wait to be written. Until then Kafka has them."""
    accept_gaps: bool = False
    """Rebuild from what there is when part of the history is lost, instead of refusing."""
    keep_days: float | None = Field(default=None, gt=0)
    """Lives that ended longer ago are deleted. A running life is kept whole, however old."""
