"""The entry point. A command's module imports heavy libraries only once the command runs."""

import os
import sys
import warnings
from importlib import import_module

import typer

from streamprog import __version__
from streamprog.cli.console import note, show_compiling
from streamprog.errors import InputError, StreamprogWarning

COMMANDS = (
    "demo", "init", "inspect", "features", "fit", "guess", "backtest", "replay", "plan", "check",
    "publish", "run", "refit", "models", "serve", "event", "import", "rebuild", "explain",
    "withdraw", "forget", "compile",
)  # fmt: skip
"""Each has a module whose `command` is a function, or a Typer of subcommands."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in COMMANDS:
        module = import_module(f"streamprog.cli.{name}{'_' * (name in ('import', 'compile'))}")
        if isinstance(module.command, typer.Typer):
            app.add_typer(module.command, name=name)
        else:
            app.command(name)(module.command)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"streamprog {__version__}")
        raise typer.Exit


def _root(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """Remaining-useful-life distributions for wearing equipment, from Kafka or from files."""


def main() -> None:
    warnings.simplefilter("default", StreamprogWarning)
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    show_compiling()
    try:
        build_app()(prog_name="streamprog")
    except BrokenPipeError:
        # The pipe was closed (`| head`); Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        note(f"error: {error}")
        sys.exit(2)
