"""`streamprog import`: years of history into a fleet that is going live."""

from typing import Annotated, Any, Literal

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.options import ConfigFile, Data, Wait
from streamprog.cli.table_options import with_table_options
from streamprog.errors import InputError


@with_table_options
def command(
    config: ConfigFile,
    data: Data,
    table: dict[str, Any],
    partitioner: Annotated[
        Literal["murmur2", "crc32"] | None,
        typer.Option(help="The live feed's: Java's murmur2, or librdkafka's crc32."),
    ] = None,
    wait: Wait = False,
) -> None:
    """Load history into the states, the finished lives and the archive. It is safe to repeat."""
    from streamprog.consumers.admin.publish import read_history
    from streamprog.consumers.admin.requests import send_import, wait_until_done
    from streamprog.consumers.history.partition_history import require_archive
    from streamprog.formats.config.config import load_config
    from streamprog.formats.tables import TableOptions
    from streamprog.validation import validated

    settings = load_config(config)
    require_archive(settings)
    options = validated(TableOptions, table)
    options = options.model_copy(update={"where": (*options.where, *settings.where)})
    history = read_history(data, settings, options, "time")
    for text in history.notes:
        note(text)
    if history.readings.is_empty():
        raise InputError("there is nothing to import. Check the files, and the config's `where`.")
    sent = send_import(settings, history.readings, partitioner)
    units = history.readings["unit"].n_unique()
    note(f"Archived {history.readings.height:,} rows of {units:,} units for the workers to load.")
    if wait:
        with progress("Waiting for the workers") as report:
            wait_until_done(settings, sent, report)
        note("Done.")
