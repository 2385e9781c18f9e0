"""The `[refit]` table of a consumer config."""

from pydantic import Field

from streamprog.validation import Schema


class RefitOptions(Schema):
    """When the population is refitted, and what a candidate must show."""

    every_seconds: float = Field(default=3600.0, gt=0)
    """Between quick refits."""
    full_every_seconds: float | None = Field(default=None, gt=0)
    """Between full refits, which need the archive. Without it they run only on request."""
    soonest_seconds: float = Field(default=60.0, ge=0)
    """The least time between two refits, however often drift is flagged."""
    promote: bool = True
    """Whether a candidate that passes the gate goes into use without a person's word."""
    min_lives: int = Field(default=20, ge=4)
    """No refit rests on fewer lives."""
    folds: int = Field(default=4, ge=2, le=20)
    """The gate holds out each of this many groups of units in turn."""
    max_units: int = Field(default=2000, ge=4)
    """A full refit of a larger fleet uses a sample of this size."""
    spec: str | None = None
    """A spec for full refits, in place of the one that the model was fitted with."""
    exclude: tuple[str, ...] = ()
    """Units whose readings are known to be bad."""
