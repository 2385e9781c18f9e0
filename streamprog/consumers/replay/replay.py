"""A history through the engine, with production's mapping and rules and no broker."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import polars as pl

from streamprog.consumers.replay.playback import Playback
from streamprog.engine.alerts.alert_event import AlertEvent, alert_frame
from streamprog.engine.alerts.alert_rule import AlertRule
from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.engine.unit_estimates import with_dates, without_details
from streamprog.errors import InputError, StreamprogWarning
from streamprog.formats.config.config import Config, load_config
from streamprog.formats.inputs import Order, read_input
from streamprog.formats.stored import model_file
from streamprog.formats.tables import TableOptions
from streamprog.formats.tables.cells.table import REJECTED_SCHEMA
from streamprog.notebook.text import card
from streamprog.readings.values import name_of
from streamprog.validation import nearest, validated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Path = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Run:
    """What a replay gave.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> data = {"unit": ["a"] * 3, "time": [0, 20, 40], "wear": [0.0, 2.0, 4.0]}
    >>> run = streamprog.replay(data, model)
    >>> run
    Run(1 units, 3 estimates, 0 alerts, 0 rejected)
    """

    estimates: pl.DataFrame
    """After each reading and event that changed a unit; with `last`, one row a unit."""
    alerts: pl.DataFrame
    rejected: pl.DataFrame
    """What could not be read: its source, place, reason and text."""
    fleet: Fleet
    """As the history left it."""

    def plot(self, unit: Any, *, ax: Any = None) -> "Figure":
        """A unit's level and RUL through time, with its alerts.

        `ax` is a pair of axes for both, or one for the RUL alone.

        >>> run.plot("a").savefig("a.png")
        """
        from streamprog.notebook.plots import unit_history

        name = name_of(unit)
        own, alerts = (f.filter(pl.col("unit") == name) for f in (self.estimates, self.alerts))
        if own.is_empty():
            hint = nearest(name, self.estimates["unit"].unique().sort())
            raise InputError(f"the run has no estimate for a unit {name!r}. {hint}")
        return unit_history(name, own, alerts, ax)

    def _counts(self) -> list[tuple[str, str]]:
        parts: dict[str, Any] = {
            "units": self.fleet,
            "estimates": self.estimates,
            "alerts": self.alerts,
            "rejected": self.rejected,
        }
        return [(name, f"{len(part):,}") for name, part in parts.items()]

    def __repr__(self) -> str:
        return f"Run({', '.join(f'{count} {name}' for name, count in self._counts())})"

    def _repr_html_(self) -> str:
        latest = self.alerts.select("unit", "time", "rule", "state", "reason").tail(5)
        return card("Replay", [("model", repr(self.fleet.model)), *self._counts()], latest)


class Step(NamedTuple):
    """What one stretch of the history gave."""

    estimates: pl.DataFrame | None
    alerts: list[AlertEvent]


def replay(
    data: Any,
    model: Model | _Path | None = None,
    *,
    config: _Path | None = None,
    alerts: Sequence[AlertRule | Mapping[str, Any]] | None = None,
    horizon: float | None = None,
    order: Literal["time", "arrival"] = "time",
    last: bool = False,
    origin: str | None = None,
    running_when: str | None = None,
    refit_every: int | None = None,
    life_limit: float | None = None,
    costs: Mapping[str, float] | None = None,
    **table: Any,
) -> Run:
    """Replay `data`: what `fit` takes, or messages as a list or in a JSON Lines file.

    `model`, `alerts`, `horizon`, `origin`, `running_when`, `life_limit` and `costs` override the
    config's. `table` takes the reader's options. With `order="arrival"` rows apply as they stand,
    as on Kafka.

    >>> import streamprog
    >>> model = streamprog.guess(signal="wear", new_level=0, threshold=10, life=(60, 150))
    >>> data = {"unit": ["a"] * 3, "time": [0, 20, 40], "wear": [0.0, 2.0, 4.0]}
    >>> streamprog.replay(data, model, last=True).estimates["status"].to_list()
    ['degrading']
    """
    overrides = {
        "alerts": alerts,
        "horizon": horizon,
        "origin": origin,
        "running_when": running_when,
        "life_limit": life_limit,
        "costs": costs,
    }
    replaying = Replay(*set_up(model, config, **overrides), table, order)
    steps = list(replaying.steps(data, estimates=not last, refit_every=refit_every))
    for warning in (*replaying.input_warnings, *replaying.warnings):
        warnings.warn(warning, StreamprogWarning, stacklevel=2)
    estimates = [step.estimates for step in steps if step.estimates is not None]
    return Run(
        replaying.fleet.estimates() if last else pl.concat(estimates),
        replaying.alert_frame(event for step in steps for event in step.alerts),
        replaying.rejected,
        replaying.fleet,
    )


def set_up(
    model: Model | _Path | None, config: _Path | None, **overrides: Any
) -> tuple[Model, Config]:
    if model is None and config is None:
        raise InputError("a replay needs a model, or a config that names one.")
    if not isinstance(model, Model | str | os.PathLike | None):
        raise InputError("model= takes a Model or its file. streamprog.Model(keys) makes one.")
    if not isinstance(config, str | os.PathLike | None):
        raise InputError("config= takes the path of a consumer's TOML file.")
    settings = load_config(config) if config else Config()
    given = {key: value for key, value in overrides.items() if value is not None}
    checked = validated(Config, given)
    settings = settings.model_copy(update={key: getattr(checked, key) for key in given})
    if model is None:
        return settings.load_model(), settings
    return model if isinstance(model, Model) else model_file.load(model), settings


class Replay:
    """Reads the input, and plays it stretch by stretch so that memory need not follow the rows."""

    def __init__(
        self,
        model: Model,
        config: Config,
        table: Mapping[str, Any],
        order: Order,
        note: Callable[[str], None] = lambda _: None,
    ) -> None:
        if order not in ("time", "arrival"):
            raise InputError(f'the order is "time" or "arrival"; got {order!r}.')
        self.config, self.fleet = config, config.make_fleet(model)
        self.playback = Playback(self.fleet, in_order=order == "time")
        self.rejected = pl.DataFrame(schema=REJECTED_SCHEMA)
        self.warnings: list[str] = []
        self.input_warnings: list[str] = []
        """These have gone to `note` already."""
        self.clock_unit = config.http.clock_unit
        self._table, self._order, self._note = validated(TableOptions, table), order, note
        self._calendar = self._dated = False

    def steps(
        self,
        data: Any,
        *,
        estimates: bool = True,
        refit_every: int | None = None,
        speed: float | None = None,
        keep: bool = False,
    ) -> Iterator[Step]:
        """At least one step. With `keep`, `playback.history_of` can give any unit's readings."""
        self.playback.refit_every(refit_every)
        whole = keep or bool(speed or refit_every or self.fleet.model.preprocessor.peers)
        filled: set[str] = set()
        for readings in self._readings(data, whole):
            filled.update(column.name for column in readings if column.count())
            for applied in self.playback.play(readings, estimates=estimates, speed=speed):
                self.warnings += applied.warnings
                yield Step(self._plain(applied.estimates), applied.alerts)
        if filled:
            self.warnings += _idle_settings(self.fleet, filled)

    def alert_frame(self, events: Iterable[AlertEvent]) -> pl.DataFrame:
        return with_dates(alert_frame(events), calendar=self._calendar)

    def _readings(self, data: Any, whole: bool) -> Iterator[pl.DataFrame]:
        chunks = []
        for table in read_input(data, self.fleet.model, self.config, self._table, self._order):
            self.rejected = self.rejected.vstack(table.rejected)
            self.input_warnings += table.warnings
            self.clock_unit = self.clock_unit or table.clock_unit
            for text in table.notes:
                self._note(text)
            # A late event rebuilds its unit from all that came before.
            whole |= self._order == "arrival" and "event" in table.readings.columns
            if whole:
                chunks.append(table.readings)
            else:
                yield self._noting_clock(table.readings)
        if whole:
            yield self._noting_clock(pl.concat(chunks, how="diagonal_relaxed"))

    def _noting_clock(self, readings: pl.DataFrame) -> pl.DataFrame:
        """The first rows settle the output's columns, which a file cannot change half way."""
        if not self.playback.rows:
            self._dated = "timestamp" in readings.columns
            self._calendar = self._dated and not readings["time"].count()
        return readings

    def _plain(self, estimates: pl.DataFrame | None) -> pl.DataFrame | None:
        if estimates is None:
            return None
        return without_details(estimates, calendar=self._calendar, dated=self._dated)


def _idle_settings(fleet: Fleet, filled: set[str]) -> Iterator[str]:
    """Warnings for what was asked for and, with only these columns, could do nothing."""
    for name in fleet.columns:
        if name not in fleet.model.inputs and name not in filled:
            yield f'the data have no "{name}", so running_when finds no unit idle.'
    for rule in fleet.rules:
        if rule.days_below and "timestamp" not in filled:
            yield f'the rule "{rule.name}" counts in days, but the data have no timestamps.'
