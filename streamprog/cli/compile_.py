"""`streamprog compile`: compiles ahead of time what other commands would on first use."""

from pathlib import Path
from typing import Annotated

import typer

from streamprog.cli.console import note, show_compiling


def command(
    models: Annotated[
        list[Path] | None,
        typer.Argument(help="Model files. Without any, every family and its fit."),
    ] = None,
) -> None:
    """Compile and cache the kernels now. STREAMPROG_KERNELS names a cache that can be moved."""
    from streamprog.fitting.ahead_of_time import compile_all, compile_for
    from streamprog.formats.stored.model_file import load

    loaded = [load(path) for path in models or ()]
    show_compiling(always=True)
    for model in loaded:
        compile_for(model)
    if not models:
        compile_all()
    note("All is compiled.")
