"""Reading a public data set as a family's fit sees it."""

from pathlib import Path

from streamprog.engine.histories import histories
from streamprog.engine.loop.preprocessor import Preprocessor
from streamprog.formats.tables import read_table
from streamprog.readings.history import History


def read_histories(path: Path, signal: str) -> list[History]:
    return histories(read_table(path, signals=[signal]).readings, Preprocessor([signal]))
