"""Every family against values that were computed by brute force."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from streamprog.engine.fleet import Fleet
from streamprog.engine.model import Model
from streamprog.models.families.gig_drift import steps
from streamprog.models.families.gig_drift.family import GigDrift
from streamprog.models.families.gig_drift.gig import scaled_log_normaliser
from streamprog.models.families.gig_drift.steps import STATE
from streamprog.models.family import FamilyContext
from streamprog.models.registry import FAMILIES
from streamprog.models.rul.rul import Rul

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
CASES = [
    pytest.param(family, case, id=f"{family}-{case['name']}")
    for family in FAMILIES
    for case in REFERENCE.get(family, [])
]


def unit_of(family, case):
    levels = np.array(case["y"]).reshape(len(case["t"]), -1)
    columns = {f"y{channel}": column for channel, column in enumerate(levels.T)}
    document = {"format": 1, "family": family, "signals": list(columns)}
    document |= {"threshold": case["threshold"], "parameters": case["params"]}
    if "covariate" in case:
        document["covariate"], columns["load"] = "load", np.array(case["covariate"], dtype=float)
    elif family != "gig-drift":
        document["start"] = {"time": 0.0, "level": 0.0}
    fleet = Fleet(Model(document))
    fleet.update(["a"] * len(levels), case["t"], columns)
    # One exactly read case starts above its threshold, which a fleet rightly takes for a failure.
    if fleet["a"].status == "failed":
        fleet.event("a", case["t"][-1], "cleared")
    return fleet["a"]


def check_posterior(posterior, expected):
    for name, value in expected["values"].items():
        assert posterior[name] == pytest.approx(value, rel=expected["rel_tol"], abs=0), name


def check_rul(rul, expected):
    absolute, relative = expected["cdf_abs_tol"], expected["quantile_rel_tol"]
    assert rul.cdf(expected["horizons"]) == pytest.approx(expected["cdf"], abs=absolute)
    for probability, value in expected["quantiles"].items():
        assert rul.quantile(float(probability)) == pytest.approx(value or math.inf, rel=relative)
    if "p_ever_fails" in expected:
        assert rul.p_ever_fails == pytest.approx(expected["p_ever_fails"], abs=absolute)
    if "mean" in expected:
        assert rul.capped_mean(math.inf) == pytest.approx(expected["mean"], rel=relative)


@pytest.mark.parametrize(("family", "case"), CASES)
def test_unit_matches_the_reference(family, case):
    unit, likelihood = unit_of(family, case), case["log_marginal_likelihood"]
    check_posterior(unit.posterior(), case["posterior"])
    assert unit.log_likelihood == pytest.approx(likelihood["value"], abs=likelihood["abs_tol"])
    for key in {"rul", "rul_true"} & set(case):
        check_rul(unit.rul(), case[key])


def test_gig_drift_is_exact_after_a_million_readings():
    (case,) = REFERENCE["gig_extreme"]
    order, rate, inverse_rate = case["gig"].values()
    dispersion = case["kappa"] ** 2
    parameters = {"alpha": 1.0, "beta": 1.0, "kappa": case["kappa"]}
    family = GigDrift(parameters, FamilyContext(thresholds=(case["distance_to_threshold"],)))
    state = family.initial_state("unknown age")
    state[STATE.phase] = steps.RUNNING
    state[STATE.steps], state[STATE.span] = -2 * order - 1, (rate - 1) * dispersion
    state[STATE.scatter] = (inverse_rate - 1) * dispersion

    gig = steps.posterior(state, family.constants)
    assert gig[:3] == pytest.approx((order, rate, inverse_rate), rel=1e-15)
    normaliser = scaled_log_normaliser(gig) - gig.root
    assert normaliser == pytest.approx(case["log_Z"]["value"], abs=case["log_Z"]["abs_tol"])
    check_posterior(family.posterior(state), case["posterior"])
    check_rul(Rul(family, state), case["rul"])
