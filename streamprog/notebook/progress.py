"""The steps of a long fit, as one line of a notebook that is rewritten and then removed."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

Progress = Callable[[str], None]
_SECONDS_BETWEEN_LINES = 0.2


@contextmanager
def reporting(title: str, given: Progress | None) -> Iterator[Progress]:
    """The caller's function if there is one. Outside a notebook, silence."""
    ipython = sys.modules.get("IPython")
    if given or not hasattr(ipython and ipython.get_ipython(), "kernel"):
        yield given or (lambda _: None)
        return
    began = shown_at = time.monotonic()
    line = import_module("IPython.display").display(
        {"text/plain": title}, raw=True, display_id=True
    )

    def show(step: str) -> None:
        nonlocal shown_at
        if time.monotonic() - shown_at > _SECONDS_BETWEEN_LINES:
            shown_at = time.monotonic()
            line.update({"text/plain": f"{title}, {shown_at - began:.0f} s: {step}"}, raw=True)

    try:
        yield show
    finally:
        line.update({"text/plain": ""}, raw=True)
