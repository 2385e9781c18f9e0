"""What counts as a warning and as a false alert, in a backtest and in the live watch alike."""

from streamprog.engine.alerts.alert_event import AlertEvent
from streamprog.engine.alerts.alert_rule import AlertRule

WARNING_RISK = 0.3
STANDARD_RULE = AlertRule(
    name="p_fail above 0.3 for 3 readings", p_fail_above=WARNING_RISK, for_readings=3
)
"""For a backtest that is given no rule."""
_HORIZONS_OF_GRACE = 3.0


def is_warning(alert: AlertEvent) -> bool:
    """A rule also fires at the failure itself, when it is too late."""
    return alert.state == "firing" and alert.status != "failed"


def is_false_alert(survived: float, horizon: float, *, found_sound: bool) -> bool:
    """Of an alert that warned of failure within `horizon`, after which the unit has `survived`."""
    return found_sound or survived > _HORIZONS_OF_GRACE * horizon
