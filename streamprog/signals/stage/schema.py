"""What a user asks of the stage in a spec, and what a fit writes about it in the model file."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from streamprog.signals.peers import PeerRules
from streamprog.validation import Schema

Matrix = list[list[float]]
Fuse = Literal["channels", "index", "mean", "rms"]
LEARNT_FUSIONS = ("channels", "index")
MAX_CHANNELS = 8
CONSTANT_WITHIN = 1e-9
"""A signal that varies by less than this share of its size is taken to be constant."""


class _StageOptions(Schema):
    transform: Literal["none", "log"] = "none"
    settings: Annotated[tuple[str, ...], Field(max_length=16)] = ()
    """The columns that describe how the unit is being run."""
    reference: dict[str, float] | None = None
    """The settings to which levels and thresholds refer. By default, the commonest."""
    peers: Annotated[str, Field(min_length=1)] | None = None
    """A label. What the units of one value share at one time is taken out of their signals."""
    bin: Annotated[float, Field(gt=0)] | None = None
    """Average the readings within each interval of this much age."""
    fuse: Fuse | None = None
    baseline: Annotated[int, Field(ge=0, strict=True)] = 0
    """Subtract the mean of this many first readings, or bins."""
    smoothing: Annotated[float, Field(ge=1)] = 1.0
    """The span of an exponentially weighted mean, in readings or bins."""

    @model_validator(mode="after")
    def _settings_differ(self) -> Self:
        if len(set(self.settings)) < len(self.settings):
            raise ValueError("settings names a column twice; list each once")
        if self.reference is not None and self.reference.keys() != set(self.settings):
            named = ", ".join(self.settings) or "and none is named"
            raise ValueError(f"reference needs a value for each of the settings, {named}")
        return self


class StageSpec(_StageOptions):
    """The `[stage]` table of a spec."""

    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] | None = None
    """The most channels that `fuse = "channels"` may make."""
    weights: tuple[float, ...] | None = None
    """Each signal's weight in `fuse = "index"`, which is then not learnt."""
    baseline_at_any_age: bool = False
    """For a mostly healthy fleet: a unit first seen old also takes its own baseline."""

    @model_validator(mode="after")
    def _channels_need_fusion(self) -> Self:
        if self.channels is not None and self.fuse != "channels":
            raise ValueError('channels has no effect without fuse = "channels"; add that')
        if self.weights is not None and self.fuse != "index":
            raise ValueError('weights have no effect without fuse = "index"; add that')
        return self


class Regimes(Schema):
    """Boxes in the space of settings, and how the signals read in each. One row a regime."""

    low: Matrix
    high: Matrix
    means: Matrix
    gains: Matrix
    reference: list[float]
    """The signals' means at the reference condition, onto which the others are mapped."""
    response: Matrix | None = None
    """One row a signal: its coefficients on the settings within a box, then on their products."""
    proportions: list[float] | None = None
    """Where a signal reads 1 higher than at the reference, wear shows larger by this share."""


class Fusion(Schema):
    """How the signals vary together over the fleet, and their weights in each learnt channel."""

    centre: list[float]
    precision: Matrix
    """The inverse covariance, by which a missing signal is inferred from the others."""
    weights: list[Matrix] | None = None
    """Indexed [regime, channel, signal]."""


class PopulationBaseline(Schema):
    """The baseline for a unit that was not seen while it was new."""

    levels: list[float]
    new_until: float
    """A unit first read beyond this age may be worn already."""
    reach: list[float] | None = None
    """If set, any unit takes its own baseline, but no further than this from `levels`."""


class StageDocument(_StageOptions):
    """The `stage` key of a model file."""

    regimes: Regimes | None = None
    peer_rules: PeerRules | None = None
    fusion: Fusion | None = None
    population_baseline: PopulationBaseline | None = None

    def channel_count(self, signals: int) -> int:
        if self.fuse is None:
            return signals
        return max(len(self.fusion.weights[0]), 1) if self.fusion and self.fusion.weights else 1

    def fault(self, signals: int) -> str | None:
        """What keeps this document from serving a model with so many signals, if anything."""
        needs = {
            "regimes": (self.regimes, self.settings),
            "peer_rules": (self.peer_rules, self.peers),
            "fusion": (self.fusion, self.fuse),
            "fusion.weights": (self.fusion and self.fusion.weights, self.fuse in LEARNT_FUSIONS),
            "population_baseline": (self.population_baseline, self.baseline),
        }
        for key, (learnt, wanted) in needs.items():
            if bool(learnt) != bool(wanted):
                return f'"{key}" is {"missing" if wanted else "not called for"}'
        if self.channel_count(signals) > signals:
            return "it has more channels than signals"
        for key, (values, shape) in self._shapes(signals).items():
            if values is not None and np.array(values, dtype=object).shape != shape:
                return f'"{key}" should hold {" by ".join(map(str, shape))} numbers'
        if self.regimes and np.any(np.less_equal(self.regimes.high, self.regimes.low)):
            return '"regimes.high" must be above "regimes.low"'
        return None

    def _shapes(self, signals: int) -> dict[str, tuple[object, tuple[int, ...]]]:
        channels, settings = self.channel_count(signals), len(self.settings)
        shapes: dict[str, tuple[object, tuple[int, ...]]] = {}
        count = max(len(self.regimes.low), 1) if self.regimes else 1
        if regimes := self.regimes:
            shapes["regimes.low"] = regimes.low, (count, settings)
            shapes["regimes.high"] = regimes.high, (count, settings)
            shapes["regimes.means"] = regimes.means, (count, signals)
            shapes["regimes.gains"] = regimes.gains, (count, signals)
            shapes["regimes.reference"] = regimes.reference, (signals,)
            shapes["regimes.proportions"] = regimes.proportions, (signals,)
            shapes["regimes.response"] = regimes.response, (signals, settings * (settings + 3) // 2)
        if self.peer_rules:
            shapes["peer_rules.centre"] = self.peer_rules.centre, (signals,)
        if fusion := self.fusion:
            shapes["fusion.centre"] = fusion.centre, (signals,)
            shapes["fusion.precision"] = fusion.precision, (signals, signals)
            shapes["fusion.weights"] = fusion.weights, (count, channels, signals)
        if baseline := self.population_baseline:
            shapes["population_baseline.levels"] = baseline.levels, (channels,)
            shapes["population_baseline.reach"] = baseline.reach, (channels,)
        return shapes
