"""What every registered family promises about its fit and its refit."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from streamprog.errors import InputError
from streamprog.models.inference.packed import Packed
from streamprog.models.registry import refit_family
from streamprog.models.rul.rul import summarise
from tests.models.suite import PROBABILITIES, first, over_examples


def check_recovered(example, parameters, names):
    for name in names:
        truth, tolerance = example.document["parameters"][name], example.recovered[name]
        assert parameters[name] == pytest.approx(truth, rel=tolerance), name


def changed(histories, change):
    return [replace(history, values=change(history.values.copy())) for history in histories]


def noise_only(histories):
    generator = np.random.default_rng(1)
    return changed(histories, lambda values: generator.normal(size=values.shape))


AWKWARD = {
    "one unit": lambda histories: histories[:1],
    "one unit with two readings": lambda histories: [first(histories[0], 2)],
    "two readings a unit": lambda histories: [first(history, 2) for history in histories],
    "one reading a unit": lambda histories: [first(history, 1) for history in histories],
    "identical units": lambda histories: [histories[0]] * 4,
    "a constant signal": lambda histories: changed(histories, np.ones_like),
    "no trend": noise_only,
    "a falling signal": lambda histories: changed(histories, np.negative),
    "a straight line": lambda histories: [
        replace(each, values=each.values * 0 + each.ages[:, None]) for each in histories
    ],
    "nothing but gaps": lambda histories: changed(histories, lambda values: values * np.nan),
}


@over_examples(having="recovered")
def test_fit_recovers_the_parameters(example):
    histories = example.fleet[0]
    fitted = example.fit(histories)
    assert fitted.converged
    check_recovered(example, fitted.parameters, example.recovered)
    family = example.model.replace(parameters=fitted.parameters).family
    likelihood = family.log_likelihood(Packed(histories).states(family)).sum()
    assert fitted.log_likelihood == pytest.approx(likelihood, abs=0.5)


@over_examples(having="refitted")
def test_refit_from_states_alone_finds_the_population_and_keeps_the_structure(example):
    stale = example.model.replace(parameters=example.document["parameters"] | example.refitted)
    refitted = refit_family(stale.family, Packed(example.fleet[0]).states(stale.family))
    assert refitted.converged
    check_recovered(example, refitted.parameters, example.refitted)
    assert stale.replace(parameters=refitted.parameters).structure == stale.structure


@over_examples(limit=1)
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_data_give_a_usable_model_with_a_warning_or_a_reason(example, kind):
    histories = AWKWARD[kind](example.fleet[0][:12])
    try:
        fitted = example.fit(histories)
    except InputError as error:
        assert len(str(error).split()) > 8
        return
    assert fitted.warnings
    json.dumps(asdict(fitted), allow_nan=False)
    family = example.model.replace(parameters=fitted.parameters).family
    states = Packed([first(history, 5) for history in example.fleet[0][:3]]).states(family)
    assert all(np.all(part >= 0) for part in summarise(family, states, PROBABILITIES, [1.0]))


@over_examples(limit=1)
def test_unknown_option_or_fixed_parameter_is_refused(example):
    for choice in ({"options": {"colour": 1}}, {"fixed": {"colour": 1}}):
        with pytest.raises(InputError, match="colour"):
            example.fit(example.fleet[0][:12], **choice)


@over_examples(limit=1, families=["noisy-normal-gamma", "ou-covariate"])
@pytest.mark.parametrize("kind", ["one unit", "two readings a unit", "no trend", "a straight line"])
def test_awkward_data_survive_the_sampler_and_the_standard_errors(example, kind):
    fitted = example.fit(AWKWARD[kind](example.fleet[0][:12]), quick=False)
    assert fitted.warnings
    json.dumps(asdict(fitted), allow_nan=False)
