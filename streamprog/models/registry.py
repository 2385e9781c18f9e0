"""The families by name. Each is imported when it is first asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, cast

from streamprog.errors import InputError
from streamprog.validation import nearest

if TYPE_CHECKING:
    from streamprog.models.family import Family

FAMILIES = {
    "gig-drift": "gig_drift.family:GigDrift",
    "normal-gamma": "normal_gamma:NormalGamma",
    "noisy-normal-gamma": "noisy_normal_gamma.family:NoisyNormalGamma",
    "adaptive-drift": "adaptive_drift:AdaptiveDrift",
    "ou-covariate": "ou_covariate.family:OuCovariate",
    "unit-curve": "unit_curve.family:UnitCurve",
}


def family_named(name: str) -> "type[Family]":
    if name not in FAMILIES:
        raise InputError(f"there is no family {name!r}. {nearest(name, FAMILIES)}")
    module, _, attribute = FAMILIES[name].partition(":")
    return cast(
        "type[Family]", getattr(import_module(f"streamprog.models.families.{module}"), attribute)
    )
