import json
import tomllib
from types import SimpleNamespace

import pytest

from streamprog.formats.messages.decoder import Decoder
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.proposal import as_toml, propose

DAY = 1_741_932_000
FEEDS = {
    "flat": ({"deviceId": "a", "ts": DAY * 1000, "Wear": 0.5, "heat": 40}, None, DAY),
    "change capture": (
        {"before": {"serial": "b", "wear": 9}, "after": {"serial": "a", "hours": 7, "wear": 0.5}},
        7,
        None,
    ),
    "json in text": ({"name": "a", "body": '{"odometer_km": 7, "wear.mm": 0.5}'}, 7, None),
    "a list of readings": ({"device": "a", "data": [{"time": 7, "wear": 0.5}]}, 7, None),
    "names and values": (
        {"timestamp": "2025-03-14T06:00:00Z", "metrics": [{"name": "wear", "value": 0.5}]},
        None,
        DAY,
    ),
    "one tag": ({"asset": "a", "tag": "wear", "value": 0.5}, None, DAY),
}


@pytest.mark.parametrize("shape", FEEDS)
def test_a_proposal_reads_its_sample(shape):
    message, time, timestamp = FEEDS[shape]
    keys = tomllib.loads("\n".join(as_toml(propose([(b"a", message)] * 2, ["wear"]))))
    record = SimpleNamespace(key=b"a", headers=[], timestamp=DAY * 1000)
    decoder = Decoder(MessageMapping(**keys), ["wear"])
    (row,) = decoder.decode([json.dumps(message).encode()], (), [record]).readings.to_dicts()
    expected = {"unit": "a", "time": time, "timestamp": timestamp, "wear": 0.5}
    assert {"timestamp": None} | row == expected, keys
