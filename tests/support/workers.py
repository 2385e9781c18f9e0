"""Workers on a real broker, in threads or in processes, and readers of what they write."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from uuid import uuid4

from kafka import KafkaAdminClient
from prometheus_client.parser import text_string_to_metric_families

from streamprog.consumers.admin.publish import publish, table_messages
from streamprog.consumers.broker.cluster import Cluster
from streamprog.consumers.broker.failures import BrokerError
from streamprog.consumers.broker.interface import Record
from streamprog.consumers.broker.kafka_python.errors import call
from streamprog.consumers.broker.kafka_python.library import KafkaPython
from streamprog.consumers.broker.producer import Producer
from streamprog.consumers.broker.reader import Reader
from streamprog.consumers.broker.topics import ensure_readings_topic
from streamprog.consumers.history.stored import read_stored
from streamprog.consumers.worker.refit_hooks import RefitHooks
from streamprog.consumers.worker.worker import Worker
from streamprog.formats.config.config import load_config
from streamprog.formats.ready import ready_folder

DEADLINE_SECONDS = float(os.environ.get("STREAMPROG_TEST_DEADLINE", 240))
"""Generous, for a loaded machine. No test waits it out unless it fails."""

UNIT_A_MODEL = {
    "format": 1,
    "family": "adaptive-drift",
    "signals": ["y"],
    "threshold": 10.0,
    "parameters": {
        "time_scale": "linear", "theta": None, "mu": 1.0, "var_lambda": 0.0, "sigma2": 0.01,
        "sigma2_eps": 0.0,
    },
}  # fmt: skip

_CONFIG = """\
model = "model.json"
{settings}

[kafka]
bootstrap_servers = "{address}"
topic = "{topic}"
group = "{name}"
partitions = {partitions}
commit_interval_seconds = {interval}
{kafka}

[kafka.client]
{client}

[http]
port = 0
"""
QUICK_CLIENT = """\
session_timeout_ms = 4000
heartbeat_interval_ms = 200
transaction_timeout_ms = 5000
fetch_max_wait_ms = 50
request_timeout_ms = 20000
"""


def wait_for(condition, what="a condition", seconds=DEADLINE_SECONDS):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {seconds} s for {what}")
        time.sleep(0.1)
    return value


def reading(unit, time, y):
    return {"unit": unit, "time": time, "values": {"y": y}}


def key_and_payload(message):
    if isinstance(message, dict):
        return message["unit"].encode(), json.dumps(message).encode()
    return message if isinstance(message, tuple) else (b"raw", message)


class _Running:
    def get(self, path):
        """The status and the body."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(self.url + path, timeout=60) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def samples(self, name):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [s for family in families for s in family.samples if s.name == f"streamprog_{name}"]

    def metric(self, name, **labels):
        """Summed over the series that have these labels."""
        return sum(s.value for s in self.samples(name) if labels.items() <= s.labels.items())

    def wait_until_ready(self, seconds=DEADLINE_SECONDS):
        def is_ready():
            self.check()
            with suppress(ConnectionError, urllib.error.URLError):  # The next check says why.
                return self.get("/readyz")[0] == 200

        wait_for(is_ready, "a worker to be ready", seconds)
        return self


class WorkerThread(_Running):
    def __init__(self, config, hooks=RefitHooks, **options):
        self.worker = Worker(config, hooks(config), **options)
        self.url, self.error = self.worker.url, None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        try:
            self.worker.run()
        except Exception as error:
            self.error = error

    def check(self):
        if self.error:
            raise self.error

    def refusal(self):
        """The error on which it stops by itself."""
        self._thread.join(DEADLINE_SECONDS)
        error, self.error = self.error, None
        assert error is not None, "the worker did not refuse"
        return error

    def stop(self):
        self.worker.stop()
        self._thread.join(DEADLINE_SECONDS)
        assert not self._thread.is_alive(), "the worker did not stop"


class WorkerProcess(_Running):
    """`streamprog run`."""

    def __init__(self, config, *arguments, environment=None):
        self.log = config.source.with_name(f"worker-{uuid4().hex[:8]}.log")
        self._ended = False
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "streamprog", "run", config.source, *arguments],
                stderr=log,
                env=os.environ | (environment or {}),
            )

    @property
    def url(self):
        return self.wait_for_line("started")["url"]

    def lines(self):
        return [json.loads(line) for line in self.log.read_text().split("\n")[:-1]]

    def wait_for_line(self, words):
        def find():
            self.check()
            return next((line for line in self.lines() if words in line["message"]), None)

        return wait_for(find, f"{words!r} in {self.log}")

    def check(self):
        assert self._ended or self.process.poll() is None, self.log.read_text()

    def resident_megabytes(self):
        return (
            int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(self.process.pid)])) / 1024
        )

    def end(self, how=signal.SIGTERM):
        """Send the signal, and give the exit code."""
        self._ended = True
        self.process.send_signal(how)
        return self.process.wait(DEADLINE_SECONDS)

    def stop(self):
        self.end(signal.SIGKILL)


class Deployment(ExitStack):
    """A config in `folder` with topics of its own. Leaving the `with` block stops its workers.

    `model` is a Model or its document; `settings`, `kafka` and `client` are TOML. With `topic`,
    it reads another deployment's readings.
    """

    def __init__(
        self,
        folder,
        address,
        model=UNIT_A_MODEL,
        settings="",
        *,
        partitions=2,
        interval=0.1,
        kafka="",
        client=QUICK_CLIENT,
        topic=None,
    ):
        super().__init__()
        name = f"test-{uuid4().hex[:12]}"
        self.folder = folder / name
        self.folder.mkdir()
        self.write_model(model)
        self.path = self.folder / "config.toml"
        self.path.write_text(
            _CONFIG.format(
                name=name, address=address, settings=settings, partitions=partitions,
                interval=interval, kafka=kafka, client=client, topic=topic or name,
            )
        )  # fmt: skip
        self.config = load_config(self.path)
        self.cluster = self.enter_context(Cluster(self.config))
        self.topics = self.cluster.topics
        self.workers = []
        self._admin = None

    def open(self, kind, **settings):
        """A bare client of kafka-python, whichever library the workers use."""
        return KafkaPython(self.config).open(kind, **self.cluster.settings | settings)

    def ask(self, question):
        """Call `question` with a bare admin client."""
        if self._admin is None:
            self._admin = self.open(KafkaAdminClient)
            self.callback(self._admin.close)
        try:
            return call(self.cluster.timeout, "ask", lambda: question(self._admin))
        except BrokerError:
            self._admin = None
            raise

    def ask_again(self, question):
        """The same, but None if the broker fails, for a caller that waits."""
        with suppress(BrokerError):
            return self.ask(question)

    def write_model(self, model):
        document = model if isinstance(model, dict) else model.to_dict()
        (self.folder / "model.json").write_text(json.dumps(document))

    def start(self, hooks=RefitHooks, **options):
        return self._keep(WorkerThread(load_config(self.path), hooks, **options))

    def spawn(self, *arguments, **options):
        return self._keep(WorkerProcess(self.config, *arguments, **options))

    def _keep(self, worker):
        self.workers.append(worker)
        self.callback(worker.stop)
        return worker

    def publish(self, readings):
        """A readings frame."""
        return list(publish(self.config, table_messages(readings, self.config)))

    def send(self, *messages, partition=None, keyed=True):
        """Dictionaries, keyed by their unit; raw payloads; or pairs of a key and a payload."""
        ensure_readings_topic(self.cluster)
        records = [
            Record(self.topics.readings, key if keyed else None, payload, partition)
            for key, payload in map(key_and_payload, messages)
        ]
        with Producer(self.cluster) as producer:
            return producer.send(records)

    def check_workers(self):
        for worker in self.workers:
            worker.check()

    def committed_offsets(self):
        group = self.config.kafka.group

        # The coordinator of a new broker takes a moment.
        found = wait_for(lambda: self.ask_again(lambda a: a.list_group_offsets(group)), "offsets")
        return {place.partition: entry.offset for place, entry in found[group].items()}

    def settle(self, seconds=DEADLINE_SECONDS):
        """Wait until all that has been sent is committed, and visible to readers."""
        topic = self.topics.readings
        ends = self.cluster.end_offsets(topic, range(self.cluster.layout(topic).partitions))

        def caught_up():
            self.check_workers()
            offsets = self.committed_offsets()
            return all(offsets.get(number, -1) >= end for number, end in ends.items())

        wait_for(caught_up, "the workers to catch up", seconds)

    def records(self, topic):
        with Reader(self.cluster) as reader:
            reader.follow(topic)
            return list(reader.catch_up())

    def values(self, topic):
        return [json.loads(record.value) for record in self.records(topic) if record.value]

    def estimates(self):
        """The latest of each unit."""
        latest = {r.key.decode(): r.value for r in self.records(self.topics.estimates)}
        return {unit: json.loads(value) for unit, value in latest.items() if value}

    def alerts(self):
        return self.values(self.topics.alerts)

    def rejected(self):
        return self.values(self.topics.rejected)

    def stored(self):
        return read_stored(self.cluster)


def ready_settings(name):
    """A ready config's TOML without its model, [kafka] and [http], for a Deployment."""
    text = (ready_folder("consumers") / f"{name}.toml").read_text()
    return re.sub(r"^model =.*|^\[(kafka|http)\]\n(.+\n)*", "", text, flags=re.MULTILINE)
