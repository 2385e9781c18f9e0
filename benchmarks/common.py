"""What the benchmarks share: the public data, timing, and printing figures."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from streamprog.display import number

ROOT = Path(__file__).parent.parent


def data_folder() -> Path:
    folder = Path(os.environ.get("STREAMPROG_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        sys.exit("This benchmark needs the public data sets: point STREAMPROG_DATA at them.")
    return folder.resolve()


def best_of(
    function: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The shortest of several runs, in seconds: other load on the machine only ever adds time."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        function()
        seconds.append(clock() - start)
    return min(seconds)


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keep streamprog's own threads to one, as NUMBA_NUM_THREADS=1 would."""
    with patch("numba.config.NUMBA_NUM_THREADS", 1):
        yield


def show(title: str, rows: list[dict[str, object]]) -> None:
    """Print a Markdown table, ready for docs/measurements.md."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, *([_cell(row.get(key, "")) for key in header] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print(f"| {' | '.join(map(str.ljust, line, widths))} |", flush=True)


def _cell(value: object) -> str:
    return number(value) if isinstance(value, float) else str(value)
