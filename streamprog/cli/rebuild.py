"""`streamprog rebuild`: units replayed from the archive, in time order."""

from pathlib import Path
from typing import Annotated

import typer

from streamprog.cli.console import note, progress


def command(
    config: Annotated[Path, typer.Argument(help="The workers' config.", show_default=False)],
    unit: Annotated[list[str], typer.Option(help="May be repeated.", show_default=False)],
    wait: Annotated[bool, typer.Option("--wait", help="Until the workers have done it.")] = False,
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
