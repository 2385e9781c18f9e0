"""`streamprog guess`: a model for day one, before there is any history to fit."""

from pathlib import Path
from typing import Annotated

import typer

from streamprog.cli.console import note
from streamprog.display import number


def command(
    signal: Annotated[str, typer.Option(metavar="NAME", help="The column that shows the wear.")],
    new_level: Annotated[float, typer.Option(metavar="LEVEL", help="Its level in a new unit.")],
    threshold: Annotated[float, typer.Option(metavar="LEVEL", help="Its level at failure.")],
    life: Annotated[
        tuple[float, float],
        typer.Option(metavar="LOW HIGH", help="Nine units in ten last between these ages."),
    ],
    time_unit: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="The unit of those ages when times are dates."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: standard output."),
    ] = None,
) -> None:
    """Make a first model from a range of lives. Refits take over as data come."""
    from streamprog.fitting.guess import guess
    from streamprog.formats.stored.model_file import dumps

    model = guess(
        signal=signal, new_level=new_level, threshold=threshold, life=life, time_unit=time_unit
    )
    if output is None:
        print(dumps(model))
    else:
        model.save(output)
    low, median, high = map(number, model.new_unit_life().quantile([0.05, 0.5, 0.95]))
    note(f"model {model.version}: median life {median}, 90 % between {low} and {high}")
