"""A model spec: the choices behind a fit, as a TOML file or as keyword arguments."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from streamprog.engine.model_document import Start
from streamprog.errors import InputError
from streamprog.formats.documents import read_toml
from streamprog.formats.key_types import ComparisonText, OneOrMore
from streamprog.formats.ready import ready_folder
from streamprog.formats.stored.versions import check_format
from streamprog.formats.tables import TableOptions
from streamprog.models.forest.document import ForestSpec
from streamprog.models.registry import FAMILIES
from streamprog.models.service import ServiceDocument
from streamprog.readings.frame import Origin
from streamprog.signals.onset.onset import OnsetSpec
from streamprog.signals.stage.schema import StageSpec
from streamprog.validation import Schema, nearest, validated

SPEC_FORMAT = 1
AUTO = "auto"
_STAGE_KEYS = ("settings", "reference", "peers")
"""A caller may give these beside the spec's own keys."""


def _true_as_table(value: Any) -> Any:
    return {} if value is True else value


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


_Number = Annotated[float, BeforeValidator(_not_a_switch)]


class Spec(Schema):
    """What to fit. Whatever is left out, the fit works out from the data."""

    format: int = SPEC_FORMAT
    family: str = AUTO
    signals: Annotated[tuple[str, ...], OneOrMore] = ()
    threshold: Annotated[tuple[_Number, ...], OneOrMore] = ()
    threshold_sd: Annotated[tuple[Annotated[_Number, Field(ge=0)], ...], OneOrMore] = ()
    direction: Annotated[tuple[Literal["up", "down"], ...], OneOrMore] = ()
    covariate: str | None = None
    attributes: Annotated[tuple[str, ...], OneOrMore] = ()
    time_scale: Literal["auto", "linear", "exp", "power"] = "auto"
    run_to_failure: bool = False
    start: Start | None = None
    origin: Origin | None = None
    time_unit: str | None = None
    running_when: ComparisonText | None = None
    where: Annotated[tuple[ComparisonText, ...], OneOrMore] = ()
    horizon: Annotated[_Number, Field(gt=0)] | None = None
    gate: bool = True
    confirm_failure: Annotated[int, Field(ge=1, le=10)] | None = None
    widen: bool = True
    seed: int = Field(0, ge=0)
    fixed: dict[str, Any] = Field(default_factory=dict)
    options: dict[str, Any] = Field(default_factory=dict)
    stage: StageSpec | None = None
    service: dict[str, Any] = Field(default_factory=dict)
    """Keys of a `ServiceDocument`. The others are learnt."""
    onset: Annotated[OnsetSpec | Literal[False] | None, BeforeValidator(_true_as_table)] = None
    """Left out, there is none, unless `family = "auto"` finds that one helps."""
    forest: Literal["auto"] | StrictBool | ForestSpec | None = None
    """Left out, it is "auto" if the family is, and otherwise off."""
    table: TableOptions = Field(default_factory=TableOptions)

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, keys: Any) -> Any:
        if isinstance(keys, dict):
            check_format(keys.get("format", SPEC_FORMAT), SPEC_FORMAT, "the spec")
        return keys

    @field_validator("family")
    @classmethod
    def _known_family(cls, name: str) -> str:
        if name != AUTO and name not in FAMILIES:
            raise ValueError(f"there is no family {name!r}. {nearest(name, [AUTO, *FAMILIES])}")
        return name

    @field_validator("service")
    @classmethod
    def _known_service(cls, keys: dict[str, Any]) -> dict[str, Any]:
        return ServiceDocument.model_validate(keys).model_dump(exclude_unset=True)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        inputs = [*self.signals, *filter(None, [self.covariate])]
        if repeated := [name for name in inputs if inputs.count(name) > 1]:
            raise ValueError(f'"{repeated[0]}" is named twice among the signals and the covariate')
        if self.threshold_sd and not self.threshold:
            raise ValueError("threshold_sd needs a threshold. A learnt one brings its own spread")
        if self.family == AUTO and (self.fixed or self.options):
            raise ValueError("[fixed] and [options] belong to one family. Name it with `family`")
        return self

    def to_dict(self) -> dict[str, Any]:
        """The choices that shape the model, ready for JSON. How files are read is left out."""
        return self.model_dump(mode="json", exclude_defaults=True, exclude={"table"})

    def replace(self, **keys: Any) -> "Spec":
        """A copy with `keys` laid over it. Tables are merged key by key; None changes nothing."""
        table = {name: getattr(self.table, name) for name in self.table.model_fields_set}
        base = self.to_dict() | {"table": table}
        if keys.get("family") not in (None, self.family):
            base |= {"fixed": None, "options": None}
        if keys.get("onset") is True:
            keys["onset"] = {}
        return validated(Spec, _overlay(base, keys))


def load_spec(source: str | Path) -> Spec:
    """Read a spec from a TOML file, or the ready spec of that name (`laser`)."""
    path = _find(Path(source))
    return validated(Spec, read_toml(path), str(path))


def make_spec(base: Spec | Mapping[str, Any] | str | Path | None, **overrides: Any) -> Spec:
    """A spec from whatever names one, with `overrides`: its own keys, or the table reader's."""
    if isinstance(base, str | Path):
        base = load_spec(base)
    elif not isinstance(base, Spec):
        base = validated(Spec, dict(base or {}), "spec")
    reader_keys = TableOptions.model_fields.keys() - Spec.model_fields.keys()
    table = {key: overrides.pop(key) for key in sorted(reader_keys & overrides.keys())}
    stage = {key: overrides.pop(key) for key in _STAGE_KEYS if overrides.get(key) is not None}
    return base.replace(**_overlay(overrides, {"table": table, "stage": stage or None}))


def _overlay(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    merged = {key: value for key, value in base.items() if value is not None}
    for key, value in top.items():
        if isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            merged[key] = _overlay(merged[key], value)
        elif value is not None:
            merged[key] = value
    return merged


def _find(path: Path) -> Path:
    if path.is_file():
        return path
    ready = {spec.stem: spec for spec in sorted(ready_folder("models").glob("*.toml"))}
    name = path.name.removesuffix(".toml")
    # `models/laser.toml` is how a checkout names a ready spec; let it work from a wheel too.
    if name in ready and path.parent in (Path(), Path("models")):
        return ready[name]
    raise InputError(
        f"{path}: there is no such spec file, and no ready spec of that name. "
        f"{nearest(name, ready)}"
    )
