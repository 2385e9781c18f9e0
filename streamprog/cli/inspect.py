"""`streamprog inspect`: how a table is read, and which of its signals show wear."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from streamprog.cli.console import note
from streamprog.cli.options import Data
from streamprog.cli.table_options import with_table_options


@with_table_options
def command(
    data: Data,
    table: dict[str, Any],
    signal: Annotated[
        list[str] | None, typer.Option(help="Only this signal. Default: every column of numbers.")
    ] = None,
    label: Annotated[
        list[str] | None, typer.Option(help="A column of text, such as depot, to keep in --output.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the readings, as understood, here.")
    ] = None,
    rejected: Annotated[Path | None, typer.Option(help="Write the rows set aside here.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything as JSON.")] = False,
) -> None:
    """Say how a table is understood, and rank its signals by how well they track wear."""
    from streamprog.evaluation.inspection import describe, inspect_table
    from streamprog.formats.atomic import refuse_overwriting
    from streamprog.formats.output import write_frame
    from streamprog.formats.tables import TableOptions, read_table
    from streamprog.validation import validated

    options = validated(TableOptions, table)
    read = read_table(data, options, signals=signal or None, labels=label or ())
    for path, frame in ((output, read.readings), (rejected, read.rejected)):
        if path:
            refuse_overwriting(path, read.sources)
            write_frame(frame, path)
    facts, ranking = inspect_table(read)
    for line in (*read.notes, *describe(facts)):
        note(line)
    if as_json:
        print(json.dumps({**facts, "signals": ranking.to_dicts(), "notes": read.notes}, indent=2))
    else:
        write_frame(ranking, None)
