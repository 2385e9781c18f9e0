"""The flags that override a spec, which `fit` and `backtest` share."""

import json
from typing import Any

from streamprog.cli.options import Flags, with_flags
from streamprog.errors import InputError

_FLAGS: Flags = {
    "spec": (str, "--spec FILE", "A TOML spec, or a ready one such as laser."),
    "family": (str, "--family NAME", "A model family. Default: auto, by backtest."),
    "signals": (list[str], "--signal NAME", "A column to model. Repeat for several."),
    "threshold": (
        list[float],
        "--threshold LEVEL",
        "The failure level of each signal. Default: from failures.",
    ),
    "threshold_sd": (list[float], "--threshold-sd SD", "How the threshold varies by unit."),
    "direction": (list[str], "--direction up|down", "Which way wear moves each signal."),
    "covariate": (str, "--covariate NAME", "A column, such as load, that drives the wear."),
    "attributes": (
        list[str],
        "--attribute NAME",
        "A column, such as make, that is fixed for a life.",
    ),
    "settings": (list[str], "--setting NAME", "A column, such as speed, that moves the signals."),
    "reference": (list[str], "--reference NAME=VALUE", "The settings that levels refer to."),
    "peers": (str, "--peers LABEL", "Compare each unit with those that share this label."),
    "time_scale": (str, "--time-scale SHAPE", "linear, exp, power, or auto (the default)."),
    "run_to_failure": (bool, "--run-to-failure/--no-run-to-failure", "Every life ends in failure."),
    "onset": (bool, "--onset/--no-onset", "Units are healthy before they degrade."),
    "forest": (bool, "--forest/--no-forest", "Blend a forest in. Default: if auto finds a gain."),
    "start_level": (float, "--start-level LEVEL", "The known level of a unit at age 0."),
    "origin": (str, "--origin WHEN", "Age counts from: zero, first-reading or unknown."),
    "time_unit": (str, "--time-unit UNIT", "The unit of RUL when times are dates."),
    "running_when": (str, "--running-when TEST", "Units age only while this holds: 'speed > 5'."),
    "horizon": (float, "--horizon AGE", "The horizon of p_fail and the capped mean."),
    "gate": (bool, "--gate/--no-gate", "Hold back isolated spikes. Default: on."),
    "widen": (bool, "--widen/--no-widen", "Widen intervals that cover too little. Default: on."),
    "fixed": (list[str], "--fix NAME=VALUE", "Hold a parameter at this value."),
    "options": (list[str], "--option NAME=VALUE", "An option of the family's own."),
    "seed": (int, "--seed N", "For the folds and for samplers."),
}


def _as_choices(given: dict[str, Any]) -> dict[str, Any]:
    """The flags as keyword arguments of `streamprog.fit`."""
    if "start_level" in given:
        given["start"] = {"time": 0.0, "level": given.pop("start_level")}
    for name, flag in (("fixed", "--fix"), ("options", "--option"), ("reference", "--reference")):
        if name in given:
            given[name] = dict(_assignment(flag, text) for text in given[name])
    return given


with_fit_options = with_flags(_FLAGS, "The model", "choices", _as_choices)


def _assignment(flag: str, text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise InputError(f'{flag} takes NAME=VALUE, not "{text}".')
    try:
        return name, json.loads(value)
    except ValueError:
        try:
            return name, float(value)
        except ValueError:
            return name, value
