"""Refits: coverage after a change in the fleet, cost against units, and the rate through a swap."""

import gc
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.common import best_of, show
from streamprog import Fleet, Model
from streamprog.consumers.refit.job import RefitJob
from streamprog.consumers.registry.registry import Registry
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.fitting.refit.lives import Lives
from streamprog.fitting.refit.refit import quick_refit
from streamprog.fitting.refit.refitting import Refitting
from streamprog.formats.config.refit_config import RefitOptions
from tests.support.broker import running_broker
from tests.support.wearing import DIFFUSION_SD, DRIFT, DRIFT_SD, coverage, wear_model, wearing_fleet
from tests.support.workers import Deployment, wait_for

SCALE = float(os.environ.get("STREAMPROG_BENCHMARK_SCALE", 1))
SIZES = (int(10_000 * SCALE), int(100_000 * SCALE))
STALE = wear_model(mu=1.05 * DRIFT).replace(threshold=1e4)
CHANGE, SETTLED = 200, 300
"""Units fitted after the first moment wear faster. Those fitted after the second are scored."""
PARTITIONS, COMMITS_EITHER_SIDE, SWAPS = 6, 3, 9
BACKLOG = 1000 * int(5000 * SCALE)

Deploy = Callable[..., Deployment]


def main() -> None:
    title = "Simulated fleets of 80 units, means of 5 (target for the refitted: 85-95 %)"
    show(title, [_learning("steady", 1.0), _learning("replacements 40 % faster", 1.4)])
    with ExitStack() as stack:
        address = os.environ.get("STREAMPROG_TEST_BROKER")
        address = address or stack.enter_context(running_broker()).address
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        deploy = partial(
            Deployment, folder, address, STALE, partitions=PARTITIONS, interval=1.0, client=""
        )
        show("A quick refit (target: a ratio of at most 12)", list(_costs(deploy)))
        title = f"One worker at full speed, medians of {SWAPS} swaps (target: at least 0.9)"
        show(title, list(_swaps(deploy)))


def _learning(name: str, faster: float) -> dict[str, object]:
    figures = []
    for seed in range(5):
        readings, truth = wearing_fleet(80, 450, faster=faster, after=CHANGE, seed=seed)
        refitting = Refitting(Fleet(wear_model()), every=8000)
        learning = refitting.apply(readings, estimates=True).estimates
        frozen = Fleet(wear_model()).apply(readings, estimates=True).estimates
        new = truth.filter(pl.col("start") > SETTLED)
        first = truth.filter(pl.col("start").is_between(CHANGE, SETTLED))
        figures.append(
            {
                "drift flagged, % of fleets": 100.0 * (refitting.drift.detections > 0),
                "promotions": sum(decision.passed for decision in refitting.decisions),
                "coverage %, while learning": 100 * coverage(learning, first),
                "coverage %, refitted": 100 * coverage(learning, new),
                "coverage %, frozen": 100 * coverage(frozen, new),
            }
        )
    return {"fleet": name, **pl.DataFrame(figures).mean().row(0, named=True)}


def wearing_readings(units: int, steps: int) -> pl.DataFrame:
    generator = np.random.default_rng(0)
    rises = generator.normal(generator.normal(DRIFT, DRIFT_SD, units), DIFFUSION_SD, (steps, units))
    return pl.DataFrame(
        {
            "unit": np.tile([f"unit-{number}" for number in range(units)], steps),
            "time": np.repeat(np.arange(steps, dtype=float), units),
            "wear": rises.cumsum(axis=0).ravel().round(3),
        }
    )


def _costs(deploy: Deploy) -> Iterator[dict[str, object]]:
    """Ten small refits and a large one in turn, so that both meet the machine's slow spells."""
    for name, prepare in (("in memory", _in_memory), ("from Kafka", partial(_job, deploy))):
        with prepare(SIZES[0]) as small, prepare(SIZES[1]) as large:
            turns = [(_mean_time(small, 10), _mean_time(large, 1)) for _ in range(4)]
        few, many = np.mean(turns[1:], axis=0)
        seconds = {f"{SIZES[0]:,} units (s)": few, f"{SIZES[1]:,} units (s)": many}
        yield {"states": name, **seconds, "ratio": many / few}


def _mean_time(work: Callable[[], object], repeats: int) -> float:
    return best_of(lambda: [work() for _ in range(repeats)], 1) / repeats


@contextmanager
def _in_memory(units: int) -> Iterator[Callable[[], object]]:
    fleet, options = Fleet(STALE), RefitOptions()
    fleet.apply(wearing_readings(units, 20))
    yield lambda: quick_refit(STALE, Lives.gather(STALE, [fleet.export()], {}, []), options)


@contextmanager
def _job(deploy: Deploy, units: int) -> Iterator[Callable[[], object]]:
    with deploy("[refit]\npromote = false") as deployment:
        deployment.publish(wearing_readings(units, 4))
        worker = deployment.start(RefitHooks)
        deployment.settle()
        worker.stop()
        with closing(RefitJob(deployment.config)) as job:
            yield partial(job.once, "quick")


def _swaps(deploy: Deploy) -> Iterator[dict[str, object]]:
    """Medians, because the machine's own speed can change by more than a swap costs."""
    with deploy() as source:
        source.publish(wearing_readings(1000, BACKLOG // 1000))
    deploy = partial(deploy, '[archive]\npath = "archive"', topic=source.topics.readings)
    for name, changes in (("new prior", {}), ("rebuilt states", {"sigma2_eps": 0.01})):
        model = STALE.replace(parameters=wear_model(**changes).parameters)
        runs = pl.DataFrame([_swap(deploy, model) for _ in range(SWAPS)])
        spread = {"least": runs["ratio"].min(), "most": runs["ratio"].max()}
        yield {"swap": name, **runs.median().row(0, named=True), **spread}


def _swap(deploy: Deploy, model: Model) -> dict[str, float]:
    """From the promotion until every partition has switched, against the commits on either side."""
    samples: list[tuple[float, int, bool]] = []
    partitions = {}

    class Timed(RefitHooks):
        def assigned(self, partition) -> None:
            super().assigned(partition)
            partitions[partition.number] = partition

        def committed(self, partition, estimates) -> None:
            super().committed(partition, estimates)
            done = sum(p.next_offset for p in partitions.values())
            switched = all(p.fleet.model.version == model.version for p in partitions.values())
            if done > (samples[-1][1] if samples else 0):
                samples.append((time.perf_counter(), done, switched))

    def has_settled() -> bool:
        worker.check()
        if samples[-1][1] == BACKLOG:
            sys.exit("The readings ran out during a swap: raise STREAMPROG_BENCHMARK_SCALE.")
        return sum(switched for *_, switched in samples) > COMMITS_EITHER_SIDE + 1

    with deploy() as deployment:
        gc.freeze()  # As `streamprog run` does.
        worker = deployment.start(Timed)
        wait_for(lambda: worker.check() or len(samples) > COMMITS_EITHER_SIDE + 1)
        with Registry(deployment.config) as registry:
            registry.add_file(model)
            began = len(samples) - 1
            registry.promote(model.version, "manual", 1)
        wait_for(has_settled)
    # The commit that follows the switch carries its cost.
    ended = [switched for *_, switched in samples].index(True) + 1
    marks = np.array(samples)[:, :2]
    seconds, messages = during = marks[ended] - marks[began]
    usual = marks[ended + COMMITS_EITHER_SIDE] - marks[began - COMMITS_EITHER_SIDE] - during
    rate = usual[1] / usual[0]
    return {"usual, messages/s": rate, "swap (s)": seconds, "ratio": messages / seconds / rate}
