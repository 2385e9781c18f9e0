"""`streamprog rebuild`: units replayed from the archive, in time order."""

from typing import Annotated

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.options import ConfigFile, Wait


def command(
    config: ConfigFile,
    unit: Annotated[list[str], typer.Option(help="May be repeated.", show_default=False)],
    wait: Wait = False,
) -> None:
    """Have the workers rebuild units from the archive, with late readings in their place."""
    from streamprog.consumers.admin.requests import send_rebuilds, wait_until_done
    from streamprog.formats.config.config import load_config

    settings = load_config(config)
    sent = send_rebuilds(settings, unit)
    note(f"Asked the workers to rebuild {', '.join(unit)}.")
    if wait:
        with progress("Waiting for the workers") as report:
            wait_until_done(settings, sent, report)
        note("Done.")
