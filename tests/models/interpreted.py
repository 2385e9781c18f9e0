"""Prints a few results of every family by way of a Fleet, to compare with and without the JIT."""

import json

import numpy as np

from streamprog import Fleet
from tests.models.suite import WEARING, examples_of

ONSET = {"rise": 1e-9, "age": {"median": 100.0, "spread": 0.5}}


def results():
    examples = [examples_of(family)[0] for family in WEARING]
    cases = [(example, example.model) for example in examples]
    extras = {"onset": ONSET, "stage": {"smoothing": 2.0}, "gate": {"scales": [1.0]}}
    cases.append((examples[0], examples[0].model.replace(**extras)))
    found = []
    for example, model in cases:
        ages = example.ages[:8]
        values = example.family.simulate(ages, np.random.default_rng(0)).values
        fleet = Fleet(model)
        fleet.update(["a"] * 8, ages, dict(zip(model.inputs, values.T, strict=True)))
        estimates = fleet.estimates().select("level", "rul_p05", "rul_p50").row(0)
        found += [*estimates, fleet["a"].log_likelihood]
    return found


if __name__ == "__main__":
    print(json.dumps(results()))
