"""Where the release's samples are, and how today's results are held to its own."""

import json
import math
from pathlib import Path

import pytest

from tests.promises.history import CLOSE, EXACT, ROUGH

RELEASE = Path(__file__).with_name("c3ef126")


def expected_in(folder):
    return json.loads((folder / "expected.json").read_text())


def assert_same_estimates(found, expected):
    """`found` has a row for each unit, by name. Quantiles are promised only to 0.5 %."""
    assert sorted(found) == sorted(expected["unit"])
    for then in expected.iter_rows(named=True):
        now = found[then["unit"]]
        assert [now[name] for name in EXACT] == [then[name] for name in EXACT]
        for names, share in ((CLOSE, 1e-6), (ROUGH, 5e-3)):
            assert _numbers(now, names) == pytest.approx(_numbers(then, names), share), now["unit"]


def _numbers(row, names):
    """A worker writes null for an infinite value, so the two cannot be told apart here."""
    return {name: math.inf if row[name] is None else row[name] for name in names}
