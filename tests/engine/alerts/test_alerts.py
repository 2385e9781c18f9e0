import json

import pytest

from streamprog import AlertRule, Fleet, InputError
from tests.support.unit_a import READINGS, feed, fleet_with, model, two_channel_model


def changes(rule, levels, **options):
    """The (time, state) of each event. The median RUL is close to 10 less the level."""
    fleet = Fleet(model(), [{"name": "r", **rule}], **options)
    return [(event.time, event.state) for event in feed(fleet, list(enumerate(levels)))]


def test_a_rule_waits_for_so_many_readings_in_a_row():
    rule = {"quantile": 0.5, "rul_below": 5, "for_readings": 3}
    assert changes(rule, [6, 6, 4, 6, 6, 6, 6]) == [(5, "firing")]


def test_hysteresis_keeps_an_alert_from_flapping():
    rule = {"quantile": 0.5, "rul_below": 5, "hysteresis": 2}
    assert changes(rule, [6, 4, 6, 4, 2, 6]) == [(0, "firing"), (4, "resolved"), (5, "firing")]


def test_a_rule_may_be_checked_once_a_stretch():
    rule = {"quantile": 0.5, "rul_below": 5, "check_every": 4}
    assert changes(rule, [0, 6, 6, 6, 6, 6]) == [(4, "firing")]


def test_a_failure_does_not_wait():
    rule = {"rul_below": 1, "for_readings": 5, "check_every": 100}
    assert changes(rule, [0, 1, 11]) == changes({"on": "failure"}, [0, 1, 11]) == [(2, "firing")]


def test_a_rule_on_the_chance_of_failure_uses_its_own_horizon_or_the_fleets():
    own = changes({"p_fail_above": 0.9, "horizon": 5}, range(8))
    assert own == changes({"p_fail_above": 0.9}, range(8), horizon=5) == [(6, "firing")]


def test_a_rule_in_days_uses_the_rate_of_usage():
    fleet = Fleet(model(), [AlertRule(name="r", quantile=0.5, days_below=15)])
    days = [2 * 86400 * time for time in range(5)]
    (event,) = fleet.update("a", range(5), {"y": range(5)}, timestamps=days)
    assert (event.time, event.value) == (3, pytest.approx(14, rel=0.03))


def test_the_second_half_of_a_reading_can_raise_an_alert():
    fleet = Fleet(two_channel_model(), [{"name": "r", "quantile": 0.5, "rul_below": 20}])
    fleet.update("a", [1, 2, 3], {"y": [1, 2, None], "z": [0.5, 1, 1.5]})
    assert [event.state for event in fleet.update("a", 3, {"y": 99.0})] == ["firing"]


def test_an_event_says_why():
    fleet = Fleet(model(), [{"name": "soon", "rul_below": 7}], labels=["depot"], name="axles")
    fleet.update("a", [0, 1], {"y": [0, 1], "depot": ["North", None]})
    (event,) = fleet.update("a", [2, 3, 4], {"y": [2, 3, 4], "depot": [None, None, "South"]})
    assert event.reason == "the 5 % quantile of the RUL is 6.574, below 7"
    assert (event.level, event.threshold, event.reading) == (3, 10, {"y": 3})
    assert (event.drift, event.fleet_drift) == pytest.approx((1, 1))
    assert (event.labels, event.fleet) == ({"depot": "North"}, "axles")
    assert json.loads(json.dumps(event.to_dict(), allow_nan=False))["model"] == model().version
    assert fleet.firing().select("unit", "id").rows() == [("a", event.id)]
    assert fleet.estimates()["depot"].to_list() == ["South"]


def test_retiring_a_unit_resolves_its_alerts():
    fleet = fleet_with(READINGS, alerts=[{"name": "soon", "rul_below": 7}])
    assert [event.reason for event in fleet.event("a", 4, "retired")] == ["the unit was retired"]
    assert fleet.firing().is_empty()


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ([{"name": "r"}], "needs one of"),
        ([{"name": "r", "rul_bellow": 3}], 'mean "rul_below"'),
        ([{"name": "r", "p_fail_above": 0.5}], "needs a horizon"),
        ([{"name": "r", "on": "failure"}] * 2, "two alert rules"),
    ],
)
def test_a_bad_rule_is_refused(rules, cause):
    with pytest.raises(InputError, match=cause):
        Fleet(model(), rules)
