"""Python's garbage collector, set for a process that makes many short-lived records."""

import gc

from streamprog.consumers.worker.commit_policy import MOST_RECORDS


def spare_the_collector() -> None:
    # Otherwise each full collection walks the libraries' objects, several times a second.
    gc.freeze()
    # A commit's records have no cycles and go with it, so they need never be searched.
    gc.set_threshold(5 * MOST_RECORDS)
