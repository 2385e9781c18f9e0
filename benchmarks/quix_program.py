"""What a user would build instead: Quix Streams, exactly once, a Kalman filter for each unit.

Usage: python quix_program.py ADDRESS TOPIC UNITS MESSAGES FOLDER

Prints the messages done for each second of CPU, from when it knows all its units until the last
message. It needs an environment of its own, since Quix Streams asks for an older confluent-kafka.
"""

import sys
import time

from quixstreams import Application
from quixstreams.models import TopicConfig

THRESHOLD, DRIFT, DRIFT_VARIANCE, DIFFUSION, NOISE = 5000.0, 1.0, 0.04, 0.01, 0.04


def estimate(message, state, seen):
    now, reading = message["time"], message["values"]["y"]
    if (known := state.get("filter")) is None:
        seen.add(message["unit"])
        level, drift, of_level, of_both, of_drift = reading, DRIFT, NOISE, 0.0, DRIFT_VARIANCE
    else:
        before, level, drift, of_level, of_both, of_drift = known
        step = now - before
        level += drift * step
        of_level += step * (2 * of_both + step * of_drift + DIFFUSION)
        of_both += step * of_drift
        gain, drift_gain = of_level / (of_level + NOISE), of_both / (of_level + NOISE)
        level, drift = level + gain * (reading - level), drift + drift_gain * (reading - level)
        of_drift -= drift_gain * of_both
        of_level, of_both = (1 - gain) * of_level, (1 - gain) * of_both
    state.set("filter", [now, level, drift, of_level, of_both, of_drift])
    rul = (THRESHOLD - level) / drift if drift > 0 else None
    return {"unit": message["unit"], "time": now, "level": level, "rul": rul}


def rate(address, topic, units, messages, folder):
    seen, marks, done = set(), [], 0

    def count(*_):
        nonlocal done
        done += 1
        if done == messages or (not marks and len(seen) == units):
            marks.append((done, time.process_time()))
        if done == messages:
            app.stop()

    app = Application(
        broker_address=address,
        consumer_group=f"{topic}-quix",
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_interval=1.0,
        state_dir=folder,
        on_message_processed=count,
        loglevel="WARNING",
    )
    layout = TopicConfig(num_partitions=6, replication_factor=1)
    estimates = app.topic(f"{topic}-quix-estimates", config=layout)
    readings = app.dataframe(app.topic(topic))
    readings.apply(lambda *given: estimate(*given, seen), stateful=True).to_topic(estimates)
    app.run()
    (first, began), (last, ended) = marks
    return (last - first) / (ended - began)


if __name__ == "__main__":
    print(rate(*sys.argv[1:3], *map(int, sys.argv[3:5]), sys.argv[5]))
