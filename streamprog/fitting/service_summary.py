"""The lines of a fit's summary about services and the reference condition."""

from collections.abc import Iterator

import numpy as np

from streamprog.display import number
from streamprog.engine.model import Model
from streamprog.signals.stage.regimes import commonest_condition
from streamprog.signals.stage.schema import StageDocument


def reference_in_words(stage: StageDocument) -> str:
    """The settings to which levels and thresholds refer, in a stage that has regimes."""
    assert stage.regimes is not None
    commonest = dict(zip(stage.settings, commonest_condition(stage.regimes), strict=True))
    settings = ", ".join(f"{k} = {number(v)}" for k, v in (stage.reference or commonest).items())
    return settings if stage.reference else f"the commonest condition, {settings}"


def service_lines(model: Model) -> Iterator[tuple[str, str]]:
    stage, service = model.preprocessor.stage, model.document.service
    if stage.document.regimes and not stage.has_own_units:
        yield "reference", f"levels and thresholds are at {reference_in_words(stage.document)}"
    if service is None:
        return
    steps, spreads = (
        ", ".join(number(one, 3) for one in np.ravel(value).tolist())
        for value in (service.step, service.step_sd)
    )
    what = "log of the level" if stage.document.transform == "log" else "level"
    text = f"a service moves the {what} by {steps} (sd {spreads})"
    if service.every:
        text += f", and comes every {number(service.every)} (sd {service.spread:.0%})"
    if service.unit_spread:
        text += f"; units differ by {service.unit_spread:.0%}, and each learns its own interval"
    counted = service.future and service.every and model.family.models_services
    yield "services", f"{text}. The RUL {'includes' if counted else 'leaves out'} future services."
