"""Workers under faults, held to the results of a replay."""

import math
import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from kafka import KafkaConsumer, TopicPartition

from streamprog.consumers.admin.publish import Outbound, publish, table_messages
from tests.support.workers import wait_for

FAULTS = ("kill", "join", "leave", "freeze", "restart_broker")
_SECONDS_A_SLICE = 2.0


def differences(deployment, readings):
    """How the output topics differ from one unbroken Fleet given `readings`, if they do."""
    fleet = deployment.config.make_fleet(deployment.config.load_model())
    alerts = [alert.to_dict() for alert in fleet.apply(readings).alerts]
    found, live = [], deployment.estimates()
    for row in fleet.estimates(details=True).iter_rows(named=True):
        record = live.pop(row["unit"], {})
        record |= record.get("labels", {})
        for column, value in row.items():
            expected = None if isinstance(value, float) and not math.isfinite(value) else value
            if record.get(column) != expected:
                found.append(f"{row['unit']}: {column} is {record.get(column)}, not {expected}")
    found += [f"{unit} should have no estimate" for unit in live]
    heard = deployment.alerts()
    for unit in sorted({alert["unit"] for alert in alerts + heard}):
        expected = [{"format": 1, **alert} for alert in alerts if alert["unit"] == unit]
        if (got := [alert for alert in heard if alert["unit"] == unit]) != expected:
            found.append(f"{unit}: the alerts are {got}, not {expected}")
    return found


class FaultRun:
    """Feeds `readings` a slice at a time, and strikes at a random moment of each."""

    def __init__(self, deployment, broker, seed):
        self._deployment, self._broker = deployment, broker
        self._random = random.Random(seed)
        self._living = [deployment.spawn(), deployment.spawn()]

    def run(self, readings, faults):
        """What went wrong, if anything."""
        messages = list(table_messages(readings, self._deployment.config))
        size = math.ceil(len(messages) / len(faults))
        for index, fault in enumerate(faults):
            batch = messages[index * size : (index + 1) * size]
            # The engine drops a repeated reading, but a repeated rejection would show.
            batch.insert(self._random.randrange(len(batch)), Outbound(b"bad", b"%d?" % index))
            self._strike(fault, batch)
        self._deployment.settle()
        rejected = Counter(record["text"] for record in self._deployment.rejected())
        once = Counter(f"{index}?" for index in range(len(faults)))
        wrong = [] if rejected == once else [f"the rejected messages are {rejected}"]
        return wrong + differences(self._deployment, readings)

    def aborted_records(self):
        """On the state topic: evidence that faults fell inside transactions."""
        cluster, topic = self._deployment.cluster, self._deployment.topics.state
        ends = cluster.end_offsets(topic, range(cluster.layout(topic).partitions))
        written = 0
        with self._deployment.open(KafkaConsumer, auto_offset_reset="earliest") as consumer:
            consumer.assign([TopicPartition(topic, number) for number in ends])
            while any(consumer.position(TopicPartition(topic, n)) < end for n, end in ends.items()):
                written += sum(map(len, consumer.poll(100).values()))
        return written - len(self._deployment.records(topic))

    def _strike(self, fault, batch):
        config = self._deployment.config
        # A fault on a worker that is still starting tests little, so most wait for it.
        patient = fault == "leave" or self._random.random() < 0.8
        for worker in self._living if patient else self._living[:1]:
            worker.wait_until_ready()
        if fault == "restart_broker":
            list(publish(config, batch))
            self._restart_broker()
            return
        with ThreadPoolExecutor(1) as feeder:
            fed = feeder.submit(list, publish(config, batch, rate=len(batch) / _SECONDS_A_SLICE))
            time.sleep(self._random.uniform(0.2, 0.8) * _SECONDS_A_SLICE)
            getattr(self, f"_{fault}")()
            fed.result()

    def _join(self):
        if len(self._living) > 3:
            self._kill()
        self._living.append(self._deployment.spawn())

    def _kill(self):
        self._remove(signal.SIGKILL)

    def _leave(self):
        assert self._remove(signal.SIGTERM) == 0

    def _remove(self, how):
        code = self._living.pop(self._random.randrange(len(self._living))).end(how)
        if len(self._living) < 2:
            self._join()
        return code

    def _freeze(self):
        worker = self._random.choice(self._living).wait_until_ready()
        others = [other.wait_until_ready() for other in self._living if other is not worker]
        worker.process.send_signal(signal.SIGSTOP)
        partitions = self._deployment.config.kafka.partitions
        wait_for(
            lambda: sum(len(other.samples("lag_messages")) for other in others) == partitions,
            "the others to take over from a frozen worker",
        )
        worker.process.send_signal(signal.SIGCONT)

    def _restart_broker(self):
        self._broker.kill()
        self._broker.start()
        self._deployment.cluster.close()
