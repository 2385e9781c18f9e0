"""The time from a broker's or a worker's death to fresh estimates, on three brokers."""

import json
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

from benchmarks.common import show
from tests.support.clusters import Brokers, three_brokers
from tests.support.workers import Deployment, reading, wait_for

PARTITIONS, UNITS = 6, 300
ROUNDS = int(os.environ.get("STREAMPROG_ROUNDS", 2))
_STEP_SECONDS, _QUIET_SECONDS = 0.25, 5.0


class Probe:
    """Sends a reading of every unit four times a second, and notes when estimates include them.

    It uses librdkafka with short retries, so that its own recovery adds little to the workers'.
    """

    def __init__(self, deployment: Deployment, address: str) -> None:
        self.stopping = Event()
        self.sent = self._fresh = -1
        self._seen = dict.fromkeys((f"u{number}" for number in range(UNITS)), -1)
        self._topics = deployment.topics
        self._settings = {
            "bootstrap.servers": address, "log_level": 0, "retry.backoff.max.ms": 200,
            "reconnect.backoff.max.ms": 500, "topic.metadata.refresh.interval.ms": 500,
            "socket.timeout.ms": 3000, "socket.connection.setup.timeout.ms": 1000,
        }  # fmt: skip

    def feed(self) -> None:
        producer = Producer(
            self._settings | {"enable.idempotence": True, "request.timeout.ms": 3000}
        )
        while not self.stopping.wait(_STEP_SECONDS):
            for number, unit in enumerate(self._seen):
                value = json.dumps(reading(unit, self.sent + 1, 0)).encode()
                producer.produce(self._topics.readings, value, unit, number % PARTITIONS)
            producer.poll(0)
            self.sent += 1
        producer.flush(60)

    def watch(self) -> None:
        consumer = Consumer(self._settings | {"group.id": "probe", "fetch.wait.max.ms": 100})
        topic = self._topics.estimates
        consumer.assign([TopicPartition(topic, n, OFFSET_BEGINNING) for n in range(PARTITIONS)])
        while not self.stopping.is_set():
            for message in consumer.consume(10_000, 0.1):
                if not message.error():
                    estimate = json.loads(message.value())
                    self._seen[estimate["unit"]] = estimate["time"]
        consumer.close()

    def seconds_until_fresh(self, fault: Callable[[], object]) -> float:
        """Until every unit's estimate includes a reading sent after the fault, and keeps up."""
        began = time.monotonic()
        fault()
        first, fresh_since = self.sent + 1, None
        while fresh_since is None or time.monotonic() - fresh_since < _QUIET_SECONDS:
            oldest = min(self._seen.values())
            fresh = oldest >= first and (self.sent - oldest) * _STEP_SECONDS < 3
            fresh_since = (fresh_since or time.monotonic()) if fresh else None
            if time.monotonic() - began > 300:
                sys.exit("The estimates did not become fresh in five minutes.")
            time.sleep(0.05)
        return fresh_since - began


def _restore_leaders(deployment: Deployment) -> None:
    """Wait until every replica is in sync, and give each broker its share of leaders again."""

    def balanced(admin) -> bool:
        parts = [part for topic in admin.describe_topics() for part in topic["partitions"]]
        if any(len(part["isr_nodes"]) < 3 for part in parts):
            return False
        admin.elect_leaders(0, raise_errors=False)
        return all(part["leader_id"] == part["replica_nodes"][0] for part in parts)

    wait_for(lambda: deployment.ask_again(balanced), "the brokers to share the leaders")


def _measure(brokers: Brokers, folder: Path, library: str) -> dict[str, list[float]]:
    kafka = f'replication_factor = 3\nlibrary = "{library}"'
    times: dict[str, list[float]] = {}
    with (
        Deployment(
            folder, brokers.address, partitions=PARTITIONS, interval=1, kafka=kafka, client=""
        ) as deployment,
        ThreadPoolExecutor(2) as pool,
    ):
        workers = [deployment.spawn().wait_until_ready() for _ in range(2)]
        probe = Probe(deployment, brokers.address)
        tasks = [pool.submit(probe.feed), pool.submit(probe.watch)]

        def measure(name: str, fault: Callable[[], object]) -> None:
            probe.seconds_until_fresh(lambda: _restore_leaders(deployment))
            times.setdefault(name, []).append(probe.seconds_until_fresh(fault))
            print(f"{library}, {name}: {times[name][-1]:.1f} s", file=sys.stderr)

        try:
            for _ in range(ROUNDS):
                for node in brokers.nodes:
                    measure("a broker is killed", node.kill)
                    node.start()
                frozen = brokers.nodes[0].process
                measure("a broker freezes", lambda p=frozen: p.send_signal(signal.SIGSTOP))
                frozen.send_signal(signal.SIGCONT)
                for name, how in (("is killed", signal.SIGKILL), ("stops", signal.SIGTERM)):
                    measure(f"a worker {name}", lambda how=how: workers.pop(0).end(how))
                    workers.append(deployment.spawn().wait_until_ready())
        finally:
            probe.stopping.set()
        for task in tasks:
            task.result()
    return times


def main() -> None:
    libraries = os.environ.get("STREAMPROG_LIBRARIES", "kafka-python confluent-kafka").split()
    rows: list[dict[str, object]] = []
    for library in libraries:
        with three_brokers() as brokers, tempfile.TemporaryDirectory() as folder:
            for fault, seconds in _measure(brokers, Path(folder), library).items():
                each = ", ".join(f"{one:.1f}" for one in sorted(seconds))
                rows.append({"library": library, "fault": fault, "seconds": each})
    show("From a fault to fresh estimates of every unit, with the default settings", rows)
