"""`streamprog refit`: the population, refitted beside the workers."""

from typing import Annotated

import typer

from streamprog.cli.options import ConfigFile, MetricsPort
from streamprog.display import printable
from streamprog.errors import InputError


def command(
    config: ConfigFile,
    once: Annotated[bool, typer.Option("--once", help="Refit now, then stop.")] = False,
    full: Annotated[
        bool, typer.Option("--full", help="With --once: refit everything, from the archive.")
    ] = False,
    port: MetricsPort = None,
) -> None:
    """Refit the population on a schedule. Workers take up a better model as they run."""
    from contextlib import closing

    from streamprog.consumers.logs import json_logs
    from streamprog.consumers.refit.job import RefitJob
    from streamprog.formats.config.config import load_config
    from streamprog.serving.server import Server

    if full and not once:
        raise InputError('--full goes with --once. To schedule it, set "refit.full_every_seconds".')
    settings = load_config(config)
    with closing(RefitJob(settings)) as job:
        if once:
            outcome, explanation = job.once("full" if full else "quick")
            if outcome == "failed":
                raise InputError(explanation)
            print(printable(explanation))
            return
        http = settings.http.model_copy(update={} if port is None else {"refit_port": port})
        with (
            json_logs(),
            Server(http, job.metrics, role="refit", ready=lambda: job.ready) as server,
        ):
            job.run_until_signalled(server.url)
