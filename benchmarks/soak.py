"""A worker's memory through ten million readings from units that come and go."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks.common import show
from streamprog.consumers.admin.publish import Outbound, publish
from tests.support.broker import running_broker
from tests.support.workers import UNIT_A_MODEL, Deployment, reading

READINGS = int(10_000_000 * float(os.environ.get("STREAMPROG_BENCHMARK_SCALE", 1)))
PLACES, READINGS_A_LIFE, STAGES, WARM_AFTER = 2000, 50, 10, 3
RULE = '[[alerts]]\nname = "soon"\nquantile = 0.05\nrul_below = 2.0\ncheck_every = 1.0'


def main() -> None:
    with ExitStack() as stack:
        address = os.environ.get("STREAMPROG_TEST_BROKER")
        address = address or stack.enter_context(running_broker()).address
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        options = {"interval": 1.0, "kafka": "remember_retired_seconds = 2", "client": ""}
        deployment = Deployment(folder, address, UNIT_A_MODEL, RULE, partitions=6, **options)
        rows = list(_soak(stack.enter_context(deployment)))
    show(f"A soak with {PLACES:,} units in service at a time", rows)
    growth = rows[-1]["resident MB"] / rows[WARM_AFTER - 1]["resident MB"]
    figure = f"memory at the end over that at {WARM_AFTER}/{STAGES}"
    show("Growth", [{"figure": figure, "value": growth, "target": "flat: under 1.1"}])


def _soak(deployment: Deployment) -> Iterator[dict]:
    worker, steps = deployment.spawn(), READINGS // PLACES // STAGES
    for stage in range(1, STAGES + 1):
        list(publish(deployment.config, _messages(range((stage - 1) * steps, stage * steps))))
        deployment.settle()
        worker.get("/metrics")
        yield {
            "readings": f"{stage * steps * PLACES:,}",
            "units retired": f"{stage * steps * PLACES // READINGS_A_LIFE:,}",
            "resident MB": worker.resident_megabytes(),
        }


def _messages(steps: range) -> Iterator[Outbound]:
    """Each place holds one unit after another, and the places are out of step."""
    for step in steps:
        for place in range(PLACES):
            generation, turn = divmod(step + place, READINGS_A_LIFE)
            unit, age = f"{place}-{generation}", turn * 9 / READINGS_A_LIFE
            last = {"event": "retired"} if turn == READINGS_A_LIFE - 1 else {}
            yield Outbound(unit.encode(), json.dumps(reading(unit, age, age) | last).encode())
