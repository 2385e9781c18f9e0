"""`streamprog demo`: a simulated train fleet, live, with no broker and no files."""

from pathlib import Path
from typing import Annotated

import typer

from streamprog.cli.console import note, progress

_HISTORY_DAYS, _LIVE_DAYS = 100, 40


def command(
    seconds: Annotated[
        float, typer.Option(min=0, max=86400, help="How long the live part takes.")
    ] = 20.0,
    trains: Annotated[int, typer.Option(min=2, max=1000, help="Each has eight bearings.")] = 10,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another fleet.")] = 0,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="For the page.")] = None,
    stay: Annotated[bool, typer.Option("--stay", help="Keep serving at the end.")] = False,
    export: Annotated[
        Path | None,
        typer.Option(help="Only write history.csv, live.csv and model.json to this folder."),
    ] = None,
) -> None:
    """Simulate a train fleet, fit on its history, stream the rest, and compare with the truth."""
    from streamprog.cli import demo_show
    from streamprog.evaluation.train_fleet import simulate_train_fleet
    from streamprog.fitting.fit import fit_readings
    from streamprog.formats.config.spec import load_spec

    if export:
        demo_show.check_free(export)
    simulated = simulate_train_fleet(trains, _HISTORY_DAYS + _LIVE_DAYS, seed)
    history, live = simulated.split(_HISTORY_DAYS)
    note(f"A SIMULATED fleet of {trains} trains, with {_HISTORY_DAYS} days of history.")
    note(
        f"Fitting to its {len(history):,} readings. A first run also compiles, for a minute or so."
    )
    with progress("Fitting") as report:
        model = fit_readings(history, load_spec("train-bearing"), progress=report)
    if export:
        demo_show.export(export, history, live, model)
    else:
        demo_show.stream(simulated, history, live, model, seconds, port, stay)
