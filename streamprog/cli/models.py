"""`streamprog models`: the versions of a running fleet's model."""

import json
from pathlib import Path
from typing import Annotated

import typer

from streamprog.cli.console import note
from streamprog.cli.options import ConfigFile
from streamprog.errors import InputError

command = typer.Typer(no_args_is_help=True, help="List, show, promote and roll back versions.")


@command.command("list")
def list_versions(config: ConfigFile) -> None:
    """List the versions, oldest first, with the gate's verdict on each."""
    from streamprog.consumers.admin.listing import version_table
    from streamprog.consumers.registry.registry import Registry
    from streamprog.formats.config.config import load_config
    from streamprog.formats.output import write_frame

    with Registry(load_config(config)) as registry:
        write_frame(version_table(registry.version_log), None)
        if registry.version_log.suspended:
            note("A rollback has suspended automatic promotion. `models promote` resumes it.")


@command.command()
def show(
    config: ConfigFile,
    version: Annotated[str | None, typer.Argument(help="The promoted one, if left out.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save it as a model file instead.")
    ] = None,
) -> None:
    """Print a version as JSON: its model, provenance, verdict, and when it was in use."""
    from streamprog.consumers.admin.listing import description
    from streamprog.consumers.registry.registry import Registry
    from streamprog.formats.atomic import refuse_overwriting
    from streamprog.formats.config.config import load_config

    refuse_overwriting(output, [config])
    with Registry(load_config(config)) as registry:
        model = registry.model(version) if version else registry.promoted()
        if output:
            model.save(output)
        else:
            print(json.dumps(description(registry.version_log, model.version), indent=2))


@command.command()
def promote(
    config: ConfigFile,
    version: Annotated[str, typer.Argument(help="A version, or a model file.", show_default=False)],
    force: Annotated[bool, typer.Option("--force", help="Even if the gate refused it.")] = False,
) -> None:
    """Put a version or a model file into use. This also resumes automatic promotion."""
    from streamprog.consumers.registry import promotion
    from streamprog.consumers.registry.registry import Registry
    from streamprog.formats.config.config import load_config
    from streamprog.formats.stored.model_file import load

    settings = load_config(config)
    is_file = version.endswith(".json") or Path(version).is_file()
    with Registry(settings) as registry:
        model, log = load(version) if is_file else registry.model(version), registry.version_log
        known = log.versions.get(model.version)
        overruled = force or any(past.version == model.version for past in log.promotions)
        if known and known.passed is False and not overruled:
            raise InputError(f"the gate refused {known.version}: {known.reason} See --force.")
        promotion.promote(settings, registry, model, "manual", len(log.promotions))
    note(f"Promoted {model.version}. The workers take it up as they run.")


@command.command()
def rollback(config: ConfigFile) -> None:
    """Go back to the version before, and suspend automatic promotion."""
    from streamprog.consumers.registry import promotion
    from streamprog.consumers.registry.registry import Registry
    from streamprog.formats.config.config import load_config

    settings = load_config(config)
    with Registry(settings) as registry:
        previous, sequence = registry.version_log.previous(), len(registry.version_log.promotions)
        if previous is None:
            raise InputError("there is no earlier version to go back to. See `models list`.")
        promotion.promote(settings, registry, registry.model(previous), "rollback", sequence)
    note(f"Rolled back to {previous}. Automatic promotion is suspended until `models promote`.")
