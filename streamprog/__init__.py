"""Streaming prognostics: remaining-useful-life distributions, updated with every reading."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that `streamprog --help` need not load numba.
_HOMES = {
    "AlertEvent": "engine.alerts.alert_event",
    "AlertRule": "engine.alerts.alert_rule",
    "Fleet": "engine.fleet",
    "InputError": "errors",
    "Model": "engine.model",
    "Rul": "models.rul.rul",
    "RulEstimator": "consumers.river_estimator",
    "StreamprogWarning": "errors",
    "Unit": "engine.unit",
    "backtest": "evaluation.backtest",
    "features": "evaluation.features",
    "fit": "fitting.fit",
    "guess": "fitting.guess",
    "load": "formats.stored.model_file",
    "replay": "consumers.replay.replay",
    "smooth": "evaluation.smoothing",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamprog' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"streamprog.{_HOMES[name]}"), name)
    return value
