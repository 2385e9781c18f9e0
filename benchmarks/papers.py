"""The tables of the published papers that their data and text allow us to reproduce."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import data_folder, show
from benchmarks.public_data import read_histories
from benchmarks.xiao import xiao_table_1, xiao_table_3
from streamprog.models.families.gig_drift.family import GigDrift
from streamprog.models.families.normal_gamma import NormalGamma
from streamprog.models.family import FamilyContext, FitOptions
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import fit_family
from streamprog.models.rul.rul import summarise
from streamprog.readings.history import History

LASER_THRESHOLD, LASER_TRUNCATION, LASER_TARGET = 6.0, 500.0, 0.165


def truncated_lasers(folder: Path) -> list[History]:
    """The lasers as Yan et al. see them: from 500 h on, with times counted from there."""
    lasers = []
    for laser in read_histories(folder / "laser" / "laser.csv", "current_increase_pct"):
        seen = laser.ages >= LASER_TRUNCATION
        ages = laser.ages[seen] - LASER_TRUNCATION
        lasers.append(replace(laser, ages=ages, values=laser.values[seen]))
    return lasers


def laser_error(lasers: list[History]) -> float:
    """The relative error of the mean RUL, averaged within each left-out laser and then over all."""
    errors = []
    for laser in lasers:
        fitted = fit_family(
            GigDrift, [other for other in lasers if other is not laser], FitOptions()
        )
        family = GigDrift(fitted.parameters, FamilyContext(thresholds=(LASER_THRESHOLD,)))
        levels = laser.values[:, 0]
        crossing = int(np.argmax(levels >= LASER_THRESHOLD))
        either_side = slice(crossing - 1, crossing + 1)
        failed_at = np.interp(LASER_THRESHOLD, levels[either_side], laser.ages[either_side])
        so_far = [
            replace(laser, ages=laser.ages[:count], values=laser.values[:count])
            for count in range(2, crossing + 1)
        ]
        means = summarise(family, Packed(so_far).states(family), [], [np.inf]).capped_mean[:, 0]
        errors.append(np.mean(np.abs(means / (failed_at - laser.ages[1:crossing]) - 1.0)))
    return float(np.mean(errors))


def yan_table_3(folder: Path) -> None:
    lasers = truncated_lasers(folder)
    fitted = fit_family(GigDrift, lasers, FitOptions())
    show(
        "Yan, Wang and Ma 2023: gig-drift on the lasers",
        [{**fitted.parameters, "log-likelihood": fitted.log_likelihood}],
    )
    row = {"mean relative error": laser_error(lasers), "at most": LASER_TARGET, "printed": 0.249}
    show("Their Table 3: leaving one laser out", [row])


def smoothed_engines(folder: Path) -> list[History]:
    """T50 of 16 engines: a centred 30-cycle mean, less the mean of its first ten values."""
    engines = read_histories(folder / "cmapss" / "train_FD001.txt", "s4")
    smoothed = []
    for engine in sorted(engines, key=lambda engine: int(engine.unit))[:16]:
        raw = engine.values[:, 0]
        means = np.array([raw[max(at - 15, 0) : at + 15].mean() for at in range(len(raw))])
        smoothed.append(replace(engine, values=(means - means[:10].mean())[:, None]))
    return smoothed


def shi_table_4(folder: Path) -> None:
    engines, options = smoothed_engines(folder), FitOptions(FamilyContext(start=(0.0, 0.0)), "exp")
    printed = {"theta": 0.0206, "mu": 0.392, "phi": 0.940, "alpha": 93.6, "beta": 3.11}
    rows: list[dict[str, object]] = [{"fit": "printed", **printed, "log-likelihood": 767.0}]
    for name, fixed in (
        ("printed parameters, our likelihood", printed),
        ("printed theta, the rest fitted", {"theta": printed["theta"]}),
        ("maximum likelihood", {}),
    ):
        fitted = fit_family(NormalGamma, engines, replace(options, fixed=fixed))
        found = {key: fitted.parameters[key] for key in printed}
        rows.append({"fit": name, **found, "log-likelihood": fitted.log_likelihood})
    show("Shi et al. 2025, Table 4: normal-gamma on C-MAPSS FD001", rows)


TABLES = (yan_table_3, xiao_table_1, xiao_table_3, shi_table_4)


def main() -> None:
    for table in TABLES:
        table(data_folder())
