"""A population model: what to read, how to read it, and the family that explains it."""

import copy
import hashlib
import json
import os
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationError

from streamprog.arrays import Floats
from streamprog.engine.loop.preprocessor import Preprocessor
from streamprog.engine.loop.row_layout import RowLayout
from streamprog.engine.loop.update_loop import Sink, UpdateLoop
from streamprog.engine.model_document import ModelDocument
from streamprog.engine.model_summary import as_text, summary_lines
from streamprog.engine.priors import UnitPriors
from streamprog.engine.state.layout import HEADER
from streamprog.engine.state.unit_states import UnitStates
from streamprog.errors import InputError, StreamprogWarning
from streamprog.models.family import Family, FamilyContext
from streamprog.models.forest.forest import Forest
from streamprog.models.registry import LIFETIME, family_named
from streamprog.models.rul.rul import Allowances, Blend, Rul, RulSummary, summarise
from streamprog.notebook.text import Text, card
from streamprog.validation import validated

_PREPROCESSOR_KEYS = (
    "covariate",
    "stage",
    "gate",
    "direction",
    "origin",
    "time_unit",
    "running_when",
    "attributes",
    "forest",
    "confirm_failure",
)
CLOCK_DEPENDENCIES = ("origin", "running_when", "typical_life")
"""They shape only some units' states, and are no part of the digest that stored states bear."""
_ESTABLISHED = 2.0
"""In standard errors."""


class Model:
    """Immutable. Made by `streamprog.fit` or `streamprog.load`, or from a model file's keys.

    >>> import streamprog
    >>> steady = {"time_scale": "linear", "mu": 1, "var_lambda": 0, "sigma2": 0.01, "sigma2_eps": 0}
    >>> keys = {"family": "adaptive-drift", "signals": ["wear"], "threshold": 10.0}
    >>> model = streamprog.Model({**keys, "parameters": steady})
    >>> model.signals
    ('wear',)
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self.document = validated(ModelDocument, _as_json(document))
        self.preprocessor = self.intake = self.preprocessor_with()  # The manual shows `intake`.
        self.signals, self.inputs = self.preprocessor.signals, self.preprocessor.inputs
        self.columns = self.preprocessor.columns
        """Every numeric column that the model reads."""
        self.horizon = self.document.horizon
        self.family = self._family()
        self.initial_states = (
            self.family.initial_state("known age"),
            self.family.initial_state("unknown age"),
        )
        self.layout = RowLayout(self.preprocessor, self.initial_states)
        names, effects = self.preprocessor.attributes, self.document.attribute_effects
        if effects and (unknown := {*effects.rate, *effects.onset} - {*names}):
            raise InputError(f'attribute_effects: "{min(unknown)}" is not among the "attributes".')
        self.priors = UnitPriors(self.family, self.layout, names, effects)
        self.forest = self._forest()

    @property
    def parameters(self) -> dict[str, Any]:
        """The population's parameters, named as on the family's page.

        >>> model.parameters["sigma2"]
        0.01
        """
        return copy.deepcopy(self.document.parameters)

    @cached_property
    def version(self) -> str:
        """A digest of the whole content.

        >>> model.version == model.replace(threshold=12.0).version
        False
        """
        return _digest(self.to_dict())

    @cached_property
    def structure(self) -> str:
        """A digest of what every unit's state depends on."""
        return _digest(self._structure())

    def dependencies(self) -> dict[str, Any]:
        """The values that units' states depend on, by name."""
        running_when = self.preprocessor.running_when
        return self._structure() | {
            "origin": self.document.origin or "zero",
            "running_when": running_when and str(running_when),
            "typical_life": self.document.typical_life if self._assumes_an_age else None,
        }

    @cached_property
    def _assumes_an_age(self) -> bool:
        """Whether the state of a unit of unknown age starts from `typical_life`."""
        other = self.replace(typical_life=2 * (self.document.typical_life or 0.0) + 1.0)
        return not np.array_equal(other.initial_states[1], self.initial_states[1], equal_nan=True)

    def _structure(self) -> dict[str, Any]:
        preprocessor, forest = self.preprocessor, self.document.forest
        return _rounded(  # type: ignore[no-any-return]
            {
                **_as_json(self.family.structure()),
                "family": self.document.family,
                "signals": preprocessor.signals,
                "covariate": self.document.covariate,
                "direction": preprocessor.signs.tolist(),
                "stage": preprocessor.stage.document.model_dump(exclude_defaults=True),
                "gate": preprocessor.gate and preprocessor.gate.model_dump(exclude_defaults=True),
                "start": self.document.start and self.document.start.model_dump(),
                "time_unit": preprocessor.time_unit,
                **({"attributes": preprocessor.attributes} if preprocessor.attributes else {}),
                **({"forest": [forest.spans, forest.columns]} if forest else {}),
            }
        )

    def preprocessor_with(self, **overrides: str | None) -> Preprocessor:
        keys = {key: getattr(self.document, key) for key in _PREPROCESSOR_KEYS}
        keys.update((key, value) for key, value in overrides.items() if value is not None)
        return Preprocessor(self.document.signals, **keys)

    def new_loop(self, preprocessor: Preprocessor | None = None) -> UpdateLoop:
        """A loop that feeds the family, for one UnitStore."""
        family, fitted = self.family, self.document.age_range
        update, crossed, _, service = family.kernels
        steps = family.context.service.steps if family.context.service else ()
        sink = Sink(update, crossed, service, family.constants, self.initial_states, steps)
        return UpdateLoop(preprocessor or self.preprocessor, sink, fitted[1] if fitted else np.inf)

    def to_dict(self) -> dict[str, Any]:
        """The model file's content.

        >>> model.to_dict()["threshold"]
        10.0
        """
        content = self.document.model_dump(mode="json")
        return {key: value for key, value in content.items() if value is not None}

    def replace(self, **keys: Any) -> "Model":
        """A model with other values for some keys of its file.

        >>> round(model.replace(threshold=20.0).new_unit_life().quantile(0.5))
        20
        """
        return Model(self.to_dict() | keys)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, atomically.

        >>> model.save("model.json")
        >>> streamprog.load("model.json").version == model.version
        True
        """
        from streamprog.formats.stored.model_file import save

        save(self, path)

    def new_unit_life(self) -> Rul:
        """The distribution of a new unit's life.

        >>> round(model.new_unit_life().quantile(0.5))
        10
        """
        return self.rul_of(self.new_row())

    def new_row(self, like: Floats | None = None) -> Floats:
        """The row of a new unit, with the attributes of the row that it is `like`."""
        row: Floats = self.layout.blanks[0].copy()
        row[self.layout.family] = self.family.initial_state("new unit")
        if like is not None:
            row[self.layout.attributes] = like[self.layout.attributes]
        return row

    def rul_of(self, row: Floats, lag: float = 0.0, covariate_mean: float | None = None) -> Rul:
        """From a unit's `row`, `lag` after its last reading. Every RUL is formed here."""
        family = self.priors.of(row)
        if covariate_mean is not None:
            family = family.with_covariate_mean(covariate_mean)
            self._check_covariate_effect()
        blend = self._blend(row[None], slice(None)) if covariate_mean is None else None
        return Rul(family, row[self.layout.family], self._allowances, lag, blend)

    def summarise(
        self,
        rows: Floats,
        lags: Floats,
        probabilities: Any,
        horizons: Any,
        *,
        rough_tails: bool = False,
    ) -> RulSummary:
        """The same for many units, by the fast route."""
        return self.priors.gather(
            rows,
            lambda family, states, places: summarise(
                family,
                states,
                probabilities,
                horizons,
                widening=self._allowances,
                lags=lags[places],
                blend=self._blend(rows, places),
                rough_tails=rough_tails,
            ),
        )

    def _blend(self, rows: Floats, places: Any) -> Blend | None:
        forest = self.forest
        return (
            Blend(forest.step, forest.constants, rows[places]) if forest and forest.trees else None
        )

    def _forest(self) -> Forest | None:
        if self.document.forest is None:
            return None
        layout, names = self.layout, self.preprocessor.attributes
        places = {name: place for place, name in enumerate(names, layout.kept_at)}
        return Forest(
            self.document.forest, layout.inputs, HEADER.fed_age, layout.features_at, places
        )

    @cached_property
    def _allowances(self) -> Allowances:
        document = self.document
        return Allowances(
            document.widening, document.parameter_doubt or 0.0, document.background_hazard or 0.0
        )

    def _check_covariate_effect(self) -> None:
        errors = (self.document.fit or {}).get("standard_errors") or {}
        effect, error = self.document.parameters.get("beta", 0.0), errors.get("beta", 0.0)
        if error is None or abs(effect) < _ESTABLISHED * error:
            found = "undetermined" if error is None else f"{effect:.3g} +- {error:.2g}"
            warnings.warn(
                f'the fit did not establish that "{self.document.covariate}" affects the wear '
                f"(beta is {found}), so this what-if may be wrong even in its direction.",
                StreamprogWarning,
                stacklevel=4,
            )

    def family_states(self, states: UnitStates) -> Floats:
        """The family's part of these states, for those where `states.ages` is finite."""
        self.check_built_for(states)
        fed = np.isfinite(states.rows[:, HEADER.fed_age])
        return states.rows[fed, self.layout.family]

    def check_built_for(self, states: UnitStates) -> None:
        shape = (states.structure, states.rows.shape[1])
        if len(states) and shape != (self.structure, self.layout.width):
            raise InputError(
                f"these states were built under another model (structure {states.structure}, not "
                f"{self.structure}). Use that model, or replay their history under this one."
            )

    def summary(self) -> str:
        """What the model reads, what it has learnt, and how well it did, in a few lines.

        >>> "adaptive-drift on wear" in model.summary()
        True
        """
        return Text(as_text(self._summary_lines()))

    def _summary_lines(self) -> list[tuple[str, str]]:
        return summary_lines(self.document, self.version, self.family, self.new_unit_life())

    def _repr_html_(self) -> str:
        return card("Model", self._summary_lines())

    def __repr__(self) -> str:
        return f"Model({self.document.family!r}, {list(self.signals)}, version={self.version!r})"

    def _family(self) -> Family:
        document, preprocessor = self.document, self.preprocessor
        family_class = family_named(document.family)
        if family_class.covariates != len(preprocessor.covariates):
            need = 'needs a "covariate"' if family_class.covariates else 'takes no "covariate"'
            raise InputError(f"{document.family} {need}.")
        if document.family != LIFETIME and not document.signals:
            raise InputError(f'{document.family} needs "signals". Only lifetime does without.')
        if document.threshold is None and not family_class.learns_threshold:
            raise InputError('"threshold" is missing: give the level at which a unit has failed.')
        if len(preprocessor.channels) > 1 and not family_class.multichannel:
            raise InputError(
                f"{document.family} reads one channel, not {', '.join(preprocessor.channels)}. "
                "Name one signal, fuse them in a stage, or choose gig-drift or unit-curve."
            )
        context = self._context()
        try:
            family = family_class(self.parameters, context)
        except ValidationError as error:
            raise InputError(f"parameters: {error.errors()[0]['msg']}.") from None
        if family.channels > len(preprocessor.channels) or (
            family.channels < len(preprocessor.channels) and not preprocessor.stage.has_own_units
        ):
            raise InputError(
                f"the parameters describe {family.channels} channels, but the model has "
                f"{len(preprocessor.channels)}: {', '.join(preprocessor.channels)}. "
                "Give a list for each."
            )
        if document.onset is not None:
            from streamprog.models.families.two_stage.family import TwoStage

            family = TwoStage(family, document.onset, context)
        if context.service:
            from streamprog.models.families.future_services import with_future_services

            family = with_future_services(family)
        return family

    def _context(self) -> FamilyContext:
        document, preprocessor = self.document, self.preprocessor
        threshold, spread, start = document.threshold, document.threshold_sd, document.start
        has_spread = threshold is not None and spread is not None
        return FamilyContext(
            thresholds=() if threshold is None else preprocessor.to_channels(threshold),
            spreads=preprocessor.spreads_to_channels(threshold, spread) if has_spread else (),
            start=(start.time, preprocessor.to_channels(start.level)[0]) if start else None,
            typical_life=document.typical_life,
            typical_level=document.typical_level or (),
            service=document.service.on_channels(preprocessor.signs) if document.service else None,
        )


def _as_json(document: Any) -> Any:
    """A deep copy in JSON's own types, so that a model is the same before and after saving."""
    try:
        return json.loads(json.dumps(document, default=lambda value: value.tolist()))
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"a model holds only what JSON can: {error}.") from None


def _rounded(value: Any) -> Any:
    """A ratio of refitted parameters may differ in its last digits and still be the same."""
    return json.loads(json.dumps(value), parse_float=lambda text: float(f"{float(text):.10g}"))


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]
