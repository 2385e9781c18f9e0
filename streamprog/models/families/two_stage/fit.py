"""Refitting both stages from states. The fit from histories is `fitting.onset`."""

from dataclasses import replace

import numpy as np

from streamprog.arrays import Floats
from streamprog.models.families.two_stage.family import TwoStage, is_active
from streamprog.models.family import Fitted
from streamprog.models.registry import refit_family
from streamprog.signals.onset import detector
from streamprog.signals.onset.age import fit_lifetime
from streamprog.signals.onset.rate import fit_onset_rate

_FEWEST_ONSETS = 5
"""With fewer, a refit keeps the lifetime distribution that it has."""


def refit(family: TwoStage, states: Floats) -> Fitted:
    """The inner family's refit, with the new `onset` key among the diagnostics."""
    active = is_active(states)
    fitted = refit_family(family.inner, states[active, family.inner_state])
    dated = states[:, detector.STATE.age_known] != 0.0
    onset = family.onset
    entered, ages = family.healthy_spans(states)
    if family.onsets_are_rare and np.count_nonzero(active) >= _FEWEST_ONSETS:
        onset = onset.model_copy(update={"age": fit_onset_rate(entered, ages, active, dated)})
    elif np.count_nonzero(active & dated) >= _FEWEST_ONSETS:
        # A state does not say that its unit failed while healthy.
        lifetime = fit_lifetime(ages[dated], active[dated], unseen=onset.sudden)
        onset = onset.model_copy(update={"age": lifetime})
    document = onset.model_dump(exclude_none=True)
    return replace(fitted, diagnostics={**fitted.diagnostics, "onset": document})
