"""Which families' RULs have bounds; see `rul.bounds`."""

from importlib import import_module
from typing import cast

from streamprog.models.family import Family
from streamprog.models.rul.bounds import Bounds

_MODULES = {
    "wiener.steps.tabulate": "wiener.bounds",
    "families.gig_drift.passage.tabulate": "families.gig_drift.bounds",
    "families.gig_drift.passage.tabulate_first": "families.gig_drift.bounds",
    "families.unit_curve.passage.tabulate": "families.unit_curve.bounds",
    "families.two_stage.steps._tabulate": "families.two_stage.bounds",
}
"""By the `tabulate` step that they bound, so that no subclass or wrapper inherits wrong ones."""


def bounds_of(family: Family) -> Bounds | None:
    step, package = family.kernels.tabulate, "streamprog.models."
    module = _MODULES.get(f"{step.__module__.removeprefix(package)}.{step.__name__}")
    if module is None:
        return None
    inner = [bounds_of(family.inner)] if family.inner else []
    return cast(Bounds, import_module(package + module).bounds_of(family, *inner))
