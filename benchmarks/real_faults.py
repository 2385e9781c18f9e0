"""100 faults on three real brokers and worker processes, held to a replay of an untidy history."""

import itertools
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from confluent_kafka import Producer

from benchmarks.common import show
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.errors import InputError
from tests.support.broker import LIBRARIES
from tests.support.clusters import QUICK_FAILOVER, three_brokers
from tests.support.refits import Refitted
from tests.support.scenario import MODEL, SETTINGS, Scenario
from tests.support.workers import key_and_payload, wait_for

FAULTS = Counter(
    kill=10, leave=3, join=4, freeze=18, freeze_broker=10, kill_broker=3, cut_connections=32,
    storage_error=20,
)  # fmt: skip
_CLIENT = """\
session_timeout_ms = 3000
heartbeat_interval_ms = 300
transaction_timeout_ms = 5000
request_timeout_ms = 4000
"""


class RealRun:
    """Each fault strikes while a slice of the scenario is being sent.

    Three in four are aimed at a rebuild, a promotion or a refit, and count towards it if it is
    seen to be under way. The workers take the two client libraries in turn.
    """

    def __init__(self, deployment, brokers, scenario, seed):
        self._deployment, self._brokers, self._scenario = deployment, brokers, scenario
        self._draw, self._libraries = random.Random(seed), itertools.cycle(LIBRARIES)
        self._archive = deployment.folder / "archive"
        (deployment.folder / "files").mkdir()
        self._archive.symlink_to("files")
        # It retries through any fault, and never writes a message twice.
        self._feed = Producer(
            {"bootstrap.servers": brokers.address, "enable.idempotence": True, "log_level": 0}
            | {"partitioner": "murmur2_random", "topic.metadata.refresh.interval.ms": 1000}
        )
        self._pool, self._tasks = deployment.enter_context(ThreadPoolExecutor(2)), []
        self._living = []
        self.struck, self.during = Counter(), Counter()

    def play(self, faults):
        steps, began = self._scenario.steps, time.monotonic()
        self._join()
        self._join()
        aims = itertools.cycle((self._nothing, self._a_rebuild, self._a_promotion, self._a_refit))
        for index, (fault, aim) in enumerate(zip(faults, aims, strict=False)):
            size = len(steps) // (len(faults) - index)
            part, steps = steps[:size], steps[size:]
            # The others strike while the workers are still recovering.
            if self._draw.random() < 0.8:
                wait_for(lambda: _patiently(lambda: self._deployment.settle() or True), "workers")
            # A command that was cut short after it had sent would send twice.
            first = max((n for n, step in enumerate(part, 1) if callable(step)), default=0)
            self._take(part[:first])
            self._living[0].wait_until_ready()
            phase = _patiently(aim)
            self._tasks.append(self._pool.submit(self._take, part[first:], 0.1))
            time.sleep(self._draw.uniform(0.0, 0.1 if phase else 0.5))
            getattr(self, f"_{fault}")()
            while self._tasks:
                self._tasks.pop().result()
            self.struck[fault] += 1
            self.during.update([phase] if phase else [])
            seconds = time.monotonic() - began
            print(f"{seconds:4.0f} s: {index + 1}, {fault}, {phase or ''}", flush=True)
        wait_for(lambda: _patiently(self._is_idle), "the workers to be idle")

    def _is_idle(self):
        time.sleep(1)
        return self._deployment.check_workers() or self._deployment.is_idle()

    def _take(self, steps, pause=0.0):
        for step in steps:
            if callable(step):
                assert not self._feed.flush(120)
                wait_for(lambda step=step: _patiently(lambda: step() or True), f"{step}")
            else:
                for key, payload in map(key_and_payload, step):
                    self._feed.produce(self._deployment.topics.readings, payload, key)
                time.sleep(pause)
        assert not self._feed.flush(120)

    def _nothing(self):
        return None

    def _a_rebuild(self):
        self._scenario.rebuild()
        for _ in range(20):
            if self._living[0].metric("units_awaiting_rebuild"):
                return "a rebuild"
            time.sleep(0.05)
        return None

    def _a_promotion(self):
        version = self._scenario.promote()
        time.sleep(self._draw.uniform(0.0, 1.0))
        in_use = {sample.labels["version"] for sample in self._living[0].samples("model_units")}
        return "a promotion" if in_use - {version} else None

    def _a_refit(self):
        self._tasks.append(refit := self._pool.submit(_patiently, self._scenario.refit))
        time.sleep(self._draw.uniform(0.0, 1.0))
        return None if refit.done() else "a refit"

    def _join(self):
        library = {"STREAMPROG_KAFKA__LIBRARY": next(self._libraries)}
        self._living.append(self._deployment.spawn(environment=library))
        if len(self._living) > 3:
            self._kill()

    def _kill(self, how=signal.SIGKILL):
        code = self._living.pop(0).end(how)
        assert code == (0 if how == signal.SIGTERM else -how), f"a worker ended with {code}"
        if len(self._living) < 2:
            self._join()

    def _leave(self):
        self._kill(signal.SIGTERM)

    def _freeze(self):
        with _frozen(self._living[0].process):
            time.sleep(self._draw.choice([0.5, 2.5, 4.5]))

    def _freeze_broker(self):
        with _frozen(self._draw.choice(self._brokers.nodes).process):
            time.sleep(self._draw.choice([1.0, 3.0, 6.0]))

    def _kill_broker(self):
        node = self._draw.choice(self._brokers.nodes)
        node.kill()
        node.start()

    def _cut_connections(self):
        """Several times over, so that some fall between a request and its answer."""
        for _ in range(self._draw.randint(1, 5)):
            for relay in self._brokers.relays:
                relay.cut()
            time.sleep(self._draw.uniform(0.0, 0.3))

    def _storage_error(self):
        for target, seconds in (("config.toml", 1.0), ("files", 0.0)):
            link = self._archive.with_name("link")
            link.symlink_to(target)
            link.replace(self._archive)
            time.sleep(seconds)


@contextmanager
def _frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def _patiently(action):
    """A command refuses while the workers have yet to see a unit, or the archive has a gap."""
    try:
        return action()
    except (OSError, InputError) as error:
        print(f"        refused: {error}", flush=True)
        time.sleep(1)
        return None


def main(seed: int = 1) -> None:
    """STREAMPROG_FAULTS limits their number."""
    faults = list(FAULTS.elements())
    random.Random(seed).shuffle(faults)
    with (
        three_brokers(QUICK_FAILOVER) as brokers,
        tempfile.TemporaryDirectory() as folder,
        Refitted(
            Path(folder), brokers.relayed_address, MODEL, SETTINGS, partitions=3, interval=0.2,
            client=_CLIENT, kafka="replication_factor = 3",
        ) as deployment,
    ):  # fmt: skip
        wait_for(lambda: _patiently(lambda: ensure_topics(deployment.cluster)), "the topics")
        scenario = Scenario(deployment, seed, units=24)
        run = RealRun(deployment, brokers, scenario, seed)
        run.play(faults[: int(os.environ.get("STREAMPROG_FAULTS", len(faults)))])
        wrong = scenario.problems()
        lines = [line["message"] for worker in deployment.workers for line in worker.lines()]
        figures = [
            ("faults", run.struck.total(), "at least 100"),
            *((f"  {name.replace('_', ' ')}", n, "") for name, n in sorted(run.struck.items())),
            *((f"during {name}", count, "") for name, count in sorted(run.during.items())),
            *((f"refits {outcome}", n, "") for outcome, n in sorted(scenario.refits.items())),
            ("times that a worker started over", sum("Trying again" in line for line in lines), ""),
            ("rebuilds", lines.count("rebuilt"), ""),
            ("alert events", len(deployment.alerts()), "each once"),
            ("rejections", len(deployment.rejected()), "each once"),
            ("differences from the replay", len(wrong), 0),
        ]
    rows = [dict(zip(("figure", "value", "target"), row, strict=True)) for row in figures]
    show(f"Faults on three brokers, seed {seed}", rows)
    if wrong:
        sys.exit("\n".join(wrong[:20]))
