"""`streamprog run`: a Kafka worker."""

from typing import Annotated

import typer

from streamprog.cli.options import ConfigFile, MetricsPort


def command(
    config: ConfigFile,
    port: MetricsPort = None,
    accept_gap: Annotated[
        bool,
        typer.Option(
            "--accept-gap", help="Go on past readings that expired unread, and record it."
        ),
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also log what the Kafka client does.")
    ] = False,
) -> None:
    """Run a Kafka worker. Start more of them to spread the fleet."""
    import logging

    from streamprog.consumers.logs import json_logs
    from streamprog.consumers.stopping import on_stop_signal
    from streamprog.consumers.worker.collector import spare_the_collector
    from streamprog.consumers.worker.refit_hooks import RefitHooks
    from streamprog.consumers.worker.worker import Worker
    from streamprog.errors import InputError
    from streamprog.formats.config.config import load_config

    settings = load_config(config)
    if port is not None:
        http = settings.http.model_copy(update={"port": port})
        settings = settings.model_copy(update={"http": http})
    log = logging.getLogger(__name__)
    with json_logs(verbose=verbose):
        worker = Worker(settings, RefitHooks(settings), accept_gap=accept_gap)
        spare_the_collector()
        try:
            with on_stop_signal(worker.stop):
                worker.run()
        except InputError as error:
            log.error("%s", error)
            raise typer.Exit(2) from None
        except Exception:
            log.exception("stopped by an unexpected error. All that was committed stands")
            raise typer.Exit(1) from None
