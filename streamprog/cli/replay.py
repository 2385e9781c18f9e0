"""`streamprog replay`: a file through the engine, as if it were a stream."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.options import Data, Order, Speed
from streamprog.cli.table_options import with_table_options
from streamprog.errors import InputError
from streamprog.readings.frame import Origin

_File = Path | None


@with_table_options
def command(
    data: Data,
    table: dict[str, Any],
    model: Annotated[_File, typer.Option(help="A model file.")] = None,
    config: Annotated[_File, typer.Option(help="Use a worker's model, mapping and rules.")] = None,
    horizon: Annotated[float | None, typer.Option(help="For p_fail and the capped mean.")] = None,
    last: Annotated[bool, typer.Option("--last", help="Only each unit's last estimate.")] = False,
    output: Annotated[_File, typer.Option("--output", "-o", help=".csv, .jsonl, .parquet")] = None,
    alerts: Annotated[_File, typer.Option(help="Write the alert events here.")] = None,
    rejected: Annotated[_File, typer.Option(help="Write the rows set aside here.")] = None,
    order: Order = "time",
    origin: Annotated[
        Origin | None,
        typer.Option(help="Where ages count from, for units with no installed event."),
    ] = None,
    running_when: Annotated[str | None, typer.Option(help="Such as 'speed > 5'.")] = None,
    refit_every: Annotated[
        int | None, typer.Option(min=1, help="Refit the population after each so many readings.")
    ] = None,
    speed: Speed = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Serve /metrics and the fleet page until stopped.")
    ] = False,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="For --serve.")] = None,
) -> None:
    """Replay a history as a stream, and give each unit's RUL after every reading."""
    from streamprog.cli.replay_server import ReplayServer
    from streamprog.consumers.replay.replay import Replay, set_up
    from streamprog.formats.atomic import check_outputs
    from streamprog.formats.output import frame_writer

    if speed is not None and not 0 < speed < math.inf:
        raise InputError("--speed must be a positive number. Leave it out for full speed.")
    overrides = {"horizon": horizon, "origin": origin, "running_when": running_when}
    replaying = Replay(*set_up(model, config, **overrides), table, order, note)
    fleet, settings = replaying.fleet, replaying.config
    if alerts and not fleet.rules:
        raise InputError("--alerts needs rules: give a --config that has [[alerts]].")
    inputs = [*data, model, config, *table.get("covariates", ()), *table.get("events", ())]
    check_outputs([output, alerts, rejected], [*inputs, settings.resolve(settings.model or "-")])
    with ExitStack() as serving:
        server = serving.enter_context(ReplayServer(replaying, port)) if serve else None
        with ExitStack() as files, progress("Replaying") as report:
            write = files.enter_context(frame_writer(output))
            write_alerts = files.enter_context(frame_writer(alerts)) if alerts else None
            write_rejected = files.enter_context(frame_writer(rejected)) if rejected else None
            events = 0
            for step in replaying.steps(
                data, estimates=not last, refit_every=refit_every, speed=speed, keep=serve
            ):
                if step.estimates is not None:
                    write(step.estimates)
                if write_alerts:
                    write_alerts(replaying.alert_frame(step.alerts))
                if server:
                    server.update(step.alerts)
                events += len(step.alerts)
                report(f"{replaying.playback.rows:,} rows")
            if last:
                write(fleet.estimates())
            if write_rejected:
                write_rejected(replaying.rejected)
        if replaying.rejected.height and not replaying.playback.rows:
            source, place, reason, _ = replaying.rejected.row(0)
            raise InputError(f"nothing could be read. {source}, {place}: {reason}")
        for warning in replaying.warnings:
            note(f"warning: {warning}")
        counts = ", ".join(f"{count:,} {kind}" for kind, count in fleet.counts.items() if count)
        alerted = f"; {events:,} alert events" if fleet.rules else ""
        note(f"Replayed {len(fleet):,} units: {counts or 'no readings'}{alerted}.")
        if server:
            server.wait()
