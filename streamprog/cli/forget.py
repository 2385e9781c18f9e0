"""`streamprog forget`: a unit deleted for good."""

from typing import Annotated

import typer

from streamprog.cli.console import note, progress
from streamprog.cli.options import ConfigFile
from streamprog.errors import InputError


def command(
    config: ConfigFile,
    unit: Annotated[str, typer.Argument(show_default=False)],
    yes: Annotated[bool, typer.Option("--yes", help="Confirm: it cannot be undone.")] = False,
) -> None:
    """Delete a unit's state, estimate, finished lives and archived history, and wait for that."""
    from streamprog.consumers.admin.requests import wait_until_done
    from streamprog.consumers.admin.undo import send_forget
    from streamprog.formats.config.config import load_config

    if not yes:
        raise InputError(
            f'this deletes the history of "{unit}" for good. Pass --yes to go ahead, or send the '
            'event "retired" to take the unit out of service and keep its history.'
        )
    settings = load_config(config)
    sent = send_forget(settings, unit)
    with progress("Waiting for the workers") as report:
        wait_until_done(settings, sent, report)
    note(f"{unit} is forgotten.")
