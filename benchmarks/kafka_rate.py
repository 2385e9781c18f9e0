"""A worker's rate against a bare poll-and-parse loop, its latency, and its time to restore."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from kafka import KafkaConsumer, TopicPartition

import streamprog
from benchmarks.common import ROOT, data_folder, show
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.worker.collector import spare_the_collector
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.evaluation.train_fleet import simulate_train_fleet
from streamprog.formats.tables import read_table
from tests.support.broker import running_broker
from tests.support.workers import UNIT_A_MODEL, Deployment, reading, ready_settings, wait_for

SCALE = float(os.environ.get("STREAMPROG_BENCHMARK_SCALE", 1))
ACTIVE_UNITS, MANY_UNITS = 1000, int(100_000 * SCALE)
MODEL = UNIT_A_MODEL | {
    "threshold": 5000.0,
    "parameters": UNIT_A_MODEL["parameters"] | {"var_lambda": 0.04, "sigma2_eps": 0.04},
}

QUICK_LIBRARY = 'library = "confluent-kafka"'
EVERYTHING_ON = """
horizon = 100.0
[archive]
path = "archive"
flush_seconds = {flush_seconds}
[[alerts]]
name = "soon"
rul_below = 100.0
"""

Deploy = Callable[..., Deployment]
Sample = tuple[float, float, int]
"""Wall seconds, CPU seconds of all threads, and messages done."""


@contextmanager
def deployments() -> Iterator[Deploy]:
    """On a broker of their own, with six partitions and one-second commits."""
    with ExitStack() as stack:
        address = os.environ.get("STREAMPROG_TEST_BROKER")
        address = address or stack.enter_context(running_broker()).address
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield partial(Deployment, folder, address, partitions=6, interval=1.0, client="")


def main() -> None:
    with deployments() as deploy:
        show("One worker, with one-second commits, catching up on a backlog", list(_rates(deploy)))
        metrics = {
            "reading to committed estimate at 1,000 a second, p99 (s)": _latency(deploy),
            **_restore(deploy),
        }
        show(
            "Times and memory",
            [{"figure": name, "value": value} for name, value in metrics.items()],
        )


def drifting(units: int, steps: int) -> pl.DataFrame:
    times = np.repeat(np.arange(steps, dtype=float), units)
    noise = np.random.default_rng(0).normal(0, 0.2, len(times))
    names = np.tile([f"unit-{number}" for number in range(units)], steps)
    return pl.DataFrame({"unit": names, "time": times, "y": (times + noise).round(3)})


def _cases() -> Iterator[tuple[str, object, str, pl.DataFrame]]:
    settings = EVERYTHING_ON.format(flush_seconds=5.0)
    yield "1,000 active units", MODEL, settings, drifting(ACTIVE_UNITS, int(2000 * SCALE))
    yield "every reading a new unit", MODEL, settings, drifting(2 * MANY_UNITS, 1)
    history = simulate_train_fleet().in_order
    model = streamprog.fit(history, spec=ROOT / "models" / "train-bearing.toml")
    trains = simulate_train_fleet(trains=125, days=max(int(30 * SCALE), 2), seed=1).in_order
    yield "train-bearings.toml", model, ready_settings("train-bearings"), trains
    source = data_folder() / "cmapss" / "train_FD001.txt"
    model = streamprog.fit(source, spec=ROOT / "models" / "turbofan.toml")
    engines = read_table(source).readings
    copies = [engines.with_columns(pl.col("unit") + f"-{n}") for n in range(int(9 * SCALE) + 1)]
    yield "turbofans.toml", model, ready_settings("turbofans"), pl.concat(copies)


def _rates(deploy: Deploy) -> Iterator[dict[str, object]]:
    for index, (name, model, settings, readings) in enumerate(_cases()):
        with deploy(model, settings, kafka=QUICK_LIBRARY) as source:
            source.publish(readings)
        with deploy(model, settings, topic=source.topics.readings) as deployment:
            spare_the_collector()  # As `streamprog run` does.
            bare, bare_cpu = rate(bare_loop(deployment, len(readings)))
            worker, worker_cpu = rate(worker_samples(deployment, len(readings)))
        yield {
            "case": name,
            "worker, messages/s": worker,
            "bare loop, messages/s": bare,
            "ratio": worker / bare,
            "us of CPU a message": 1e6 / worker_cpu,
            "ratio by CPU time": worker_cpu / bare_cpu,
            "target": "" if index else "at least 0.5",
        }


def _sample(done: int) -> Sample:
    return time.perf_counter(), time.process_time(), done


def rate(samples: list[Sample]) -> tuple[float, float]:
    if len(samples) < 2:
        sys.exit("The messages ran out before they were timed: raise STREAMPROG_BENCHMARK_SCALE.")
    wall, cpu, done = np.subtract(samples[-1], samples[0])
    return done / wall, done / cpu


def bare_loop(deployment: Deployment, count: int) -> list[Sample]:
    """With the worker's own fetch settings, and no group to keep up."""
    options = {"auto_offset_reset": "earliest", "isolation_level": "read_committed"}
    with deployment.open(KafkaConsumer, **options) as consumer:
        consumer.assign([TopicPartition(deployment.topics.readings, n) for n in range(6)])
        samples, done = [], 0
        while done < count:
            for records in consumer.poll(1000, 5000).values():
                done += len([json.loads(record.value) for record in records])
                samples.append(_sample(done))
    return samples


def worker_samples(deployment: Deployment, count: int, known: int = 0) -> list[Sample]:
    """From one commit to another, once the worker has warmed up and holds `known` units."""
    samples: list[Sample] = []
    offsets: dict[int, int] = {}
    units: dict[int, int] = {}

    class Timed(RefitHooks):
        def before_commit(self, partition) -> None:
            offsets[partition.number] = partition.next_offset
            units[partition.number] = len(partition.in_service)
            super().before_commit(partition)

        def committed(self, partition, estimates) -> None:
            super().committed(partition, estimates)
            if (done := sum(offsets.values())) and sum(units.values()) >= known:
                if samples and samples[-1][2] == done:
                    samples.pop()
                samples.append(_sample(done))

    worker = deployment.start(Timed)
    wait_for(lambda: worker.check() or (samples and samples[-1][2] == count), seconds=3600)
    worker.stop()
    # The last commit waited out its interval with nothing left to read.
    return samples[:-1] if len(samples) > 2 else samples


def _latency(deploy: Deploy) -> float:
    steps, share = max(int(30 * SCALE), 3), ACTIVE_UNITS // 20
    sent: dict[tuple[str, int], float] = {}

    def feed(producer: Producer, topic: str) -> None:
        began = time.perf_counter()
        for tick in range(20 * steps):
            time.sleep(max(began + tick / 20 - time.perf_counter(), 0))
            step, first = tick // 20, tick % 20 * share
            units = [f"unit-{number}" for number in range(first, first + share)]
            sent.update(dict.fromkeys(((unit, step) for unit in units), time.perf_counter()))
            messages = {unit: json.dumps(reading(unit, step, step)).encode() for unit in units}
            producer.send(Record(topic, unit.encode(), body) for unit, body in messages.items())

    with deploy(MODEL) as deployment, ThreadPoolExecutor(1) as pool:
        deployment.spawn().wait_until_ready()
        deployment.send(reading("warm-up", 0, 0))
        deployment.settle()
        reader = deployment.enter_context(Reader(deployment.cluster))
        reader.follow(deployment.topics.estimates)
        producer = deployment.enter_context(Producer(deployment.cluster))
        feeding, delays = pool.submit(feed, producer, deployment.topics.readings), []
        while not feeding.done() or feeding.result() or sent:
            for estimate in (json.loads(record.value) for record in reader.poll(0.1)):
                covered = [(estimate["unit"], step) for step in range(int(estimate["time"]) + 1)]
                delays += [time.perf_counter() - sent.pop(key) for key in covered if key in sent]
    return float(np.quantile(delays, 0.99))


def _restore(deploy: Deploy) -> dict[str, float]:
    with deploy(MODEL) as deployment:
        first = deployment.spawn().wait_until_ready()
        deployment.publish(drifting(1, 2))
        deployment.settle()
        metrics = {"a worker with one unit (MB)": first.resident_megabytes()}
        deployment.publish(drifting(MANY_UNITS, 2))
        deployment.settle()
        metrics[f"with {MANY_UNITS:,} units (MB)"] = first.resident_megabytes()
        first.end()
        seconds = deployment.spawn().wait_until_ready().metric("restore_duration_seconds")
    return metrics | {"restoring them (s)": seconds}
