"""A million units on Kafka in one worker, through a kill, a restart and a refit.

It fails unless every unit's last published estimate is that of a Fleet in memory.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import show
from benchmarks.kafka_rate import EVERYTHING_ON, SCALE, deployments
from benchmarks.refit import STALE, wearing_readings
from streamprog import Model
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.registry.registry import Registry
from tests.support.workers import Deployment, WorkerProcess, wait_for

UNITS, ROUNDS, PATIENCE = int(1_000_000 * SCALE), 3, 7200
PARTITIONS, SETTINGS = 12, EVERYTHING_ON.format(flush_seconds=60.0)
_COLUMNS = {"unit": pl.String, "model": pl.String, "readings": pl.Int64, "rul_p05": pl.Float64}


def main() -> None:
    readings, rows = wearing_readings(UNITS, ROUNDS), []

    @contextmanager
    def step(name: str, before: float | None = None) -> Iterator[None]:
        began, before = time.perf_counter(), _cpu(worker) if before is None else before
        yield
        cpu = _cpu(worker) - before
        rows.append({"step": name, "seconds": time.perf_counter() - began, "worker's CPU, s": cpu})
        rows[-1] |= {"us a unit": 1e6 * cpu / UNITS, "MB": worker.resident_megabytes()}
        rows[-1] |= {"peak MB": _peak_megabytes(worker)}
        print(rows[-1], flush=True)

    def take_round(number: int) -> None:
        deployment.publish(readings.slice(number * UNITS, UNITS))
        deployment.settle(PATIENCE)

    options = {"kafka": _library(), "partitions": PARTITIONS}
    with deployments() as deploy, deploy(STALE, SETTINGS, **options) as deployment:
        worker = deployment.spawn().wait_until_ready()
        with step("a first reading of each unit"):
            take_round(0)
        with step("a second reading"):
            take_round(1)
        worker.end(signal.SIGKILL)
        with step("starting and restoring, after a kill", 0.0):
            worker = deployment.spawn().wait_until_ready(PATIENCE)
        print(f"Restoring took {worker.metric('restore_duration_seconds'):.0f} s.", flush=True)
        with step("a third reading"):
            take_round(2)
        with step("a scrape"):
            assert worker.metric("units") == UNITS
        with step("idle, during a quick refit"):
            model = _refitted(deployment)
        with step("every estimate anew"):
            published = _published(deployment, model)
    show(f"{UNITS:,} adaptive-drift units with an alert rule and an archive, in one worker", rows)
    fleet = deployment.config.make_fleet(model)
    fleet.apply(readings)
    expected = fleet.estimates(details=True).select(_COLUMNS.keys()).sort("unit")
    assert published.drop("rul_p05").equals(expected.drop("rul_p05"))
    np.testing.assert_allclose(published["rul_p05"], expected["rul_p05"], rtol=1e-9)
    print(f"\nAll {len(published):,} estimates equal those of a Fleet in memory.")


def _library() -> str:
    return f'library = "{os.environ.get("STREAMPROG_KAFKA__LIBRARY", "confluent-kafka")}"'


def _cpu(worker: WorkerProcess) -> float:
    """In seconds, on Linux."""
    ticks = Path(f"/proc/{worker.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def _peak_megabytes(worker: WorkerProcess) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def _refitted(deployment: Deployment) -> Model:
    command = [sys.executable, "-m", "streamprog", "refit", str(deployment.path), "--once"]
    with subprocess.Popen(command) as job:
        _, status, used = os.wait4(job.pid, 0)
    seconds, megabytes = used.ru_utime + used.ru_stime, used.ru_maxrss / 1024
    print(f"The refit took {seconds:.0f} s of CPU, and at most {megabytes:.0f} MB.", flush=True)
    with Registry(deployment.config) as registry:
        model = registry.promoted()
    assert status == 0
    assert model.version != STALE.version, "the refit was not promoted"
    return model


def _published(deployment: Deployment, model: Model) -> pl.DataFrame:
    """Every unit's estimate by this model, once they have all come."""
    frames, version = [], model.version.encode()

    def have_all() -> bool:
        deployment.check_workers()
        while records := reader.poll(1.0, 20_000):
            if values := [record.value for record in records if version in record.value]:
                frames.append(pl.read_ndjson(b"\n".join(values), schema=_COLUMNS))
        return sum(map(len, frames)) >= UNITS

    with Reader(deployment.cluster) as reader:
        reader.follow(deployment.topics.estimates)
        wait_for(have_all, "the new model's estimates", PATIENCE)
    return pl.concat(frames).sort("unit")
