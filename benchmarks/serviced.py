"""Wheels that are turned and engines that are washed: the automatic fit, scored on other units.

The three other fleets of each kind were written down before any result was seen.
"""

import time
import warnings

import polars as pl

import streamprog
from benchmarks.common import show
from benchmarks.service import engines, reference, score, wheels

WHEELS = {
    "default": wheels.Settings(),
    "tram: small, often turned, roughly measured": wheels.Settings(
        wheelsets=80, new_diameter=680.0, scrap_diameter=600.0, motor_wear=1.6e-4,
        trailer_wear=1.1e-4, unit_spread=0.3, bedding_in=0.0, season=0.5, year_km=70_000.0,
        turning_km=(25_000.0, 60_000.0), cut=(2.0, 5.0), reading_km=(4_000.0, 9_000.0), noise=1.0,
        oldest_first_km=300_000.0, record_km=250_000.0,
    ),
    "freight: rare deep cuts, seldom read": wheels.Settings(
        wheelsets=300, motor_share=0.15, motor_wear=3.0e-5, trailer_wear=1.0e-5, unit_spread=0.35,
        turning_km=(200_000.0, 600_000.0), cut=(8.0, 22.0), reading_km=(40_000.0, 90_000.0),
        noise=0.6, oldest_first_km=1_200_000.0, record_km=900_000.0,
    ),
    "express: strong bedding in, seen from new": wheels.Settings(
        wheelsets=60, motor_share=0.6, motor_wear=3.0e-5, trailer_wear=2.5e-5, unit_spread=0.1,
        bedding_in=4.0, bedding_km=40_000.0, season=0.1, turning_km=(280_000.0, 320_000.0),
        cut=(2.0, 4.0), reading_km=(5_000.0, 8_000.0), noise=0.15, oldest_first_km=50_000.0,
        record_km=1_300_000.0,
    ),
}  # fmt: skip
ENGINES = {
    "default": engines.Settings(),
    "heavy fouling, rare washes, noisy": engines.Settings(
        engines=30, fouling=(25.0, 40.0), fouling_cycles=1200.0, wash_cycles=(800, 1600),
        wash_removes=(0.5, 0.9), noise=6.0, wear=(0.004, 0.005), reading_cycles=6,
        record_cycles=5000,
    ),
    "fast curved wear, frequent washes": engines.Settings(
        engines=60, sandy_share=0.5, limit=920.0, new_level=840.0, new_level_sd=8.0, rub_in=20.0,
        rub_in_cycles=200.0, wear=(0.006, 0.014), wear_doubles_at=3000.0, wear_spread=0.3,
        fouling=(8.0, 8.0), fouling_cycles=200.0, wash_cycles=(120, 220), noise=2.0,
        oldest_first=2500, record_cycles=2500, reading_cycles=5,
    ),
    "young fleet, few failures, hot reference": engines.Settings(
        engines=50, sandy_share=0.25, reference_outside=35.0, rub_in=0.0, wear=(0.007, 0.009),
        wear_doubles_at=60_000.0, wear_spread=0.15, fouling=(6.0, 25.0), dirty_share=0.03,
        wash_cycles=(200, 900), thrusts=(85.0, 100.0), thrust_shares=(0.7, 0.3),
        oldest_first=1500, record_cycles=3500, reading_cycles=10,
    ),
}  # fmt: skip
KINDS = {"wheels": (wheels, WHEELS), "engines": (engines, ENGINES)}


def main() -> None:
    rows = [measure(kind, name) for kind, (_, fleets) in KINDS.items() for name in fleets]
    show("Fitted on seed 1 with no family named, and scored on seed 2", rows)


def choices(settings):
    """What a user knows: the signal, the stated limit, and the attribute."""
    if isinstance(settings, wheels.Settings):
        return {"signals": "diameter", "threshold": settings.scrap_diameter, "attributes": "kind"}
    condition = {"outside_temperature": settings.reference_outside, "thrust": 100.0}
    stage = {"settings": list(condition), "reference": condition}
    return {"signals": "egt", "threshold": settings.limit, "attributes": "route", "stage": stage}


def table_of(readings):
    return pl.DataFrame(readings).fill_nan(None)


def scored(model, readings, truth):
    estimates = streamprog.replay(table_of(readings), model).estimates
    return score.serviced({column.name: column.to_numpy() for column in estimates}, readings, truth)


def reference_error(readings, truth, settings):
    estimates = reference.estimates(readings, settings)
    return score.serviced(estimates, estimates, truth)["log_error"]


def measure(kind, name, fit_seed=1, seed=2):
    simulator, settings = KINDS[kind][0], KINDS[kind][1][name]
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = streamprog.fit(
            table_of(simulator.simulate(fit_seed, settings)[0]), **choices(settings)
        )
        seconds = time.process_time() - began
        found = scored(model, *simulator.simulate(seed, settings))
    return {
        "fleet": f"{kind}, {name}",
        "log error": f"{found['log_error']:.3f}",
        "reference": f"{reference_error(*simulator.simulate(seed, settings), settings):.3f}",
        "coverage": f"{found['coverage']:.0%}",
        "ratio before, after": "{ratio_before_service:.2f}, {ratio_after_service:.2f}".format(
            **found
        ),
        "falsely failed": found["falsely_failed"],
        "fit, s of CPU": f"{seconds:.0f}",
    }
