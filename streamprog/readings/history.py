"""One life of one unit, as fits see it."""

from dataclasses import dataclass

from streamprog.arrays import Floats


@dataclass(frozen=True)
class History:
    """The accepted readings of one life, in order."""

    unit: str
    ages: Floats
    """Strictly rising. Counted from the first reading when `age_known` is false."""
    values: Floats
    """One row a reading and one column an input; NaN where a value is missing."""
    failed_at: float | None = None
    """The age at failure; None for a life that is still running or ended otherwise."""
    age_known: bool = True
    life: int = 1
    services: tuple[float, ...] = ()
    """The ages at which it was serviced. A reading of the same age follows the service."""
    finding: str | None = None
    """What was found when it was replaced, if that is known."""
    attributes: tuple[float, ...] = ()
    """As `attribute_code` gives them; NaN where one is missing."""
