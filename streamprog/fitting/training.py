"""Everything that a fit learns before the family's parameters: stage, gate, direction, failures."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from streamprog.engine.histories import histories
from streamprog.engine.loop.preprocessor import Preprocessor
from streamprog.errors import InputError
from streamprog.fitting.event_logs import with_last_sightings
from streamprog.fitting.failures import all_failed, end_of, with_crossings
from streamprog.fitting.onset import Stages, split_stages
from streamprog.fitting.paths import ChannelPath, paths_of, reading_interval, sampled
from streamprog.fitting.services import learn_service, without_steps
from streamprog.fitting.threshold import Threshold, learn_threshold
from streamprog.formats.config.spec import Spec
from streamprog.readings.history import History
from streamprog.signals.gate import learn_gate
from streamprog.signals.onset.age import fit_lifetime
from streamprog.signals.onset.onset import Lifetime, OnsetSpec
from streamprog.signals.stage.learning import learn_stage
from streamprog.signals.stage.schema import StageSpec

_CLOCK_KEYS = {"origin", "time_unit", "running_when"}


class Training:
    """`readings` as the engine would pass them to any family, under a spec that names signals."""

    def __init__(self, readings: pl.DataFrame, spec: Spec) -> None:
        self.readings, self.spec = readings, spec
        self._stages: dict[tuple[str, tuple[float, ...]], Stages] = {}
        given = spec.model_dump(
            include={"covariate", "confirm_failure", *_CLOCK_KEYS}, exclude_none=True
        )
        self.keys: dict[str, Any] = {"signals": spec.signals, **given}
        """The model file's keys for the preprocessing."""
        if spec.attributes:
            self.keys["attributes"] = spec.attributes
        if spec.stage:
            self.keys["stage"] = self._learn_stage(spec.stage)
        if spec.gate and spec.signals:
            ungated = self._lives(readings, Preprocessor(**self.keys), "normalised")
            self.keys["gate"] = learn_gate(
                without_steps(ungated, len(spec.signals)), len(spec.signals)
            )
        self.preprocessor = Preprocessor(**self.keys)
        self.names = self.preprocessor.channels
        self.recorded = self._lives(readings, self.preprocessor)
        """The lives, with only those failures that events or `run_to_failure` record."""
        self._check_readings()
        self.keys["direction"] = self._directions()
        if "down" in self.keys["direction"]:
            self.preprocessor = Preprocessor(**self.keys)
            self.recorded = self._lives(readings, self.preprocessor)
        self.histories = self._with_crossings(self.recorded)

    def lives_in(self, readings: pl.DataFrame) -> list[History]:
        """Other units' lives, preprocessed in the same way. Nothing is learnt from them."""
        return self._with_crossings(self._lives(readings, self.preprocessor))

    def paths(self, channel: int) -> list[ChannelPath]:
        """One channel, in a sample of the lives that read it."""
        return paths_of(sampled(self.recorded), channel) or paths_of(self.recorded, channel)

    def unserviced(self, lives: Sequence[History], *, keep_ends: bool = False) -> list[History]:
        """These lives with the steps of their services taken out."""
        return without_steps(lives, len(self.names), keep_ends=keep_ends)

    @cached_property
    def learnt_service(self) -> dict[str, Any]:
        """What the lives show of the model file's `service`, whatever the spec says of it."""
        return learn_service(self.histories, self.preprocessor.signs[: len(self.names)])

    @cached_property
    def threshold(self) -> Threshold:
        """As given, or else learnt; of learnt channels, only the leading one has a threshold."""
        if not self.spec.signals:
            return Threshold((), ())
        if not self.spec.threshold:
            channels = 1 if self.preprocessor.stage.has_own_units else len(self.names)
            return learn_threshold(self.unserviced(self.histories, keep_ends=True), channels)
        given, spreads = self.spec.threshold, self.spec.threshold_sd
        return Threshold(
            self.preprocessor.to_channels(given),
            self.preprocessor.spreads_to_channels(given, spreads) if spreads else (),
        )

    @cached_property
    def typical_level(self) -> tuple[float, ...]:
        """Where each channel starts, in the lives that were seen youngest."""
        firsts = np.array([life.ages[0] for life in self._of_known_age])
        young = firsts <= firsts.min() + 0.1 * self.lifetime.median
        new = [life for life, is_young in zip(self._of_known_age, young, strict=True) if is_young]
        return tuple(
            float(np.median([path.first for path in paths_of(sampled(new), k) or self.paths(k)]))
            for k in range(len(self.names))
        )

    @cached_property
    def lifetime(self) -> Lifetime:
        """The law of the age at failure; by extrapolation while no life has failed."""
        ends = np.array([end_of(life) for life in self._of_known_age])
        failed = np.array([life.failed_at is not None for life in self._of_known_age])
        if not failed.any():
            ends, failed = ends + self._time_left(), ~failed
        return fit_lifetime(ends, failed)

    def stages(self, onset: OnsetSpec, thresholds: tuple[float, ...]) -> Stages:
        """The lives split at their onsets. Every family that asks the same gets the same."""
        key = onset.model_dump_json(), thresholds
        if key not in self._stages:
            lives = self.unserviced(self.histories, keep_ends=True)
            self._stages[key] = split_stages(lives, len(self.names), thresholds, onset)
        return self._stages[key]

    def horizon(self, warning: float | None = None) -> float:
        """About a quarter of a life, or the usual `warning` of a rare defect, as a round number."""
        wanted = max(warning or self.lifetime.median / 4, reading_interval(self.histories))
        choices = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(wanted))
        return float(f"{choices[np.abs(np.log(choices / wanted)).argmin()]:.1g}")

    @cached_property
    def _of_known_age(self) -> list[History]:
        return [life for life in self.histories if life.age_known] or self.histories

    def _time_left(self) -> float:
        """The RUL of a typical life, extrapolated at the fleet's median slope."""
        times = []
        for channel, limit in enumerate(self.threshold.levels):
            paths = self.paths(channel)
            if (slope := np.median([path.slope for path in paths])) > 0:
                times.append((limit - np.median([path.levels[-1] for path in paths])) / slope)
        longest = max(end_of(life) for life in self.histories)
        return float(np.clip(min(times, default=10 * longest), 0.0, 1000 * longest))

    def _lives(
        self, readings: pl.DataFrame, preprocessor: Preprocessor, upto: Any = "channels"
    ) -> list[History]:
        ended = self.spec.run_to_failure
        readings = readings if self.spec.signals else with_last_sightings(readings)
        found = histories(readings, preprocessor, upto, run_to_failure=ended)
        # In the order of their names, so that the order of a file's rows cannot change a fit.
        found.sort(key=lambda life: (life.unit, life.life))
        return all_failed(found) if ended else found

    def _with_crossings(self, lives: list[History]) -> list[History]:
        return with_crossings(lives, self.threshold.levels) if self.spec.threshold else lives

    def _learn_stage(self, stage: StageSpec) -> dict[str, Any] | None:
        spec, readings = self.spec, self.readings
        covariates = [spec.covariate] if spec.covariate else []
        columns = (*spec.signals, *covariates, *stage.settings)
        if stage.settings and "event" in readings.columns:
            # Before regimes are known, re-anchoring would take a change of regime for an offset.
            readings = readings.with_columns(pl.col("event").replace("recalibrated", None))
        bare = Preprocessor(columns, **spec.model_dump(include=_CLOCK_KEYS, exclude_none=True))
        return learn_stage(
            stage, self._lives(readings, bare), spec.signals, len(covariates), readings
        )

    def _directions(self) -> list[str]:
        """Towards the threshold when there is one, else the way that most lives move."""
        if given := self.spec.direction:
            return self.preprocessor.for_each_channel(given, "direction")
        if self.preprocessor.stage.has_own_units:
            return ["up"] * len(self.names)
        failed = sampled([life for life in self.recorded if life.failed_at is not None])
        directions = []
        for channel in range(len(self.names)):
            paths = self.paths(channel)
            if self.spec.threshold:
                limit = self.preprocessor.to_channels(self.spec.threshold)[channel]
                rise = limit - np.median([path.first for path in paths])
            else:
                worn = paths_of(self.unserviced(failed or sampled(self.recorded)), channel)
                rise = np.median([path.rise for path in worn or paths])
            directions.append("up" if rise >= 0 else "down")
        return directions

    def _check_readings(self) -> None:
        for channel, name in enumerate(self.names):
            if not self.paths(channel):
                raise InputError(
                    f'there is no usable reading of "{name}". Check that its column holds numbers, '
                    "and that `where` and `running_when` let some rows through."
                )
