"""`streamprog withdraw`: an event or readings taken back."""

from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.moments import number_or_date
from streamprog.cli.options import ConfigFile, Wait
from streamprog.errors import InputError
from streamprog.readings.frame import EVENTS

_SHOWN = 5


def command(
    config: ConfigFile,
    unit: Annotated[str, typer.Argument(show_default=False)],
    kind: Annotated[str, typer.Argument(help=f"reading, {', '.join(EVENTS)}", show_default=False)],
    at: Annotated[
        str | None,
        typer.Option(help="Its time: on the unit's clock, or a date. Default: the latest event."),
    ] = None,
    until: Annotated[str | None, typer.Option(help="Take back all from --at to this time.")] = None,
    wait: Wait = False,
) -> None:
    """Take back a mistaken event or readings. The unit is rebuilt as if they had never come."""
    from streamprog.consumers.admin.requests import wait_until_done
    from streamprog.consumers.admin.undo import send_withdrawal
    from streamprog.formats.config.config import load_config
    from streamprog.validation import nearest

    if kind not in (kinds := ("reading", *EVENTS)):
        raise InputError(f'"{kind}" is neither "reading" nor an event. {nearest(kind, kinds)}')
    if at is None and (kind == "reading" or until):
        raise InputError("say with --at which time is meant.")
    settings, span = load_config(config), None if at is None else _span(at, until or at)
    sent, rows = send_withdrawal(settings, unit, None if kind == "reading" else kind, span)
    times = [_time_of(row) for row in rows.head(_SHOWN).iter_rows(named=True)]
    more = f" and {len(rows) - _SHOWN:,} more" if len(rows) > _SHOWN else ""
    note(f'Withdrew "{kind}" of {unit} at {", ".join(times)}{more}.')
    if wait:
        with progress("Waiting for the workers") as report:
            wait_until_done(settings, sent, report)
        note("Done.")


def _span(at: str, until: str) -> tuple[str, float, float]:
    start, end = number_or_date(at, "--at"), number_or_date(until, "--until")
    if isinstance(start, datetime) and isinstance(end, datetime):
        return "timestamp", start.timestamp(), end.timestamp()
    if isinstance(start, datetime) or isinstance(end, datetime):
        raise InputError("--at and --until are both numbers, or both dates.")
    return "time", start, end


def _time_of(row: dict[str, Any]) -> str:
    if row["time"] is not None:
        return f"{row['time']:.12g}"
    return datetime.fromtimestamp(row["timestamp"], UTC).isoformat()
