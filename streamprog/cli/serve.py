"""`streamprog serve`: the fleet page and the JSON API, for the units of all workers."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    configs: Annotated[
        list[Path],
        typer.Argument(
            metavar="CONFIG...",
            help="A consumer config for each fleet. The first says where to listen.",
            show_default=False,
        ),
    ],
    host: Annotated[str | None, typer.Option(help="Where to listen; loopback by default.")] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The first free from 9308 by default.")
    ] = None,
    simulated: Annotated[
        bool, typer.Option("--simulated", help="Label the data so, and follow their own dates.")
    ] = False,
) -> None:
    """Serve the fleet page and the JSON API for the units of all workers."""
    from streamprog.consumers.logs import json_logs
    from streamprog.consumers.serve.service import Service
    from streamprog.consumers.stopping import on_stop_signal
    from streamprog.formats.config.config import load_config

    service = Service(list(map(load_config, configs)), host=host, port=port, simulated=simulated)
    with json_logs(), on_stop_signal(service.stop):
        service.run()
