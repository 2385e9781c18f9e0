"""`streamprog check`: a config against the live topics, before any worker runs."""

from typing import Annotated

import typer

from streamprog.cli.options import ConfigFile
from streamprog.display import printable
from streamprog.errors import InputError


def command(
    config: ConfigFile,
    messages: Annotated[int, typer.Option(min=1, help="How many to read of each topic.")] = 500,
    show: Annotated[int, typer.Option(min=0, help="How many of those to show one by one.")] = 5,
) -> None:
    """Show what the latest messages become, what is rejected, and which rights are missing."""
    from streamprog.consumers.admin.check import Check
    from streamprog.formats.config.config import load_config

    check = Check(load_config(config), messages, show)
    for line in check:
        print(printable(line), flush=True)
    if check.problems:
        more = f" See above for {len(check.problems) - 1} more." * (len(check.problems) > 1)
        raise InputError(f"{check.problems[0]}{more}")
