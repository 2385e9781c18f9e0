"""`streamprog event`: an event sent by hand."""

from datetime import UTC, datetime
from typing import Annotated, Any

import typer

from streamprog.cli.console import note
from streamprog.cli.moments import number_or_date
from streamprog.cli.options import ConfigFile
from streamprog.errors import InputError
from streamprog.readings.frame import EVENTS, FINDINGS, OPENING_EVENTS


def command(
    config: ConfigFile,
    unit: Annotated[str, typer.Argument(show_default=False)],
    kind: Annotated[str, typer.Argument(help=", ".join(EVENTS), show_default=False)],
    at: Annotated[
        str | None,
        typer.Option("--at", "--time", help="When: on the unit's clock, or a date. Default: now."),
    ] = None,
    age: Annotated[
        str | None, typer.Option(help='Of a part that is not new: a number, or "unknown".')
    ] = None,
    clock_restarts: Annotated[
        bool, typer.Option("--clock-restarts", help="The new part's clock starts from 0.")
    ] = False,
    new: Annotated[bool, typer.Option("--new", help="The unit has sent no reading yet.")] = False,
    finding: Annotated[
        str | None, typer.Option(help='In the part that was taken out: "defect" or "sound".')
    ] = None,
) -> None:
    """Tell the workers that a unit was replaced, serviced, has failed, and so on."""
    from streamprog.consumers.admin.requests import send_event
    from streamprog.formats.config.config import load_config
    from streamprog.validation import nearest

    if kind not in EVENTS:
        raise InputError(f'"{kind}" is no event. {nearest(kind, EVENTS)}')
    if (age is not None or clock_restarts) and kind not in OPENING_EVENTS:
        raise InputError('--age and --clock-restarts go with "installed" and "replaced" only.')
    if finding is not None and (finding not in FINDINGS or kind != "replaced"):
        raise InputError('--finding goes with "replaced", and is "defect" or "sound".')
    moment = datetime.now(UTC) if at is None else number_or_date(at, "--at")
    time = moment.isoformat() if isinstance(moment, datetime) else moment
    message: dict[str, Any] = {"unit": unit, "time": time, "event": kind}
    message |= {} if age is None else {"age": age}
    message |= {"clock_restarts": True} if clock_restarts else {}
    message |= {"finding": finding} if finding else {}
    send_event(load_config(config), message, new=new or kind == "installed")
    note(f'Sent "{kind}" for {unit} at {time}.')
