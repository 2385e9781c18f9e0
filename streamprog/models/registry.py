"""The families by name, and their fits. Each module is imported when it is first asked for.

A fit module has `fit(kind, histories, options)` and `refit(family, states)`. It imports its
family's class, and never the reverse.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast

from streamprog.arrays import Floats
from streamprog.errors import InputError
from streamprog.validation import nearest

if TYPE_CHECKING:
    from streamprog.models.family import Family, FitOptions, Fitted
    from streamprog.readings.history import History

FAMILIES = {
    "gig-drift": ("gig_drift.family:GigDrift", "families.gig_drift.fit"),
    "normal-gamma": ("normal_gamma:NormalGamma", "wiener.fit"),
    "noisy-normal-gamma": (
        "noisy_normal_gamma.family:NoisyNormalGamma",
        "families.noisy_normal_gamma.fit",
    ),
    "adaptive-drift": ("adaptive_drift:AdaptiveDrift", "wiener.fit"),
    "ou-covariate": ("ou_covariate.family:OuCovariate", "families.ou_covariate.fit"),
    "unit-curve": ("unit_curve.family:UnitCurve", "families.unit_curve.fit"),
    "serviced-drift": ("serviced_drift.family:ServicedDrift", "families.serviced_drift.fit"),
    "gamma": ("gamma.family:Gamma", "families.gamma.fit"),
    "lifetime": ("lifetime.family:AgeOnly", "families.lifetime.fit"),
}
"""Each family's class, within `models.families`, and its fit module, within `models`."""
LIFETIME = "lifetime"
"""The one family that needs no signal, and learns from how lives ended."""
AUTOMATIC = tuple(name for name in FAMILIES if name not in ("gamma", LIFETIME))
"""Those that `family = "auto"` tries."""


def family_named(name: str) -> "type[Family]":
    if name not in FAMILIES:
        raise InputError(f"there is no family {name!r}. {nearest(name, FAMILIES)}")
    module, _, attribute = FAMILIES[name][0].partition(":")
    return cast("type[Family]", getattr(_module(f"families.{module}"), attribute))


def fit_family(
    kind: "type[Family]", histories: "Sequence[History]", options: "FitOptions"
) -> "Fitted":
    """Fit the population, or raise InputError naming what the data lack."""
    return cast("Fitted", _module(FAMILIES[kind.name][1]).fit(kind, histories, options))


def refit_family(family: "Family", states: Floats) -> "Fitted":
    """Refit, from states alone, the parameters that leave the family's `structure` as it is."""
    family, states = family.unwrapped(states)
    module = "families.two_stage.fit" if family.inner else FAMILIES[family.name][1]
    return cast("Fitted", _module(module).refit(family, states))


def _module(name: str) -> Any:
    return import_module(f"streamprog.models.{name}")
