"""Compiling a fleet's kernels before they are needed."""

import polars as pl

from streamprog.engine.fleet import Fleet


def warm_up(fleet: Fleet) -> None:
    """Use a blank copy of the fleet as a worker would."""
    # Made-up readings might count as idle, and then reach no further.
    model = fleet.model.replace(running_when=None)
    fleet = Fleet(model, fleet.rules, **fleet.options.model_dump(exclude={"running_when"}))
    values = {name: [1.0] * 3 for name in fleet.columns}
    labels = {name: ["a"] * 3 for name in fleet.labels}
    fleet.apply(pl.DataFrame({"unit": ["a"] * 3, "time": [0.0, 1.0, 2.0], **labels, **values}))
    fleet.estimates()
    fleet.adopt(model)
