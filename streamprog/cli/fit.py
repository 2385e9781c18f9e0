"""`streamprog fit`: a population model from a history of readings."""

from pathlib import Path
from typing import Annotated, Any

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.fit_options import with_fit_options
from streamprog.cli.options import Data
from streamprog.cli.table_options import with_table_options


@with_table_options
@with_fit_options
def command(
    data: Data,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: standard output."),
    ] = None,
    *,
    choices: dict[str, Any],
    table: dict[str, Any],
) -> None:
    """Fit a population model to a history of readings."""
    from streamprog.fitting.fit import fit_readings, read_for
    from streamprog.formats.atomic import refuse_overwriting
    from streamprog.formats.config.spec import make_spec
    from streamprog.formats.stored.model_file import dumps

    source = choices.pop("spec", None)
    spec = make_spec(source, **choices, **table)
    history = read_for(spec, data)
    refuse_overwriting(output, [source, *history.sources])
    for text in history.notes:
        note(text)
    with progress("fitting") as report:
        model = fit_readings(history.readings, spec, progress=report)
    if output is None:
        note(model.summary())
        print(dumps(model))
    else:
        model.save(output)
        print(model.summary())
