"""Whatever stops the work, a shipped rule fires and names the cause; and none fires otherwise.

A worker and a refit job run on a real broker. What they export over a moment is drawn out to 70
minutes, and put to the rules by promtool.
"""

import itertools
import json
import random
import re
import subprocess
import threading
import time
from contextlib import closing, contextmanager

import pytest
from kafka import KafkaProducer
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError, in_background
from streamprog.consumers.broker.kafka_python.member import PythonMember
from streamprog.consumers.broker.producer import Producer, Transactions, own_message
from streamprog.consumers.history.stored import StateReader
from streamprog.consumers.refit.job import RefitJob
from streamprog.consumers.worker import lag, pruner
from streamprog.consumers.worker.archiver import Archiver
from streamprog.consumers.worker.pruner import Pruner
from streamprog.consumers.worker.rebuild import Rebuild
from streamprog.consumers.worker.record_processor import RecordProcessor
from streamprog.errors import InputError
from streamprog.serving import progress
from tests.support.broker import use_library
from tests.support.monitoring import DEPLOY
from tests.support.serving import program
from tests.support.workers import Deployment, reading, wait_for

pytestmark = pytest.mark.xdist_group("broker")
SETTINGS = """\
archive = { path = "archive", flush_seconds = 0.1, keep_days = 1 }
refit = { every_seconds = 1 }
"""
ALERTS = [f"Streamprog{task}Stalled" for task in ("", "Archive", "Deletion", "Rebuild", "Refit")]
# Where a fault strikes, the alert that is due, and the cause that it gives if the call hangs.
SITES = {
    "metadata": (Cluster, "layout", "", "still committing"),
    "fetch": (PythonMember, "poll", "", "still reading"),
    "engine": (RecordProcessor, "apply", "", "still reading and applying"),
    "commit": (Transactions, "commit", "", "still committing"),
    "archive": (Archiver, "_write", "Archive", "writing to the archive"),
    "deletion": (Pruner, "_expire", "Deletion", "deleting from the archive"),
    "rebuild": (Rebuild, "_replay", "Rebuild", "replaying the archive"),
    "refit": (RefitJob, "_decide", "Refit", "still making a quick refit"),
}


class Watched(Deployment):
    def begin(self):
        self.times = itertools.count()
        self.feed()
        self.worker = self.start().wait_until_ready()
        self.job, stopping = self.enter_context(closing(RefitJob(self.config))), threading.Event()
        running = in_background(lambda: self.job.run(stopping))
        self.callback(running.result, 60)
        self.callback(stopping.set)

    def feed(self):
        """Work for every task."""
        topic, now = self.topics.readings, next(self.times)
        messages = (reading("a", now, 0), {"control": "rebuild", "unit": "a"})
        if not now:
            self.send(messages[0], partition=0)
        with Producer(self.cluster) as producer:
            producer.send(own_message(topic, message, 0) for message in messages)

    def scrape(self):
        texts = (self.worker.get("/metrics")[1], generate_latest(self.job.metrics).decode())
        return {
            s.name
            + "{"
            + ",".join(f"{k}={json.dumps(v)}" for k, v in s.labels.items())
            + "}": s.value
            for text in texts
            for family in text_string_to_metric_families(text)
            for s in family.samples
            if re.search("(progress|stall)_timestamp", s.name)
        }

    def pages(self):
        """Each alert that would fire, with its cause, if all went on as it does now."""
        before, _, after = self.scrape(), time.sleep(1.3), self.scrape()
        series = [
            {"series": name, "values": "0x70" if before.get(name, value) == value else "0+60x70"}
            for name, value in after.items()
        ]
        # promtool shows the alerts only where it has been told to expect none.
        checks = [{"eval_time": "70m", "alertname": name} for name in ALERTS]
        test = {"interval": "1m", "input_series": series, "alert_rule_test": checks}
        file, rules = self.folder / "test.yml", str(DEPLOY / "prometheus/rules.yml")
        file.write_text(json.dumps({"rule_files": [rules], "tests": [test]}))
        done = subprocess.run([program("promtool"), "test", "rules", file], capture_output=True)
        said = (done.stdout + done.stderr).decode()
        found = re.findall(r'alertname="(\w+)".*\s+Annotations:\{cause="(.*)", runbook', said)
        assert bool(found) == bool(done.returncode), said
        return found

    def expect(self, task, words):
        alert = f"Streamprog{task}Stalled"

        def named():
            return any(name == alert and words in cause for name, cause in self.pages())

        wait_for(named, f"{alert} to say {words!r}")

    def expect_quiet(self):
        wait_for(lambda: self.check_workers() or not self.pages(), "every alert to end")


@pytest.fixture
def watched(broker, tmp_path, monkeypatch):
    use_library(monkeypatch, "kafka-python")
    monkeypatch.setenv("STREAMPROG_HTTP__SECONDS_BEFORE_EXIT", "240")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.5)
    monkeypatch.setattr(lag, "_SECONDS_BETWEEN_CHECKS", 0.2)
    monkeypatch.setattr(pruner, "_SECONDS_BETWEEN_EXPIRIES", 0.2)
    for module in ("archiver", "partition_manager", "pruner"):
        monkeypatch.setattr(f"streamprog.consumers.worker.{module}._SECONDS_BEFORE_RETRY", 0.2)
    with Watched(tmp_path, broker, settings=SETTINGS, partitions=1) as deployment:
        deployment.begin()
        yield deployment


@contextmanager
def fault(kind, method, error=None):
    """The method raises `error`, or with none it hangs, until the end of the block."""
    original, over = getattr(kind, method), threading.Event()

    def faulty(*arguments, **options):
        if error:
            raise error
        over.wait()
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kind, method, faulty)
        try:
            yield
        finally:
            over.set()


@pytest.mark.parametrize("which", [5, *(pytest.param(s, marks=pytest.mark.cluster) for s in SITES)])
def test_any_error_or_hang_pages_with_its_cause_until_it_ends(watched, which):
    """`which` is a site, or a number of faults to draw from all."""
    faults = list(itertools.product([which] if which in SITES else SITES, ("fails", "hangs")))
    for site, how in faults if which in SITES else random.Random(6).sample(faults, which):
        watched.expect_quiet()
        kind, method, task, activity = SITES[site]
        words = f"no {site} today" if how == "fails" else activity
        error = (OSError if task else BrokerError)(words) if how == "fails" else None
        with fault(kind, method, error):
            watched.feed()
            watched.expect(task, words)
    watched.expect_quiet()


def test_open_transactions_that_raise_no_error_page_too(watched):
    blocker = watched.open(KafkaProducer, transactional_id="x", transaction_timeout_ms=600_000)
    watched.callback(blocker.close, 5)
    blocker.init_transactions()
    blocker.begin_transaction()
    for topic in (watched.topics.readings, watched.topics.state):
        blocker.send(topic, b"aborted", b"key", partition=0).get(60)
    watched.feed()
    watched.expect("", "a producer's transaction may be open")
    with fault(PythonMember, "poll", BrokerError("start again")):
        wait_for(lambda: watched.worker.metric("restarts_total"))
    watched.expect("", "an open transaction on the state topic")
    blocker.abort_transaction()
    watched.expect_quiet()


def test_an_error_that_ends_the_worker_is_named_first(watched):
    with fault(StateReader, "step", InputError("a state is damaged")):
        with fault(PythonMember, "poll", BrokerError("start again")):
            wait_for(lambda: watched.worker.metric("restarts_total"))
        watched.expect("", "a state is damaged")
    assert watched.worker.get("/readyz")[0] == 503
    watched.worker.stop()
    assert isinstance(watched.worker.refusal(), InputError)
