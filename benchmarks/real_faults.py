"""100 faults on three real brokers and worker processes, held to a replay of an untidy history."""

import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import show
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.errors import InputError
from tests.support.clusters import three_brokers
from tests.support.refits import Refitted
from tests.support.scenario import MODEL, SETTINGS, Scenario
from tests.support.workers import wait_for

FAULTS = Counter(
    kill=10, leave=3, join=3, freeze=30, freeze_broker=20, kill_broker=4, storage_error=30
)
_CLIENT = "session_timeout_ms = 6000\nheartbeat_interval_ms = 500\ntransaction_timeout_ms = 10000\n"


class RealRun:
    """Each fault strikes just after a slice of the scenario has been sent."""

    def __init__(self, deployment, brokers, seed):
        self._deployment, self._brokers, self._draw = deployment, brokers, random.Random(seed)
        self._archive = deployment.folder / "archive"
        (deployment.folder / "files").mkdir()
        self._archive.symlink_to("files")
        self._living = [deployment.spawn(), deployment.spawn()]
        self.struck = Counter()

    def play(self, steps, faults, deadline):
        """After the deadline no more faults strike, and the rest is sent at once."""
        for worker in self._living:
            worker.wait_until_ready()
        for index, fault in enumerate(faults):
            if time.monotonic() > deadline:
                break
            size = len(steps) // (len(faults) - index)
            self._take(steps[:size])
            steps = steps[size:]
            time.sleep(self._draw.uniform(0, 0.2))
            getattr(self, f"_{fault}")()
            self.struck[fault] += 1
            print(self.struck.total(), fault, flush=True)
        self._take(steps)
        wait_for(lambda: _patiently(self._is_idle), "the workers to be idle")

    def _is_idle(self):
        return self._deployment.check_workers() or self._deployment.is_idle()

    def _take(self, steps):
        messages = []
        for step in [*steps, None]:
            if step is not None and not callable(step):
                messages.append(step)
                continue
            if messages:
                self._deployment.send(*messages)
            messages = []
            if step:
                wait_for(lambda step=step: _patiently(lambda: step() or True), f"{step}")

    def _join(self):
        self._living.append(self._deployment.spawn())
        if len(self._living) > 3:
            self._living.pop(0).end(signal.SIGKILL)

    def _kill(self, how=signal.SIGKILL):
        # One that is still starting has nothing to lose.
        self._living.pop(0).wait_until_ready().end(how)
        if len(self._living) < 2:
            self._join()

    def _leave(self):
        self._kill(signal.SIGTERM)

    def _freeze(self):
        with _frozen(self._living[0].wait_until_ready().process):
            time.sleep(self._draw.choice([0.5, 2.0, 7.5]))

    def _freeze_broker(self):
        """To its clients and its peers, every connection to it is cut without a word."""
        with _frozen(self._draw.choice(self._brokers.nodes).process):
            time.sleep(self._draw.choice([1.0, 3.0, 10.0]))

    def _kill_broker(self):
        node = self._draw.choice(self._brokers.nodes)
        node.kill()
        node.start()

    def _storage_error(self):
        for target in ("config.toml", "files"):
            link = self._archive.with_name("link")
            link.symlink_to(target)
            link.replace(self._archive)
            time.sleep(1.0 if target != "files" else 0.0)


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
    except (BrokerError, InputError) as error:
        print(f"  will try again: {error}", flush=True)
        time.sleep(2)
        return False


def main(seed: int = 1) -> None:
    """STREAMPROG_FAULT_MINUTES limits the time in which faults strike."""
    faults = list(FAULTS.elements())
    random.Random(seed).shuffle(faults)
    with (
        three_brokers() as brokers,
        tempfile.TemporaryDirectory() as folder,
        Refitted(
            Path(folder), brokers.address, MODEL, SETTINGS, partitions=3, interval=0.2,
            client=_CLIENT, kafka="replication_factor = 3",
        ) as deployment,
    ):  # fmt: skip
        wait_for(lambda: _patiently(lambda: ensure_topics(deployment.cluster)), "the topics")
        scenario, run = Scenario(deployment, seed), RealRun(deployment, brokers, seed)
        seconds = 60 * float(os.environ.get("STREAMPROG_FAULT_MINUTES", "inf"))
        run.play(scenario.steps, faults, time.monotonic() + seconds)
        wrong = scenario.problems()
        lines = [line["message"] for worker in deployment.workers for line in worker.lines()]
        figures = [
            ("faults", run.struck.total(), "at least 100"),
            *((f"  {name.replace('_', ' ')}", n, "") for name, n in sorted(run.struck.items())),
            ("sessions begun again", sum("Trying again" in line for line in lines), ""),
            ("rebuilds", lines.count("rebuilt"), ""),
            ("alert events", len(deployment.alerts()), "each once"),
            ("differences from the replay", len(wrong), 0),
        ]
    rows = [dict(zip(("figure", "value", "target"), row, strict=True)) for row in figures]
    show(f"Faults on three brokers, seed {seed}", rows)
    if wrong:
        sys.exit("\n".join(wrong[:20]))
