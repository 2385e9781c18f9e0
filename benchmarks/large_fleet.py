"""A worker's CPU when 100,000 units report in turn, against a bare consumer and Quix Streams."""

import os
import subprocess
from pathlib import Path

from benchmarks.common import ROOT, show
from benchmarks.kafka_rate import (
    MANY_UNITS,
    MODEL,
    bare_loop,
    deployments,
    drifting,
    rate,
    worker_samples,
)
from streamprog.consumers.worker.collector import spare_the_collector

ROUNDS = 3
TARGETS = {"confluent-kafka": "0.55; 1.5", "kafka-python": "0.14"}
QUIX_PYTHON = Path(os.environ.get("STREAMPROG_QUIX_PYTHON", ROOT / ".tools/quix/bin/python"))


def main() -> None:
    """The first round, in which every unit is new, is not counted."""
    count = ROUNDS * MANY_UNITS
    with deployments() as deploy, deploy(MODEL) as source:
        source.publish(drifting(MANY_UNITS, ROUNDS))
        spare_the_collector()  # As `streamprog run` does.
        rates = {"bare kafka-python loop": rate(bare_loop(source, count))[1]}
        for library in TARGETS:
            print(f"Messages for a second of CPU, so far: {rates}", flush=True)
            settings = {"kafka": f'library = "{library}"', "topic": source.topics.readings}
            with deploy(MODEL, **settings) as deployment:
                samples = worker_samples(deployment, count)
                rates[library] = rate([one for one in samples if one[2] >= MANY_UNITS])[1]
        arguments = [source.config.kafka.bootstrap_servers, source.topics.readings, MANY_UNITS]
        command = [QUIX_PYTHON, ROOT / "benchmarks/quix_program.py", *arguments, count]
        printed = subprocess.check_output([*map(str, command), source.folder / "quix"])
        rates["Quix Streams"] = float(printed.split()[-1])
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
