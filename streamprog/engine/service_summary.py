"""The lines of a model's summary about services and the reference condition."""

from collections.abc import Iterator

import numpy as np

from streamprog.display import number
from streamprog.engine.model_document import ModelDocument
from streamprog.models.family import Family
from streamprog.signals.stage.regimes import commonest_condition
from streamprog.signals.stage.schema import LEARNT_FUSIONS, StageDocument


def reference_in_words(stage: StageDocument) -> str:
    """The settings to which levels and thresholds refer, in a stage that has regimes."""
    assert stage.regimes is not None
    commonest = dict(zip(stage.settings, commonest_condition(stage.regimes), strict=True))
    settings = ", ".join(f"{k} = {number(v)}" for k, v in (stage.reference or commonest).items())
    return settings if stage.reference else f"the commonest condition, {settings}"


def service_lines(document: ModelDocument, family: Family) -> Iterator[tuple[str, str]]:
    stage, service = StageDocument.model_validate(document.stage or {}), document.service
    if stage.regimes and stage.fuse not in LEARNT_FUSIONS:
        yield "reference", f"levels and thresholds are at {reference_in_words(stage)}"
    if service is None:
        return
    steps, spreads = (
        ", ".join(number(one, 3) for one in np.ravel(value).tolist())
        for value in (service.step, service.step_sd)
    )
    what = "log of the level" if stage.transform == "log" else "level"
    text = f"a service moves the {what} by {steps} (sd {spreads})"
    if service.every:
        text += f", and comes every {number(service.every)} (sd {service.spread:.0%})"
    if service.unit_spread:
        text += f"; units differ by {service.unit_spread:.0%}, and each learns its own interval"
    counted = service.future and service.every and family.models_services
    yield "services", f"{text}. The RUL {'includes' if counted else 'leaves out'} future services."
