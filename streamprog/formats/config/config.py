"""A consumer config: the model, the rules and the message mapping, and where Kafka is."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from streamprog.engine.alerts.alert_rule import AlertRule, checked_rules
from streamprog.engine.fleet import Fleet
from streamprog.engine.fleet_options import Costs
from streamprog.engine.model import Model
from streamprog.errors import InputError
from streamprog.formats.config.environment import override
from streamprog.formats.config.http_options import HttpOptions
from streamprog.formats.config.kafka_options import KafkaOptions, Limits
from streamprog.formats.config.refit_config import RefitOptions
from streamprog.formats.config.sources import Source
from streamprog.formats.documents import read_toml
from streamprog.formats.key_types import ComparisonText, OneOrMore
from streamprog.formats.messages.decoder import Decoder
from streamprog.formats.messages.encodings.options import OutputOptions
from streamprog.formats.messages.mapping import MessageMapping
from streamprog.formats.messages.output import Output
from streamprog.formats.stored import model_file
from streamprog.formats.stored.archive_options import ArchiveOptions
from streamprog.formats.stored.versions import check_format
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import Origin
from streamprog.validation import Schema, validated

FORMAT = 1
_CLIENT_FILES = (
    "ssl_cafile",
    "ssl_certfile",
    "ssl_keyfile",
    "ssl_crlfile",
    "sasl_oauth_token_file",
)


class Config(Schema):
    format: Annotated[int, Field(ge=1)] = FORMAT
    model: Path | None = None
    fleet: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    horizon: Annotated[float, Field(gt=0)] | None = None
    origin: Origin | None = None
    running_when: ComparisonText | None = None
    where: Annotated[tuple[ComparisonText, ...], OneOrMore] = ()
    reorder_window: Annotated[float, Field(ge=0)] | None = None
    labels: Annotated[tuple[str, ...], OneOrMore] = ()
    life_limit: Annotated[float, Field(gt=0)] | None = None
    costs: Costs | None = None
    alerts: tuple[AlertRule, ...] = ()
    message: MessageMapping = MessageMapping()
    sources: tuple[Source, ...] = ()
    output: OutputOptions = OutputOptions()
    limits: Limits = Limits()
    kafka: KafkaOptions = KafkaOptions()
    http: HttpOptions = HttpOptions.model_validate({})
    refit: RefitOptions = RefitOptions.model_validate({})
    archive: ArchiveOptions | None = None

    _source: Path = PrivateAttr(Path("config"))

    @property
    def source(self) -> Path:
        return self._source

    @property
    def is_from_file(self) -> bool:
        return self._source.is_absolute()

    @property
    def fleet_name(self) -> str | None:
        return self.fleet or self.kafka.group or None

    @property
    def label_names(self) -> tuple[str, ...]:
        mappings = [self.message, *(source.message for source in self.sources)]
        return tuple(dict.fromkeys([*self.labels, *(n for m in mappings for n in m.labels)]))

    def texts(self, model: Model | None) -> tuple[str, ...]:
        """The columns read as text: the labels, and the model's attributes and peer group."""
        descriptors = model.preprocessor.descriptors if model else ()
        return tuple(dict.fromkeys([*self.label_names, *descriptors]))

    def resolve(self, path: str | os.PathLike[str]) -> Path:
        """A path written in the config, which counts from the config's own folder."""
        return self._source.parent / os.path.expanduser(path)  # noqa: PTH111 (never raises)

    def load_model(self) -> Model:
        if self.model is None:
            raise InputError(f'{self._source} names no model. Add: model = "model.json"')
        path = self.resolve(self.model)
        if not _exists(path):
            raise InputError(
                f"{self._source}: there is no model file at {path}. Make it with `streamprog fit`, "
                'or correct "model", which counts from the folder of the config.'
            )
        return model_file.load(path)

    def model_if_any(self) -> Model | None:
        """For the commands that can do without one."""
        return self.load_model() if self.model and _exists(self.resolve(self.model)) else None

    def client_settings(self) -> dict[str, Any]:
        """`[kafka.client]`, with its files found."""
        return {
            key: str(self.resolve(str(value))) if key in _CLIENT_FILES else value
            for key, value in self.kafka.client.items()
        }

    def make_fleet(self, model: Model) -> Fleet:
        try:
            return Fleet(
                model,
                self.alerts,
                horizon=self.horizon,
                origin=self.origin,
                running_when=self.running_when,
                reorder_window=self.reorder_window,
                labels=self.label_names,
                name=self.fleet_name,
                life_limit=self.life_limit,
                costs=self.costs,
            )
        except InputError as error:
            raise InputError(f"{self._source}: {error}") from None

    def columns(self, model: Model) -> tuple[str, ...]:
        """The numbers that a reading brings: the model's inputs, and what `running_when` reads."""
        return model.preprocessor_with(running_when=self.running_when).columns

    def decoder(self, model: Model | None, *, keep_other_signals: bool = False) -> Decoder:
        columns = self.columns(model) if model else ()
        return Decoder(
            self.message,
            columns,
            labels=self.texts(model),
            descriptors=model.preprocessor.descriptors if model else (),
            flags=[name for name in columns if model and name not in model.signals],
            where=[Comparison.parse(text) for text in self.where],
            most_bytes=self.limits.message_bytes,
            most_readings=self.limits.readings_per_message,
            folder=self.resolve(""),
            keep_other_signals=keep_other_signals,
        )

    def for_source(self, source: Source) -> "Config":
        """This config as it would be if that topic held the readings."""
        message = source.message.or_registry_of(self.message)
        return self.model_copy(
            update={"message": message, "where": source.where, "labels": self.label_names}
        )

    def source_of(self, path: Any) -> Source | None:
        """A file of a source's messages is named for its topic, as in work-orders.jsonl."""
        name = Path(path).name if isinstance(path, str | os.PathLike) else ""
        return next(
            (s for s in self.sources if name.startswith((f"{s.topic}.jsonl", f"{s.topic}.ndjson"))),
            None,
        )

    def make_output(self) -> Output:
        return Output(self.output.or_registry_of(self.message), self.resolve(""))

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        topics = [*self.kafka.topics, *(source.topic for source in self.sources)]
        for source in self.sources:
            if topics.count(source.topic) > 1:
                raise ValueError(
                    f'the source "{source.topic}" is in use already. Name another topic'
                )
        return self

    @field_validator("alerts")
    @classmethod
    def _check_rules(cls, rules: tuple[AlertRule, ...]) -> tuple[AlertRule, ...]:
        return checked_rules(rules)


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 (never raises)


def load_config(
    path: str | os.PathLike[str], environment: Mapping[str, str] = os.environ
) -> Config:
    document = read_toml(path)
    check_format(document.get("format", FORMAT), FORMAT, str(path))
    used = override(document, environment, Config.model_fields)
    config = validated(Config, document, f"{path} with {', '.join(used)}" if used else str(path))
    config._source = Path(path).absolute()
    if config.archive and "://" not in config.archive.path:
        archive = config.archive.model_copy(
            update={"path": str(config.resolve(config.archive.path))}
        )
        return config.model_copy(update={"archive": archive})
    return config
