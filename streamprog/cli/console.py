"""Notes and progress, which go to standard error so that results can be piped."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streamprog.display import printable

_SECONDS_BETWEEN_LOG_LINES = 5.0


def note(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


class _Compiling(logging.Handler):
    """Says what numba is compiling, which can keep a first command waiting."""

    has_begun = False

    def emit(self, record: logging.LogRecord) -> None:
        # A long-running command has a log of its own.
        if not logging.getLogger("streamprog").handlers:
            if not self.has_begun:
                note("Compiling what this needs. It is kept, so the next start is quick.")
            self.has_begun = True
            note(f"  {record.getMessage()}")


def show_compiling(*, always: bool = False) -> None:
    log = logging.getLogger("streamprog.compiled")
    if (always or sys.stderr.isatty()) and not log.handlers:
        log.setLevel(logging.INFO)
        log.addHandler(_Compiling())


@contextmanager
def progress(title: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that reports a step: a spinner on a terminal, else an occasional line."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(Text(title)) as status:
            yield lambda step: status.update(Text(printable(f"{title}: {step}")))
        return
    last_line = time.monotonic()

    def log(step: str) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LOG_LINES:
            last_line = time.monotonic()
            note(f"{title}: {step}")

    yield log
