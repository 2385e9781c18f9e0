"""`streamprog explain`: why a unit had the estimate and the alerts that it had."""

from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from streamprog.cli.moments import number_or_date
from streamprog.cli.options import ConfigFile
from streamprog.display import LAST_SECOND

_ESTIMATE = (
    ("unit", "life", "time", "timestamp", "age", "status", "model"),
    ("channel", "level", "threshold", "drift", "fleet_drift", "held"),
    ("rul_p05", "rul_p50", "rul_p95", "p_fail", "due_p05", "due_p50"),
)
_ALERT = ("time", "timestamp", "state", "rule", "id", "model", "reason")


def command(
    config: ConfigFile,
    unit: Annotated[str, typer.Argument(show_default=False)],
    at: Annotated[
        str | None, typer.Option(help="On the unit's clock, or a date. Default: the present.")
    ] = None,
    rows: Annotated[int, typer.Option(min=1, help="How many readings and alerts to show.")] = 10,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show the readings, posterior and rules behind an estimate or an alert."""
    from streamprog.consumers.admin.explain import explain
    from streamprog.formats.config.config import load_config
    from streamprog.formats.messages.records import write_record

    given = None if at is None else number_or_date(at, "--at")
    moment = None
    if given is not None:
        moment = (
            ("timestamp", given.timestamp()) if isinstance(given, datetime) else ("time", given)
        )
    facts = explain(load_config(config), unit, moment, rows)
    if as_json:
        print(write_record(**facts).decode())
    else:
        _print(facts)


def _print(facts: dict[str, Any]) -> None:
    import polars as pl

    from streamprog.formats.terminal import print_table

    estimate = facts["estimate"]
    sections = {
        "Estimate": [[{name: estimate[name] for name in names}] for names in _ESTIMATE],
        "Latest readings": [facts["readings"]],
        "All readings": [[facts["counts"]]],
        "Events": [facts["events"]],
        "Posterior": [[facts["posterior"] or {}]],
        "Population": [[facts["population"]]],
        "Rules": [facts["rules"]],
        "Alerts sent": [[{name: alert[name] for name in _ALERT} for alert in facts["alerts"]]],
    }
    dated = {"timestamp", "due_p05", "due_p50", *(["time"] if estimate["calendar"] else [])}
    for title, tables in sections.items():
        for place, rows in enumerate(rows for rows in tables if any(rows)):
            cells = [{k: _cell(v, k in dated) for k, v in row.items()} for row in rows]
            table = pl.DataFrame(cells, infer_schema_length=None)
            print(f"\n{title}" if place == 0 else "", flush=True)
            print_table(table.select(column for column in table if column.count()))


def _cell(value: Any, dated: bool = False) -> Any:
    if dated and value is not None and 0 <= value <= LAST_SECOND:
        return f"{datetime.fromtimestamp(value, UTC):%Y-%m-%d %H:%M:%S}Z"
    if isinstance(value, dict):
        return ", ".join(f"{key} = {inner}" for key, inner in value.items())
    if isinstance(value, list):
        return (
            f"[{', '.join(f'{v:.5g}' if isinstance(v, float) else str(_cell(v)) for v in value)}]"
        )
    return value
