"""A worker's CPU when 100,000 units report in turn, against a bare consumer and Quix Streams.

It fails unless the Quix program wrote one estimate a reading, and ends at the worker's levels.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import ROOT, show
from benchmarks.kafka_rate import (
    EVERYTHING_ON,
    MANY_UNITS,
    MODEL,
    QUICK_LIBRARY,
    bare_loop,
    deployments,
    drifting,
    rate,
    worker_samples,
)
from streamprog.consumers.worker.collector import spare_the_collector
from tests.support.workers import Deployment

ROUNDS = 4
COUNT = ROUNDS * MANY_UNITS
SETTINGS = EVERYTHING_ON.format(flush_seconds=5.0)
"""The archive is written sooner than by default, so that its cost falls in the time measured."""
TARGETS = {"confluent-kafka": "0.55; 1.5", "kafka-python": "0.14"}
QUIX_PYTHON = Path(os.environ.get("STREAMPROG_QUIX_PYTHON", ROOT / ".tools/quix/bin/python"))


def main() -> None:
    """Only the worker has an alert rule and an archive.

    Each is timed from when it knows every unit. The bare loop runs before and after each.
    """
    with deployments() as deploy, deploy(MODEL, kafka=QUICK_LIBRARY) as source:
        source.publish(drifting(MANY_UNITS, ROUNDS))
        spare_the_collector()  # As `streamprog run` does.
        rates, bare = {}, [_bare_rate(source)]
        for library in TARGETS:
            settings = {"kafka": f'library = "{library}"', "topic": source.topics.readings}
            with deploy(MODEL, SETTINGS, **settings) as deployment:
                rates[library] = rate(worker_samples(deployment, COUNT, MANY_UNITS))[1]
            bare.append(_bare_rate(source))
            print(f"{library}: {1e6 / rates[library]:.1f} us", file=sys.stderr)
        rates["Quix Streams"] = _quix_rate(source)
        rates["bare kafka-python loop"] = float(np.median([*bare, _bare_rate(source)]))
        rows = [
            {
                "program": name,
                "us of CPU a message": 1e6 / own,
                "of the bare loop's rate": own / rates["bare kafka-python loop"],
                "of Quix Streams'": own / rates["Quix Streams"],
                "targets": TARGETS.get(name, ""),
            }
            for name, own in rates.items()
        ]
        show(f"{MANY_UNITS:,} known units in turn, with one-second commits", rows)
        theirs = _levels(source, f"{source.topics.readings}-quix-estimates")
        ours = _levels(source, deployment.topics.estimates)
    assert len(theirs) == len(theirs.unique(["unit", "time"])) == COUNT
    last = [frame.filter(time=ROUNDS - 1).sort("unit")["level"] for frame in (ours, theirs)]
    np.testing.assert_allclose(*last, rtol=1e-6)


def _bare_rate(source: Deployment) -> float:
    return rate(bare_loop(source, 2 * MANY_UNITS))[1]


def _quix_rate(source: Deployment) -> float:
    arguments = [source.config.kafka.bootstrap_servers[0], source.topics.readings, MANY_UNITS]
    command = [QUIX_PYTHON, ROOT / "benchmarks/quix_program.py", *arguments, COUNT]
    return float(subprocess.check_output([*map(str, command), source.folder / "quix"]).split()[-1])


def _levels(source: Deployment, topic: str) -> pl.DataFrame:
    text = b"\n".join(record.value for record in source.records(topic))
    return pl.read_ndjson(text, schema={"unit": pl.String, "time": pl.Float64, "level": pl.Float64})
