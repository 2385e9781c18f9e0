"""Attributes shift a unit's prior, in every family."""

from importlib import import_module

import numpy as np
import polars as pl
import pytest

import streamprog
from streamprog import Fleet
from streamprog.formats.tables import read_table
from streamprog.models.registry import FAMILIES
from streamprog.readings.values import attribute_code

pytestmark = pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")
RATES = {"steel": 1.0, "iron": 2.0}


def history(seed=0):
    """The make doubles the rate, the load raises it by 30 % a step, and the colour does nothing."""
    draw, frames = np.random.default_rng(seed), []
    for unit in range(80):
        make, load = "brass" if unit == 0 else [*RATES][unit % 2], round(draw.uniform(-1, 1), 3)
        rate = RATES.get(make, 3.0) * 1.3**load * draw.lognormal(0, 0.05)
        wear = np.cumsum(draw.normal(rate, 0.3, 2 if unit == 0 else 20))
        described = {"make": make, "load": load, "colour": str(draw.choice(["red", "blue"]))}
        frames.append(
            pl.DataFrame(
                {"unit": f"u{unit}", "time": 1.0 + np.arange(len(wear)), "y": wear, **described}
            )
        )
    return pl.concat(frames)


@pytest.fixture(scope="module")
def model():
    return streamprog.fit(
        history(), signals="y", threshold=100.0, attributes=["make", "load", "colour"],
        family="adaptive-drift", time_scale="linear", widen=False,
    )  # fmt: skip


def first_rul(model, **attributes):
    fleet = Fleet(model)
    fleet.update("new", 0.0, {"y": 0.0, **attributes})
    return fleet["new"].rul().quantile([0.05, 0.5, 0.95])


def test_a_new_unit_starts_from_its_own_kind(model):
    assert set(model.document.attribute_effects.rate) == {"make", "load"}
    for make, rate in RATES.items():
        for load in (-0.8, 0.8):
            low, median, high = first_rul(model, make=make, load=load)
            assert median == pytest.approx(100 / (rate * 1.3**load), rel=0.08)
            assert high / low < 1.7


def test_an_unseen_or_missing_value_gets_the_fleets_prior(model):
    fleet = first_rul(model.replace(attribute_effects=None))
    assert first_rul(model) == pytest.approx(fleet)
    assert first_rul(model, make="gold") == pytest.approx(fleet)


def test_a_rare_value_borrows_from_the_fleet(model):
    low, median, high = first_rul(model, make="brass", load=0.0)
    assert 100 / 3.0 < median < first_rul(model)[1]
    assert high / low > 2.0


@pytest.mark.parametrize("mass", ["1250,5", "1.250,5", "1 250,5", "1,250.5"])
def test_a_table_may_write_a_numeric_attribute_as_it_writes_any_number(model, mass, tmp_path):
    effects = {"rate": {"mass": {"slope": 0.001, "range": [0.0, 2000.0]}}}
    heavy = model.replace(attributes=["mass"], attribute_effects=effects)
    (signal,), expected = model.signals, Fleet(heavy)
    expected.update("a", 0, {signal: 0.0, "mass": 1250.5})
    (tmp_path / "a.csv").write_text(f"unit;time;{signal};mass\na;0;0;{mass}\n")
    assert (
        streamprog.replay(tmp_path / "a.csv", heavy).fleet.estimates().equals(expected.estimates())
    )


def test_an_attribute_that_is_a_code_keeps_its_spelling():
    codes = {"unit": ["a", "b"], "time": [0, 0], "depot": ["007", "010"], "fuse": ["12A", "16A"]}
    names = ["depot", "fuse"]
    table = read_table(codes | {"y": [0, 0]}, signals=["y"], labels=names, attributes=names)
    assert table.readings.select(names).rows() == [("007", "12A"), ("010", "16A")]


def test_messages_bring_attributes_as_labels_or_values(model, tmp_path):
    messages = [
        {"unit": "a", "time": 0, "values": {"y": 0, "load": 0.5}, "labels": {"make": "iron"}},
        {"unit": "b", "time": 0, "values": {"y": 0, "make": "iron"}, "labels": {"load": "0.5"}},
    ]
    fleet = streamprog.replay(messages, model).fleet
    fleet.save(tmp_path / "fleet")
    medians = Fleet.load(tmp_path / "fleet").estimates()["rul_p50"].to_list()
    assert medians == pytest.approx([first_rul(model, make="iron", load=0.5)[1]] * 2, rel=0.005)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_lives_shorter_at_a_higher_rate(name):
    example = import_module(f"tests.models.examples.{name.replace('-', '_')}").EXAMPLES[0].model
    effects = {"rate": {"make": {"values": {"fast": 0.4, "slow": -0.4}}}}
    model = example.replace(attributes=["make"], attribute_effects=effects)
    rows = np.repeat(model.layout.blanks[0][None], 3, axis=0)
    rows[:, model.layout.family] = model.family.initial_state("new unit")
    rows[:, model.layout.attributes] = [[attribute_code(v)] for v in ("fast", None, "slow")]
    fast, usual, slow = (model.rul_of(row).quantile(0.3) for row in rows)
    assert fast < usual < slow
