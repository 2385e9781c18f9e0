"""Messages as faulty producers send them."""

import json

from hypothesis import strategies as st

from streamprog.readings.frame import EVENTS

GOOD = b'{"unit": "b-17", "time": 1250.0, "values": {"y": 0.53}}'


def message(**changes):
    return json.loads(GOOD) | changes


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8)
    | st.sampled_from([*EVENTS, "unknown", "1e999", "0001-01-01T00:00:00+23:59", 10**400]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("yz"), inner),
    max_leaves=3,
)  # fmt: skip
FIELDS = ["unit", "time", "timestamp", "values", "labels", "event", "age", "clock_restarts", "kind"]
altered = st.dictionaries(st.sampled_from(FIELDS), anything, max_size=3).map(
    lambda changes: json.dumps(message(**changes)).encode()
)
spliced = st.builds(
    lambda at, noise, skip: GOOD[:at] + noise + GOOD[at + skip :],
    st.integers(0, len(GOOD)),
    st.binary(max_size=3),
    st.integers(0, 3),
)

extreme = st.sampled_from([0, 1, 2, 3, -1e100, 1e100, 1e-300, 1e308, float("nan")])
valid_but_strange = st.fixed_dictionaries(
    {
        "unit": st.sampled_from(["a", "b", " ", "\0", "1/a", "checkpoint", "\U0001f682"]),
        "time": extreme | st.sampled_from(["1970-01-01T00:00:00Z", "9999-12-31T23:59:59Z"]),
        "values": st.fixed_dictionaries({"y": extreme}),
    },
    optional={
        "event": st.sampled_from(EVENTS),
        "age": extreme | st.just("unknown"),
        "timestamp": extreme,
        "clock_restarts": st.booleans(),
        "labels": st.fixed_dictionaries({"z": st.text(max_size=3)}),
    },
).map(lambda sent: json.dumps(sent).encode())
odd_payloads = st.one_of(altered, spliced, valid_but_strange, st.none())
