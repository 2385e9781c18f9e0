"""Expands a spec that leaves choices open into complete candidate specs."""

from collections.abc import Sequence

import polars as pl

from streamprog.errors import InputError
from streamprog.fitting.paths import paths_of, sampled, starts_flat
from streamprog.formats.config.spec import AUTO, Spec
from streamprog.models.family import Family
from streamprog.models.registry import AUTOMATIC, FAMILIES, LIFETIME, family_named
from streamprog.readings.comparison import Comparison
from streamprog.readings.frame import RESERVED_COLUMNS
from streamprog.readings.history import History
from streamprog.validation import nearest

_GENERAL_PURPOSE = "adaptive-drift"
"""It allows for both curvature and noise, so it goes first when nothing can be tested."""
_MOST_LEARNT_THRESHOLDS = 4


def other_inputs(spec: Spec) -> list[str]:
    """The covariate and the settings."""
    return [*filter(None, [spec.covariate]), *(spec.stage.settings if spec.stage else ())]


def descriptors(spec: Spec) -> list[str]:
    """The attributes and the label of the peer groups."""
    return [*spec.attributes, *filter(None, [spec.stage.peers if spec.stage else None])]


def running_column(spec: Spec) -> list[str]:
    """What `running_when` reads, if anything. Without that column, units are always running."""
    return [Comparison.parse(spec.running_when).column] if spec.running_when else []


def with_signals(spec: Spec, readings: pl.DataFrame) -> Spec:
    """`spec` with its signals named, once they are known to be in `readings`."""
    numeric = [
        name
        for name, kind in readings.schema.items()
        if kind.is_float() and name not in RESERVED_COLUMNS
    ]
    others = [*other_inputs(spec), *running_column(spec), *descriptors(spec)]
    for name in descriptors(spec):
        if name not in readings.columns:
            raise InputError(f'the data have no column "{name}". {nearest(name, readings.columns)}')
    if spec.family == LIFETIME and not spec.signals:
        if spec.threshold or spec.stage or spec.onset:
            raise InputError(
                "a threshold, a stage or an onset needs a signal. Name it with --signal."
            )
        return spec
    signals = spec.signals or _changing(readings, [name for name in numeric if name not in others])
    for name in (*signals, *other_inputs(spec)):
        if name not in numeric:
            raise InputError(f'the data have no numeric column "{name}". {nearest(name, numeric)}')
    if not signals:
        raise InputError("the data have no numeric column to model. Add one, and name it --signal.")
    if not spec.signals and len(signals) > 1 and spec.threshold and not _fusion(spec):
        raise InputError(
            "the data have several signals. Say with --signal which one the threshold belongs to. "
            f"{nearest('', signals)}"
        )
    return spec.replace(signals=signals)


def candidates(spec: Spec) -> list[Spec]:
    """A spec for each family and time scale that suits, the safest first."""
    if spec.family != AUTO:
        return [_adapted(spec, family_named(spec.family))]
    suitable, refusals = [], []
    for name in sorted(AUTOMATIC, key=lambda name: name != _GENERAL_PURPOSE):
        family = family_named(name)
        if family.models_services:
            continue  # It is offered only once the data are known to have services.
        try:
            adapted = _adapted(spec, family)
        except InputError as refusal:
            refusals.append(str(refusal))
            continue
        if len(spec.signals) <= _MOST_LEARNT_THRESHOLDS or spec.threshold or _fusion(adapted):
            suitable += [adapted.replace(time_scale=scale) for scale in time_scales(adapted)]
    if not suitable:
        raise InputError("no family suits this spec:\n  " + "\n  ".join(refusals))
    return suitable


def logged(specs: list[Spec], readings: pl.DataFrame) -> list[Spec]:
    """Log-transformed copies of those `specs` that allow it. Wear often grows by factors."""
    return [
        spec.replace(stage={"transform": "log"})
        for spec in specs
        if spec.stage is None and not _states_a_level(spec) and _all_positive(spec, readings)
    ]


def after_onset(specs: list[Spec], asked: Spec, lives: Sequence[History]) -> list[Spec]:
    """`specs` with a healthy stage, if the user left that open and lives do start out flat."""
    if asked.onset is not None or asked.start or not starts_flat(paths_of(sampled(lives), 0)):
        return []
    return [spec.replace(onset=True, time_scale=asked.time_scale) for spec in specs]


def time_scales(spec: Spec) -> tuple[str, ...]:
    return family_named(spec.family).time_scales if spec.time_scale == AUTO else (spec.time_scale,)


def describe(spec: Spec) -> str:
    """A candidate in a few words."""
    parts: list[str] = []
    if len(family_named(spec.family).time_scales) > 1 and spec.time_scale != AUTO:
        parts.append(spec.time_scale)
    if spec.stage and spec.stage.transform == "log":
        parts.append("logged")
    if spec.onset:
        parts.append("after onset")
    return f"{spec.family} ({', '.join(parts)})" if parts else spec.family


def _adapted(spec: Spec, family: type[Family]) -> Spec:
    """`spec` for this family, with its signals fused if need be. Raises if it cannot suit."""
    if spec.time_scale not in (AUTO, *family.time_scales):
        raise InputError(
            f"{family.name} has no {spec.time_scale} time scale. "
            f"Use --time-scale {' or '.join(family.time_scales)}, or another family."
        )
    if family.name == LIFETIME and spec.onset:
        raise InputError("lifetime follows no signal, so it has no onset. Drop --onset.")
    if family.covariates and not spec.covariate:
        raise InputError(f"{family.name} needs a covariate. Name its column with --covariate.")
    if spec.covariate and not family.covariates:
        takers = [name for name in FAMILIES if family_named(name).covariates]
        raise InputError(
            f"{family.name} takes no covariate. Drop --covariate, or use {' or '.join(takers)}."
        )
    if fuse := _fusion_needed(spec, family):
        stage = spec.stage.model_dump(exclude={"channels", "weights"}) if spec.stage else {}
        spec = spec.model_copy(update={"stage": None}).replace(stage=stage | {"fuse": fuse})
    return spec.replace(family=family.name)


def _fusion_needed(spec: Spec, family: type[Family]) -> str | None:
    if len(spec.signals) <= 1 or _fusion(spec) not in (None, "channels"):
        return None
    if family.multichannel and not family.learns_threshold:
        return "index" if _fusion(spec) else None
    if spec.threshold:
        raise InputError(
            f"{family.name} fuses its {len(spec.signals)} signals, so it cannot use their "
            "thresholds. Name one --signal, or use gig-drift, which takes a threshold for each, "
            "or drop --threshold to have one learnt from failures."
        )
    if not family.multichannel:
        return "index"
    return None if _fusion(spec) else "channels"


def _changing(readings: pl.DataFrame, names: list[str]) -> list[str]:
    """A column that never changes within a unit describes the unit, and not its wear."""
    units = readings["unit"]

    def changes(name: str) -> bool:
        pairs = pl.DataFrame({"unit": units, "value": readings[name].fill_nan(None)}).drop_nulls()
        return pairs.n_unique() > pairs["unit"].n_unique()

    return (list(filter(changes, names)) or names) if len(names) > 1 else names


def _fusion(spec: Spec) -> str | None:
    return spec.stage.fuse if spec.stage else None


def _states_a_level(spec: Spec) -> bool:
    return bool(spec.start or spec.service.keys() & {"step", "step_sd"})


def _all_positive(spec: Spec, readings: pl.DataFrame) -> bool:
    lowest = [readings[name].min() for name in spec.signals]
    return all(isinstance(level, float) and level > 0 for level in (*lowest, *spec.threshold))
