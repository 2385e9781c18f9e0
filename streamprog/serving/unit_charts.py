"""The numbers behind a unit's charts: its path and forecast, its RUL so far and now, its events."""

import math
from typing import Any

import numpy as np
import polars as pl

from streamprog.engine.fleet import Fleet
from streamprog.models.rul.rul import Rul
from streamprog.serving.unit_timeline import AS_READ, UnitTimeline, timeline_of
from streamprog.serving.view import FleetView, UnitHistory

_POINTS = 160
_RUNNING = ("healthy", "degrading")
_NO_HISTORY = "This process keeps no history. The page of streamprog serve has it."
_BAND = {"p05": "level_p05", "p50": "level_p50", "p95": "level_p95"}


def unit_charts(view: FleetView, estimate: dict[str, Any]) -> dict[str, Any]:
    """`estimate` is the unit's present one. Every series runs on its age in that life."""
    unit = estimate["unit"]
    history = view.history(unit) if view.history else UnitHistory(note=_NO_HISTORY)
    past = timeline_of(history, unit, estimate["life"])
    present = history.fleet if history.present is None else history.present
    rul = forecast = None
    if present is not None and unit in present and present[unit].status in _RUNNING:
        rul = present[unit].rul()
        forecast = _forecast(present, unit, rul)
    return {
        "unit": unit,
        "life": estimate["life"],
        "age": estimate["age"],
        "note": history.note,
        "channels": [
            _channel(name, threshold, past, forecast)
            for name, threshold in _thresholds(view, estimate).items()
        ],
        "rul": _lists(
            _up_to(estimate, past.estimates), age="age", p05="rul_p05", p50="rul_p50", p95="rul_p95"
        ),
        "distribution": rul and _distribution(rul),
        "events": past.events,
        "attributes": _attributes(view, estimate, history.readings),
    }


def _attributes(
    view: FleetView, estimate: dict[str, Any], readings: pl.DataFrame | None
) -> dict[str, Any]:
    """As last sent. A state holds only their codes."""
    sent = {} if readings is None else {column.name: column.drop_nulls() for column in readings}
    return {
        name: estimate["labels"].get(name) or (sent[name][-1] if len(sent.get(name, ())) else None)
        for name in view.model.preprocessor.attributes
    }


def _up_to(estimate: dict[str, Any], past: pl.DataFrame) -> pl.DataFrame:
    """The past, ending in the present estimate, which a replay of it need not reach or repeat."""
    columns = ("age", "rul_p05", "rul_p50", "rul_p95")
    if estimate["rul_p50"] is None:
        return past
    present = pl.DataFrame({name: [estimate[name]] for name in columns})
    return pl.concat([past.select(columns).filter(pl.col("age") < estimate["age"]), present])


def _thresholds(view: FleetView, estimate: dict[str, Any]) -> dict[str, float | None]:
    """By channel. An estimate names only the one likeliest to fail, or else the fused index."""
    names, stated = view.model.preprocessor.channels, view.model.document.threshold
    if view.history is None or estimate["channel"] is None:
        return {}
    thresholds: dict[str, float | None] = {}
    if estimate["channel"] in names and stated is not None:
        thresholds = dict(zip(names, np.broadcast_to(stated, len(names)).tolist(), strict=True))
    return thresholds | {estimate["channel"]: estimate["threshold"]}


def _channel(
    name: str, threshold: float | None, past: UnitTimeline, forecast: pl.DataFrame | None
) -> dict[str, Any]:
    column = name + AS_READ
    readings = past.readings.select("age", column).drop_nulls() if column in past.readings else None
    ahead = None if forecast is None else forecast.filter(channel=name)
    return {
        "name": name,
        "threshold": threshold,
        "readings": _lists(readings, age="age", value=column),
        "level": _lists(past.levels.filter(channel=name), age="age", value="level"),
        "forecast": _lists(ahead, age="age", **_BAND),
    }


def _forecast(fleet: Fleet, name: str, rul: Rul) -> pl.DataFrame:
    unit = fleet[name]
    # Limit the forecast, or a young unit's readings would fill only a sliver of the chart.
    reach = max(3 * unit.age, 2 * (fleet.horizon or 0.0)) or math.inf
    end = min(_span(rul)[1], reach)
    forecast = unit.forecast(np.linspace(0.0, end if 0 < end < math.inf else 1.0, _POINTS // 4))
    return forecast.with_columns(age=pl.col("horizon") + unit.age)


def _span(rul: Rul) -> tuple[float, float]:
    """The range of RUL to chart, given failure, less a long tail that would hide the peak."""
    if rul.p_ever_fails < 1e-6:
        return 0.0, math.inf
    low, median, high = rul.quantile(rul.p_ever_fails * np.array([0.001, 0.5, 0.99])).tolist()
    high = min(high, 8 * median)
    return max(low - 0.1 * (high - low), 0.0), high


def _distribution(rul: Rul) -> dict[str, list[float]] | None:
    low, high = _span(rul)
    if not low < high < math.inf:
        return None
    grid = np.linspace(low, high, _POINTS)
    return {"rul": grid.tolist(), "pdf": rul.pdf(grid).tolist(), "cdf": rul.cdf(grid).tolist()}


def _lists(frame: pl.DataFrame | None, **columns: str) -> dict[str, list[Any]]:
    if frame is None:
        return {key: [] for key in columns}
    frame = frame.unique("age", keep="last").sort("age")
    return {key: frame[column].to_list() for key, column in columns.items()}
