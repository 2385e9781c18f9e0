"""Arguments that several commands share, and adding a table of flags to a command."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from streamprog.errors import InputError

ConfigFile = Annotated[Path, typer.Argument(help="The workers' config.", show_default=False)]
Data = Annotated[list[Path], typer.Argument(help="Tables of readings, or folders of them.")]
FailureCost = Annotated[float | None, typer.Option(help="Of a failure, with its replacement.")]
PlannedCost = Annotated[float | None, typer.Option(help="Of a planned replacement.")]
LifeLimit = Annotated[float | None, typer.Option(help="The age at which every unit is removed.")]
MetricsPort = Annotated[
    int | None, typer.Option(min=0, max=65535, help="For /metrics, /healthz and /readyz.")
]
Order = Annotated[
    Literal["time", "arrival"], typer.Option(help="By the clock, or as the rows stand.")
]
Speed = Annotated[
    float | None,
    typer.Option(help="Seconds of the timestamps, or else steps of the clock, to a second."),
]
Wait = Annotated[bool, typer.Option("--wait", help="Until the workers have done it.")]

Command = Callable[..., None]
Flags = Mapping[str, tuple[Any, str, str]]
"""By keyword: the type, the usage (such as `--signal NAME`), and the help."""


def costs_of(planned: float | None, failure: float | None) -> dict[str, float] | None:
    if planned is None and failure is None:
        return None
    if planned is None or failure is None:
        raise InputError("--planned-cost and --failure-cost go together. Give both.")
    return {"planned": planned, "failure": failure}


def with_flags(
    flags: Flags, panel: str, parameter: str, convert: Callable[[dict[str, Any]], dict[str, Any]]
) -> Callable[[Command], Command]:
    """A decorator that adds `flags` to a command. Its `parameter` gets a dict of those given."""

    def declared(name: str) -> inspect.Parameter:
        kind, usage, text = flags[name]
        flag, _, metavar = usage.partition(" ")
        option = typer.Option(flag, metavar=metavar or None, help=text, rich_help_panel=panel)
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        return inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
        )

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            values = {name: arguments.pop(name, None) for name in flags}
            given = {name: value for name, value in values.items() if value not in (None, [])}
            command(**arguments, **{parameter: convert(given)})

        own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [*(p for p in own if p.name != parameter), *map(declared, flags)]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate
