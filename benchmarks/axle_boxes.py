"""The automatic fit on simulated axle boxes in service: warnings, false alerts and calibration."""

import time
import warnings

import numpy as np
import polars as pl

import streamprog
from benchmarks.service import score
from benchmarks.service.axle_boxes import Settings, simulate

FLEETS = {
    "default": Settings(),
    "noisy": Settings(
        vibration_noise=0.25, track_spread=0.2, spike_share=0.04, baseline_spread=0.4,
        temperature_noise=2.5,
    ),
    "slow, faint defects": Settings(
        trains=20, boxes=8, days=900, growth_km=(40_000.0, 160_000.0), onset_scale_km=2.5e6,
        final_vibration=2.5, spalls=2, spall_share=0.6,
    ),
    "heat alone": Settings(final_vibration=0.05, heat_from=0.05, final_heat=50.0, day_sd=8.0),
    "frequent, fast defects": Settings(
        trains=40, boxes=8, onset_scale_km=1.6e6, onset_shape=2.5, growth_km=(15_000.0, 35_000.0),
        caught=0.3,
    ),
}  # fmt: skip
CHOICES = {
    "signals": ["temperature", "vibration"],
    "stage": {"settings": ["ambient", "speed"], "peers": "train"},
}


def table_of(readings):
    return pl.DataFrame(readings).fill_nan(None)


def scored(model, seed, settings):
    readings, truth = simulate(seed, settings)
    run = streamprog.replay(table_of(readings), model, horizon=score.HORIZON_KM)
    estimates = {column.name: column.to_numpy() for column in run.estimates.drop_nulls("p_fail")}
    return score.axle_boxes(estimates, score.alerts_from(estimates), readings, truth)


def measure(name, fit_seed=1, seeds=(2, 3, 4)):
    readings = table_of(simulate(fit_seed, FLEETS[name])[0])
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = streamprog.fit(readings, **CHOICES)
        seconds = time.process_time() - began
        runs = [scored(model, seed, FLEETS[name]) for seed in seeds]

    def total(key):
        return sum(run[key] for run in runs)

    print(
        f"{name} ({', '.join(model.signals)}): warned of {total('warned')} of {total('failed')}, "
        f"median lead {np.median([run['median_lead'] for run in runs]):,.0f} km, "
        f"{total('false_per_1e8_km') / len(runs):.2f} false in 1e8 km, "
        f"expected {total('expected'):.0f} for {total('true')}, "
        f"late coverage {total('coverage_late_defect') / len(runs):.0%}, "
        f"smallest risk {min(run['smallest_p_fail'] for run in runs):.1e}, "
        f"fit {seconds:.0f} s of CPU",
        flush=True,
    )
    return model


def main():
    for name in FLEETS:
        measure(name)


if __name__ == "__main__":
    main()
