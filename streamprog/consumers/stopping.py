"""A clean stop for the long-running commands."""

import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from threading import Event

from streamprog.formats.config.http_options import HttpOptions
from streamprog.serving.progress import Progress

log = logging.getLogger(__name__)


@contextmanager
def on_stop_signal(stop: Callable[[], object]) -> Iterator[None]:
    """Within the block, SIGTERM and Ctrl-C call `stop` instead of ending the process."""
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGINT):
            stack.callback(signal.signal, number, signal.signal(number, lambda *_: stop()))
        yield


@contextmanager
def showing_failure(progress: Progress, options: HttpOptions, stopping: Event) -> Iterator[None]:
    """An error that ends the process stays in /metrics for a while, so that a page can name it."""
    try:
        yield
    except Exception as error:
        progress.all_failed(error)
        if options.seconds_before_exit:
            log.error("exiting in %g s: %s", options.seconds_before_exit, error)
            stopping.wait(options.seconds_before_exit)
        raise
