"""Where services enter a fit: the model file's `service`, and what each family is given."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamprog.engine.model import Model
from streamprog.fitting.candidates import candidates
from streamprog.fitting.services import count_services
from streamprog.fitting.training import Training
from streamprog.formats.config.spec import Spec
from streamprog.models.family import Family, FitOptions
from streamprog.models.service import ServiceDocument
from streamprog.readings.history import History

_FAMILY = "serviced-drift"
_FEWEST_SERVICES, _SHARE_SERVICED = 5, 0.2


def service_keys(training: Training) -> dict[str, Any] | None:
    """What the spec gives, and the rest as learnt."""
    given = training.spec.service
    # A stated interval is for every unit, whatever their own have been.
    same_for_all = {"unit_spread": 0.0} if "every" in given else {}
    return training.learnt_service | same_for_all | given or None


def as_family_sees(
    family: type[Family], training: Training, options: FitOptions
) -> tuple[list[History], FitOptions]:
    """The lives and options for a family's fit. Most families must not see the steps."""
    if not family.models_services:
        return training.unserviced(training.histories, keep_ends=family.learns_threshold), options
    given, signs = training.spec.service, training.preprocessor.signs[:1]
    # The fit explains the past, for which the learnt interval is truer than a planned one.
    past = ServiceDocument(**given | training.learnt_service | {"future": True}).on_channels(signs)
    stated = ServiceDocument(**given).on_channels(signs)
    fixed = {"step": stated.steps[0], "build_up": 0.0} if "step" in given else {}
    fixed |= {"step_sd": stated.step_spreads[0]} if "step_sd" in given else {}
    context = replace(options.context, service=past)
    return training.histories, replace(options, context=context, fixed=fixed | {**options.fixed})


def serviced_candidate(spec: Spec, training: Training) -> Spec | None:
    """None unless services are common. Raises InputError if their family cannot suit the spec."""
    lives = training.histories
    if spec.onset or count_services(lives) < max(_FEWEST_SERVICES, _SHARE_SERVICED * len(lives)):
        return None
    return candidates(spec.replace(family=_FAMILY))[0]


def service_warnings(model: Model) -> list[str]:
    service = model.document.service
    if service is None or not service.future:
        return []
    if not model.family.models_services:
        return [
            "the RUL leaves out future services, which a model with an onset, with several "
            "channels or with a threshold of its own cannot include. It is the life left if "
            "nothing more is done. Set `future = false` under [service] to accept that."
        ]
    if service.every is None:
        return ["the data show no interval between services. Give `every` under [service]."]
    if not (np.any(service.step) or np.any(service.step_sd)):
        return [
            "no service has a reading on both sides, so services are taken to change nothing. "
            "Give `step` under [service]."
        ]
    return []
