"""Seeded histories with all that a real feed does, as messages in their order of arrival."""

import random
from datetime import UTC, datetime

from tests.support.unit_a import model

MODEL = model({"var_lambda": 0.25}, threshold=40.0, gate=True, running_when="speed > 5")
MODEL = MODEL.replace(service={"step": -1.0, "step_sd": 0.3, "every": 9.0, "unit_spread": 0.2})
_FIRST_DAY = datetime(2026, 1, 1, tzinfo=UTC).timestamp()
_CLOCKS = ("usage", "usage and dates", "calendar")
_EVENTS = ("replaced", "replaced", "recalibrated", "serviced", "serviced", "failed", "cleared")


def untidy_fleet(units, seed, clock):
    """The units' messages, interleaved. `clock` is "usage", "usage and dates" or "calendar"."""
    draw = random.Random(seed)
    feeds = [_delivered(_history(f"u{n}", draw, clock), draw) for n in range(units)]
    turns = [feed for feed in feeds for _ in feed]
    draw.shuffle(turns)
    return [feed.pop(0) for feed in turns]


def as_row(message):
    """The message as a row of a table, or as the values for `Fleet.update`."""
    names = {"age": "event_age"}
    flat = {names.get(key, key): value for key, value in message.items() if key != "values"}
    return flat | message.get("values", {})


def _history(unit, draw, clock):
    assert clock in _CLOCKS
    messages, usage, hours, wear = [], 0.0, 0.0, 0.0

    def send(**fields):
        date = datetime.fromtimestamp(_FIRST_DAY + 3600 * hours, UTC).isoformat()
        clocks = {"time": date if clock == "calendar" else usage}
        if clock == "usage and dates":
            clocks["timestamp"] = date
        if clock != "calendar" and fields.pop("only_a_date", False):
            clocks = {"time": date}
        fields.pop("only_a_date", None)
        messages.append({"unit": unit, **clocks, **fields})

    for count in range(draw.randint(8, 30)):
        step = draw.choice([1.0, 1.0, 2.0])
        usage, hours, wear = usage + step, hours + step, wear + draw.gauss(step, 0.1)
        if count > 2 and draw.random() < 0.15:
            event = draw.choice(_EVENTS)
            details = {"only_a_date": draw.random() < 0.3}
            if event == "replaced":
                details |= draw.choice(
                    [{}, {"age": 2.0}, {"age": "unknown"}, {"clock_restarts": True}]
                )
            send(event=event, **details)
            wear = 0.0 if event == "replaced" else wear
            usage = 0.0 if details.get("clock_restarts") and clock != "calendar" else usage
            continue
        value = round(wear + 30 * (draw.random() < 0.03), 3)
        value = draw.choice([value] * 7 + [str(value), str(value), None])
        send(values={"y": value, "speed": draw.choice([9] * 8 + ["9", 0])})
    return messages


def _delivered(messages, draw):
    """Some come late, and some twice."""
    arrivals = []
    for place, message in enumerate(messages):
        is_late = place > 0 and draw.random() < (0.25 if "event" in message else 0.05)
        arrivals.append((place + is_late * draw.uniform(1, 4), message))
        if draw.random() < 0.05:
            arrivals.append((arrivals[-1][0] + draw.uniform(0, 2), message))
    return [message for _, message in sorted(arrivals, key=lambda arrival: arrival[0])]
