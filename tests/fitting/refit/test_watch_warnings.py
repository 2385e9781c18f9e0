"""The live watch counts what a backtest would."""

import polars as pl
import pytest

from streamprog import Fleet
from streamprog.fitting.refit.watch_warnings import WarningWatch
from streamprog.formats.messages.records import read_record, write_record
from tests.support.unit_a import model

RULES = [{"name": "soon", "rul_below": 3.5}, {"name": "failed", "on": "failure"}]


def test_warned_missed_and_false_are_told_apart_across_restarts():
    wearing = [(t, float(t), None, None) for t in range(10)]
    lives = {
        "warned": [*wearing, (10, None, "failed", None), (11, None, "replaced", "defect")],
        "missed": [*wearing[:3], (3, None, "failed", None), (4, 3.0, None, None)],
        "caught": [*wearing[:9], (9, None, "replaced", "defect")],
        "sound": [*wearing[:9], (9, None, "replaced", "sound")],
        "stalled": [*wearing[:8], *((t, 7.0, None, None) for t in range(8, 25))],
    }
    fleet = Fleet(model(), RULES, horizon=4.0)
    watch, stored = WarningWatch(fleet.rules), {}
    for unit, rows in lives.items():
        frame = pl.DataFrame(
            rows, {"time": float, "y": float, "event": str, "finding": str}, orient="row"
        )
        for row in frame.with_columns(unit=pl.lit(unit)).iter_slices(1):
            applied = fleet.apply(row)
            watch.take_alerts(applied.alerts)
            watch.update(fleet.estimates(units=[unit], details=True), applied.lives, (), 4.0)
            stored |= watch.take_changed()
        watch, totals = WarningWatch(fleet.rules), watch.totals
        watch.totals = totals
        for name, case in stored.items():
            if case:
                watch.restore(name, case)
    watch.update(fleet.estimates(details=True), (), (), 4.0)
    assert watch.totals | {"expected_failures": 0} == {
        "failures": 2,
        "failures_warned": 1,
        "warning_lead": 3.0,
        "failures_covered": 1.0,
        "defects_found": 1,
        "false_alerts": 2,
        "usage": 10 + 3 + 8 + 8 + 24,
        "expected_failures": 0,
    }
    assert watch.totals["expected_failures"] == pytest.approx((3.5 + 1.5 + 1.5 + 17.5) / 4, abs=0.1)


@pytest.mark.parametrize(("low", "covered"), [(0.5, 1.0), (float("inf"), 0.0)])
def test_an_interval_without_an_end_is_scored_after_it_was_stored(low, covered):
    fleet = Fleet(model(), RULES, horizon=4.0)
    alerts = fleet.apply(pl.DataFrame({"unit": "a", "time": [0.0, 8.0], "y": [0.0, 8.0]})).alerts
    before, after = WarningWatch(fleet.rules), WarningWatch(fleet.rules)
    before.take_alerts(alerts)
    endless = fleet.estimates(details=True).with_columns(rul_p05=low, rul_p95=float("inf"))
    before.update(endless, (), (), 4.0)
    after.restore("a", read_record(write_record(state=before.take_changed()["a"]))["state"])
    fleet.apply(pl.DataFrame({"unit": ["a"], "time": [9.0], "event": ["failed"]}))
    after.update(fleet.estimates(details=True), (), (), 4.0)
    assert (after.totals["failures"], after.totals["failures_covered"]) == (1, covered)
