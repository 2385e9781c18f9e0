"""Has release c3ef126 write the samples in `c3ef126/`, which then never change.

With a checkout of that commit in RELEASE, and a broker from `make kafka`:

    PYTHONPATH=RELEASE python tests/promises/make.py tests/promises/c3ef126 127.0.0.1:9092

For a later release, correct the two imports of private modules and name another folder.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import make_group
import polars as pl
from history import history, recorded, training
from streamprog.formats.spec import load_spec

import streamprog
from streamprog.formats.config import load_config

RELEASE = Path(streamprog.__file__).parent.parent
RULES = [
    {"name": "soon", "rul_below": 12.0, "for_readings": 2},
    {"name": "failed", "on": "failure"},
    {"name": "held", "on": "held"},
]
_PRIOR = {"mu": 0.2, "var_lambda": 0.002, "sigma2": 0.004, "sigma2_eps": 0.001}
_POWER = {"time_scale": "power", "theta": 1.4, "mu": 0.04, "var_lambda": 1e-4}
_MODE = {"share": 1, "mean": [-3.5, 2, 4], "covariance": [[0.04, 0, 0], [0, 0.09, 0], [0, 0, 0.25]]}


def written(scale=None, **keys):
    parameters = _PRIOR | (scale or {"time_scale": "linear"})
    common = {"family": "adaptive-drift", "signals": ["y"], "threshold": 9.0, "horizon": 20.0}
    return streamprog.Model(common | {"parameters": parameters} | keys)


def fitted(family, signals, **choices):
    choices |= {"threshold": 9.0, "widen": False}
    return streamprog.fit(training(), family=family, signals=signals, **choices)


def fleets():
    """By name: the model, the kind of clock, and the Fleet's options."""
    running, unknown = {"running_when": "speed > 5"}, {"origin": "unknown"}
    stage = {"transform": "log", "fuse": "mean", "bin": 3.0, "baseline": 2, "smoothing": 2}
    curve = {"rates": [0.01, 0.08], "noise": [0.01], "modes": [_MODE]}
    return {
        "running-when": (written(gate=True, **running), "plain", {}),
        "first-reading": (written(_POWER, origin="first-reading"), "plain", {}),
        "unknown-age": (written(_POWER, typical_life=40.0, **unknown), "plain", {}),
        "overrides-added": (written(_POWER, typical_life=40.0), "plain", running | unknown),
        "overrides-replaced": (
            written(_POWER, origin="first-reading", running_when="speed > 50"),
            "plain",
            running | {"origin": "zero", "horizon": 30.0},
        ),
        "reorder-window": (written(gate=True), "plain", {"reorder_window": 2.0}),
        "calendar": (written(time_unit="days", gate=True, **running), "calendar", {}),
        "two-signals": (fitted("gig-drift", ["y", "z"], **running), "usage", {}),
        "stage": (fitted("normal-gamma", ["y", "z"], stage=stage), "usage", {}),
        "onset": (fitted("adaptive-drift", ["y"], onset=True), "plain", unknown),
        "unit-curve": (written(family="unit-curve", parameters=curve, **unknown), "plain", {}),
    }


def write_fleets(folder):
    folder.mkdir()
    for clock in ("plain", "usage", "calendar"):
        before, after = history(clock)
        parts = [before.with_columns(saved=True), after.with_columns(saved=False)]
        pl.concat(parts).write_parquet(folder / f"{clock}.parquet")
    expected, estimates = {}, []
    for name, (model, clock, options) in fleets().items():
        before, after = history(clock)
        fleet = streamprog.Fleet(model, RULES, labels=["depot"], **options)
        fleet.apply(before)
        model.save(folder / f"{name}.json")
        fleet.save(folder / f"{name}.checkpoint")
        estimates.append(recorded(fleet).with_columns(case=pl.lit(name), saved=True))
        alerts = fleet.apply(after).alerts
        estimates.append(recorded(fleet).with_columns(case=pl.lit(name), saved=False))
        expected[name] = {
            "clock": clock,
            "version": model.version,
            "structure": model.structure,
            "counts": fleet.counts,
            "marked": fleet.marked(),
            "alerts": [f"{a.unit} {a.rule} {a.state} {a.id}" for a in alerts],
        }
    pl.concat(estimates).write_parquet(folder / "estimates.parquet")
    write_json(folder / "expected.json", expected)


def write_manual(folder):
    """Each page's Python examples as they stand, in files that no formatter will touch."""
    folder.mkdir()
    for page in (RELEASE / "docs").rglob("*.md"):
        if blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S):
            (folder / f"{page.stem}.txt").write_text("\n".join(blocks))


def write_starter(folder):
    """What `init` and `demo --export` gave a user, less the readings, and how it was understood."""
    command = [sys.executable, "-P", "-m", "streamprog"]
    subprocess.run([*command, "init", folder], check=True)
    with tempfile.TemporaryDirectory() as demo:
        subprocess.run([*command, "demo", "--export", demo, "--trains", "3"], check=True)
        shutil.copy(Path(demo, "model.json"), folder)
    shutil.copy(RELEASE / "deploy/kubernetes/config.toml", folder / "consumers/kubernetes.toml")
    understood = {}
    for path in sorted(folder.glob("*/*.toml")):
        loaded = load_spec(path) if path.parent.name == "models" else load_config(path, {})
        keys = loaded.model_dump(mode="json", exclude={"archive": {"path"}}, exclude_none=True)
        understood[path.relative_to(folder).as_posix()] = keys
    write_json(folder / "expected.json", understood)


def write_json(path, content):
    """A line for each key."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    target, address = Path(sys.argv[1]), sys.argv[2]
    target.mkdir()
    write_manual(target / "manual")
    write_fleets(target / "fleets")
    write_starter(target / "starter")
    first, second = (written(_POWER | {"mu": mu}, typical_life=40.0) for mu in (0.05, 0.04))
    make_group.write_group(target / "group", address, first, second)
