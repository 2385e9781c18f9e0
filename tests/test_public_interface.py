"""What users are promised is recorded in public_interface.txt, and stays.

After adding to the interface, run `python -m tests.test_public_interface`. It only adds lines.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer
from pydantic import BaseModel

import streamprog
from streamprog.cli.main import build_app
from streamprog.consumers.replay.replay import Run
from streamprog.engine.fleet_options import FleetOptions
from streamprog.engine.planning.prospects import PLAN_COLUMNS
from streamprog.engine.planning.removals import SPARES_COLUMNS
from streamprog.engine.unit_estimates import DETAIL_COLUMNS, ESTIMATE_COLUMNS
from streamprog.evaluation.backtest import Backtest
from streamprog.formats.config.config import Config
from streamprog.formats.config.spec import Spec
from streamprog.models.registry import FAMILIES
from streamprog.models.service import ServiceDocument
from streamprog.readings.frame import EVENTS, FINDINGS
from streamprog.serving.api import build_api
from streamprog.validation import schemas_in

RECORD = Path(__file__).with_name("public_interface.txt")
DOCS = Path(__file__).parent.parent / "docs"


def python_names():
    manual = (DOCS / "python.md").read_text(encoding="utf-8")
    for name in [*streamprog.__all__, "Run"]:
        thing = Run if name == "Run" else getattr(streamprog, name)
        yield f"python {name}"
        if dataclasses.is_dataclass(thing):
            yield from (f"python {name}.{field.name}" for field in dataclasses.fields(thing))
        elif inspect.isclass(thing) and issubclass(thing, BaseModel):
            yield from (f"python {name}({key})" for key in thing.model_fields)
        elif name not in ("Unit", "Rul", "InputError", "StreamprogWarning"):
            yield from arguments(name, thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            # The rest of a class serves the package itself.
            if re.search(rf"\.{member}\b", manual):
                yield f"python {name}.{member}"
                if callable(value):
                    yield from arguments(f"{name}.{member}", getattr(thing, member))


def backtest_names():
    """The members that the API reference lists."""
    reference = (DOCS / "api.md").read_text(encoding="utf-8")
    listed = re.search(r"Backtest\(\)\n +:members: ([^.]*?)\n\n", reference)[1]
    return [f"python Backtest.{n}" for n in re.findall(r"\w+", listed) if hasattr(Backtest, n)]


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, parameter in enumerate(parameters):
        position = f" at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        if parameter.kind is not parameter.VAR_KEYWORD:
            needed = " required" if parameter.default is parameter.empty else ""
            yield f"python {name}({parameter.name}){position}{needed}"


def commands(command, path="streamprog"):
    yield path, command
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def flags():
    for path, command in commands(typer.main.get_command(build_app())):
        yield f"command {path}"
        for parameter in command.params:
            yield from (f"command {path} {f}" for f in parameter.opts + parameter.secondary_opts)


def keys(kind, schema, prefix=""):
    for name, field in schema.model_fields.items():
        yield f"{kind} {prefix}{field.alias or name}"
        for inner in schemas_in(field.annotation):
            yield from keys(kind, inner, f"{prefix}{name}.")


def interface():
    # tests/serving holds the page of metrics to what is really exported.
    metrics = re.findall(r"`(streamprog_\w+)`", (DOCS / "metrics.md").read_text(encoding="utf-8"))
    return {
        *python_names(),
        *backtest_names(),
        *flags(),
        *keys("config", Config),
        *keys("spec", Spec),
        *keys("spec", ServiceDocument, "service."),
        *(f"python Fleet({name})" for name in FleetOptions.model_fields),
        *(f"event {name}" for name in EVENTS),
        *(f"finding {name}" for name in FINDINGS),
        *(f"plan {name}" for name in PLAN_COLUMNS),
        *(f"spares {name}" for name in SPARES_COLUMNS),
        *(f"family {name}" for name in FAMILIES),
        *(f"estimate {name}" for name in ESTIMATE_COLUMNS + DETAIL_COLUMNS),
        *(f"metric {name}" for name in metrics),
        *(f"route /api/v1{route.path}" for route in build_api([], lambda: True).routes),
    }


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


def test_every_promise_is_kept():
    assert sorted(recorded() - interface()) == []


def test_every_public_name_is_recorded():
    assert sorted(interface() - recorded()) == []


def test_every_command_and_flag_is_in_the_manual():
    manual = "".join(
        (DOCS / page).read_text(encoding="utf-8") for page in ("commands.md", "tables.md")
    )
    words = {word for line in flags() for word in line.split()[1:] if not word.startswith("--no-")}
    assert sorted(w for w in words if not re.search(rf"(?i)(?<![\w-]){w}(?![\w-])", manual)) == []


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | interface())), "utf-8")
