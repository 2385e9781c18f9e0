"""Compiles kernels ahead of time, by using them: only a call shows their arguments' types."""

import pkgutil
import warnings
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
import polars as pl

from streamprog.arrays import Floats
from streamprog.compiled import address_of
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.warm_up import warm_up
from streamprog.fitting.fit import fit
from streamprog.models.registry import FAMILIES, LIFETIME, family_named, refit_family

_RULES = [{"name": "soon", "rul_below": 1.0}]
_UNITS, _AGES, _THRESHOLD = 12, np.arange(1.0, 61.0), 45.0
_RARE_ONSET = {"rise": 5.0, "age": {"constant": 1e-3, "scale": 1e3, "shape": 2.0, "average": 2e-3}}


def compile_for(model: Model) -> None:
    """All that a worker, a replay or a unit's page uses with this model."""
    fleet = Fleet(model.replace(running_when=None), _RULES)
    with warnings.catch_warnings(action="ignore"):
        warm_up(fleet)
        for time in range(3):
            fleet.update("a", float(time), dict.fromkeys(fleet.columns, 1.0))
        model.new_unit_life().quantile(0.5)
        if fleet["a"].status != "waiting":
            fleet["a"].posterior()
            fleet["a"].forecast([1.0])
        model.family.log_likelihood(model.initial_states[0][None])


def compile_all() -> None:
    for step in _steps():
        address_of(step)
    readings = _readings()
    with warnings.catch_warnings(action="ignore"):
        for choices in _choices():
            model = fit(readings, spec={"signals": ["x"], "threshold": _THRESHOLD} | choices)
            fleet = Fleet(model)
            fleet.apply(readings)
            if model.document.family != LIFETIME:
                refit_family(model.family, model.family_states(fleet.export()))
            compile_for(model)
            if choices == {"family": "adaptive-drift"}:
                compile_for(model.replace(onset=_RARE_ONSET))


def _steps() -> Iterator[Any]:
    """Every kernel that is called by its address. They all have one signature."""
    for package in map(import_module, ("streamprog.models", "streamprog.signals")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for value in vars(import_module(module.name)).values():
                options = getattr(value, "targetoptions", None)
                if (
                    options
                    and value.__module__ == module.name
                    and "no_cfunc_wrapper" not in options
                ):
                    kinds = list(value.py_func.__annotations__.values())
                    if kinds == [Floats, Floats, float, Floats, float]:
                        yield value


def _choices() -> Iterator[dict[str, Any]]:
    yield {"family": "adaptive-drift", "stage": {"peers": "group"}}
    yield {"family": "adaptive-drift", "onset": {"rise": 5.0}}
    yield {"family": "adaptive-drift", "forest": True}
    for name in FAMILIES:
        yield {"family": name} | ({"covariate": "load"} if family_named(name).covariates else {})
    yield {"family": "gig-drift", "signals": ["x", "y"], "threshold": [_THRESHOLD] * 2}


def _readings() -> pl.DataFrame:
    """A small fleet that wears until it fails."""
    generator, lives = np.random.default_rng(0), []
    for unit in range(_UNITS):
        rates = generator.uniform(0.9, 1.3, 2)
        x, y = generator.gamma(20.0, rates / 20.0, (len(_AGES), 2)).cumsum(axis=0).T
        life = pl.DataFrame({"time": _AGES, "x": x, "y": y, "load": generator.normal(size=len(x))})
        life = life.head(int(np.argmax(x > _THRESHOLD)) + 1)
        event = pl.when(pl.col("x") > _THRESHOLD).then(pl.lit("failed"))
        lives.append(life.with_columns(unit=pl.lit(str(unit)), group=pl.lit("a"), event=event))
    return pl.concat(lives).sort("time", maintain_order=True)
