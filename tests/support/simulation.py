"""Workers in one thread, on Kafka in memory, under faults that a seed decides.

The workers are the real ones. Only the clock and the background threads are replaced, so that the
seed also decides what runs when.
"""

import errno
import logging
import random
import sys
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from unittest.mock import MagicMock

import pytest

from streamprog.consumers.broker import failures
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.topics import ensure_topics
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.consumers.worker.session import Session
from streamprog.consumers.worker.worker import Worker
from streamprog.errors import InputError
from streamprog.formats.stored.archive_store import ParquetStore
from tests.support.memory_kafka import Connection, MemoryKafka
from tests.support.refits import Refitted
from tests.support.scenario import MODEL, SETTINGS, Scenario

FAULTS = ("kill", "freeze", "join", "leave", "broker loss", "cut connection", "storage error")
_REPEATABLE = {"refit": "a refit", "promote": "a promotion"}
"""Faults also strike these steps. Another, cut short after it had sent, would send twice."""
_IN_A_TRANSACTION = ("begin", "write", "add offsets", "committed")
_TURNS_A_FAULT = 6
_MOST_TURNS_AIMED = 40
_SMALL_LIMITS = {
    "commit_policy.MOST_RECORDS": 12,
    "commit_policy._FEWEST_RECORDS": 6,
    "rebuild._MOST_ROWS_BUFFERED": 3,
    "partition_manager._SECONDS_BEFORE_RETRY": 1.0,
    "pruner._SECONDS_BEFORE_RETRY": 1.0,
    "archiver._SECONDS_BEFORE_RETRY": 0.5,
}
"""So that a small fleet takes the paths of a large one."""


class _Killed(BaseException):
    pass


class _Clock:
    def __init__(self):
        self._now = 1000.0

    def monotonic(self):
        return self._now

    def time(self):
        return 1.8e9 + self._now

    def sleep(self, seconds):
        self._now += seconds


class _Process:
    """A worker, or with no `worker` the operator's commands and the refit job."""

    def __init__(self, simulation):
        self.connection = Connection(simulation.kafka, simulation.on_request)
        self.worker = self.session = None
        self.tasks, self.clients = [], ExitStack()

    def step(self):
        try:
            if self.session is None:
                cluster = self.clients.enter_context(self.worker._cluster)
                self.session = Session(self.worker._context, cluster, self.clients)
            self.session.step()
        except BrokerError:
            self.session = None
            self.clients.close()

    def run_a_task(self, draw):
        if self.tasks:
            work, outcome = self.tasks.pop(draw.randrange(len(self.tasks)))
            _resolve(outcome, work)

    def activities(self):
        managers = self.worker._context.hooks._managers.values() if self.worker else ()
        for manager in managers:
            if manager._rebuild:
                yield "a promotion" if manager.changing_model else "a rebuild"
            if manager._partition.mid_commit:
                yield "a commit in parts"


def _resolve(outcome, work):
    try:
        outcome.set_result(work())
    except Exception as error:
        outcome.set_exception(error)


class Simulation:
    """`with simulation(...)` gives one."""

    def __init__(self, seed):
        self.kinds = FAULTS
        self.draw, self.clock = random.Random(seed), _Clock()
        self.kafka = MemoryKafka(self.clock, self.draw)
        self.struck, self.during = Counter(), Counter()
        self.workers, self.deployment = [], None
        self._current = self._operator = _Process(self)
        self._armed, self._countdown, self._down_until, self._frozen = None, 0, 0.0, None
        self._acting = self._aim = None

    def start_worker(self):
        process, config = _Process(self), self.deployment.config
        armed, self._armed = self._armed, None
        with self._as(process):
            process.worker = Worker(config, RefitHooks(config))
        self._armed = armed
        self.workers.append(process)
        return process.worker

    def kill(self, process):
        process.connection.silent_since = self.clock.monotonic()
        self.workers.remove(process)

    def turn(self):
        """One worker takes a step, and some of its background work is done."""
        self.clock.sleep(0.05)
        if not (awake := [process for process in self.workers if process is not self._frozen]):
            self.start_worker()
            return
        with self._as(process := self.draw.choice(awake)):
            try:
                process.step()
                for _ in range(self.draw.randrange(4)):
                    process.run_a_task(self.draw)
            except _Killed:
                self.kill(process)

    def settle(self, turns=3000):
        """Until all is committed, rebuilt, archived and deleted."""
        self._armed = None
        for _ in range(turns // 25):
            for _ in range(25):
                self.turn()
            if self.clock.monotonic() > self._down_until and self.deployment.is_idle():
                return
        raise AssertionError("the workers never became idle")

    def play(self, steps, faults):
        """Strike `faults` times, spread over the steps of a Scenario."""
        for done, step in enumerate(steps, 1):
            self._take(step)
            if self.struck.total() < faults * done // len(steps):
                self._strike_soon()
            elif self.draw.random() < _TURNS_A_FAULT * faults / len(steps) / 2:
                self.turn()
        while self.struck.total() < faults:
            self._strike_soon()
        self.settle()

    def on_request(self, what):
        """Called before each request to Kafka or to storage, and after some."""
        if self._acting and self._current is self._operator and self.draw.random() < 0.2:
            self.turn()
        is_storage, fault = what == "storage", self._armed
        if not is_storage and self.clock.monotonic() < self._down_until:
            self.clock.sleep(0.1)
            raise BrokerError("the broker is down")
        if fault and self._can_strike(fault, what):
            self._countdown -= 1
            if self._countdown <= 0:
                self._strike(fault)

    def _strike_soon(self):
        """Most requests are polls, so half of the faults are aimed at a step of a transaction."""
        self._armed or self._arm()
        if self._armed != "storage error" and self.draw.random() < 0.5:
            self._aim, self._countdown = self.draw.choice(["begin", *_IN_A_TRANSACTION]), 1
        for _ in range(_MOST_TURNS_AIMED):
            if not self._armed:
                break
            self.turn()
        self._aim = None
        # Either the next fault comes during the recovery, or the dead have timed out by then.
        self.clock.sleep(self.draw.choice([0.0, 4.0]))

    def _can_strike(self, fault, what):
        if self._aim not in (None, what):
            return False
        if self._current is self._operator and (not self._acting or fault == "freeze"):
            return False
        if fault == "freeze":
            return not self._frozen and what in (*_IN_A_TRANSACTION, "poll")
        if fault == "kill":
            return not self._frozen or len(self.workers) > 2
        return (what == "storage") == (fault == "storage error")

    def _arm(self):
        fault = self.draw.choice(self.kinds)
        if fault == "leave" and len(self.workers) > 1:
            self._count(fault)
            with self._as(process := self.workers.pop(self.draw.randrange(len(self.workers)))):
                process.clients.close()
                while process.tasks:
                    process.run_a_task(self.draw)
        elif fault == "join" and len(self.workers) < 4:
            self._count(fault)
            self.start_worker()
        elif fault not in ("join", "leave"):
            self._armed, self._countdown = fault, self.draw.randint(1, 40 if self._acting else 12)

    def _count(self, fault):
        self.struck[fault] += 1
        phases = {activity for process in self.workers for activity in process.activities()}
        self.during.update({*phases, self._acting} - {None})

    def _strike(self, fault):
        self._armed = None
        self._count(fault)
        if self.draw.random() < 0.3:
            self.kafka.compact()
        if fault == "kill":
            raise _Killed
        if fault == "storage error":
            raise OSError(self.draw.choice([errno.EIO, errno.ENOSPC]), "injected")
        if fault == "freeze":
            return self._freeze(self._current)
        if fault == "broker loss":
            self._down_until = self.clock.monotonic() + self.draw.uniform(0.2, 4.0)
        raise BrokerError(fault)

    def _freeze(self, process):
        """The others go on while this one stands in the middle of its request."""
        self._frozen, process.connection.silent_since = process, self.clock.monotonic()
        self.clock.sleep(self.draw.choice([0.0, 2.8, 4.0, 4.0]))
        for _ in range(self.draw.randint(5, 30)):
            self.turn()
        self._frozen = process.connection.silent_since = None

    def _take(self, step):
        for attempt in range(2000):
            self._acting = _REPEATABLE.get(getattr(step, "__name__", None))
            if self._acting and attempt < 4 and not self._armed:
                self._arm()
            try:
                return step() if callable(step) else self.deployment.send(*step)
            except (OSError, InputError, _Killed) as error:
                failure = error
            finally:
                self._acting = None
            self.turn()
        raise failure

    @contextmanager
    def _as(self, process):
        before, self._current = self._current, process
        try:
            yield
        finally:
            self._current = before

    def _in_background(self, work):
        outcome = Future()
        if self._current is self._operator:
            _resolve(outcome, work)
        else:
            self._current.tasks.append((work, outcome))
        return outcome

    def _with_storage_faults(self, method):
        def faulty(*arguments):
            self.on_request("storage")
            result = method(*arguments)
            self.on_request("storage")  # It took effect, and yet it fails.
            return result

        return faulty

    def install(self, patch):
        replaced = {
            "time": (time, self.clock),
            "in_background": (failures.in_background, self._in_background),
            "within": (failures.within, lambda seconds, doing, work: work()),
        }
        for name, module in list(sys.modules.items()):
            if name.startswith(("streamprog.consumers.", "streamprog.formats.stored.")):
                for attribute, (real, fake) in replaced.items():
                    if getattr(module, attribute, None) is real:
                        patch.setattr(module, attribute, fake)
        library_for = "streamprog.consumers.broker.cluster.library_for"
        patch.setattr(library_for, lambda _: self._current.connection)
        patch.setattr("streamprog.consumers.worker.worker.Server", MagicMock())
        for name, limit in _SMALL_LIMITS.items():
            patch.setattr(f"streamprog.consumers.worker.{name}", limit)
        for name in ("sizes", "write", "open", "remove"):
            patch.setattr(
                ParquetStore, name, self._with_storage_faults(getattr(ParquetStore, name))
            )


@contextmanager
def simulation(folder, seed=0, model=MODEL, settings=SETTINGS, **options):
    """A Simulation whose `deployment` has its topics, and no worker yet."""
    running = Simulation(seed)
    with pytest.MonkeyPatch.context() as patch:
        running.install(patch)
        with Refitted(folder, "127.0.0.1:9", model, settings, **options) as running.deployment:
            ensure_topics(running.deployment.cluster)
            yield running


def fault_run(folder, seed, faults, kinds=FAULTS, **scenario):
    """The Simulation, and what went wrong."""
    logging.disable(logging.ERROR)
    try:
        with simulation(folder, seed, partitions=3) as running:
            played = Scenario(running.deployment, seed, **scenario)
            running.kinds = kinds
            running.start_worker()
            running.play(played.steps, faults)
            running.refits = played.refits
            return running, played.problems()
    finally:
        logging.disable(logging.NOTSET)
