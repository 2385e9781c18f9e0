"""The release's model files and checkpoints mean what they meant, and carry on as they did."""

import polars as pl
import pytest

import streamprog
from tests.promises.samples import RELEASE, assert_same_estimates, expected_in

FOLDER = RELEASE / "fleets"
EXPECTED = expected_in(FOLDER)

pytestmark = pytest.mark.parametrize("case", EXPECTED)


def rows(case, *, saved):
    """Those that the checkpoint includes, or those that follow it."""
    history = pl.read_parquet(FOLDER / f"{EXPECTED[case]['clock']}.parquet")
    return history.filter(saved=saved).drop("saved")


def assert_estimates(fleet, case, *, saved):
    expected = pl.read_parquet(FOLDER / "estimates.parquet").filter(case=case, saved=saved)
    found = fleet.estimates(details=True).iter_rows(named=True)
    assert_same_estimates({row["unit"]: row for row in found}, expected)


def assert_carries_on(fleet, case):
    expected = EXPECTED[case]
    assert_estimates(fleet, case, saved=True)
    alerts = fleet.apply(rows(case, saved=False)).alerts
    assert_estimates(fleet, case, saved=False)
    assert [f"{a.unit} {a.rule} {a.state} {a.id}" for a in alerts] == expected["alerts"]
    assert (fleet.counts, fleet.marked()) == (expected["counts"], expected["marked"])


def load(case):
    return streamprog.Fleet.load(FOLDER / f"{case}.checkpoint")


def test_a_model_keeps_its_digests(case):
    for model in (streamprog.load(FOLDER / f"{case}.json"), load(case).model):
        assert model.version == EXPECTED[case]["version"]
        assert model.structure == EXPECTED[case]["structure"]


def test_a_checkpoint_carries_on(case):
    assert_carries_on(load(case), case)


def test_a_checkpoint_carries_on_after_a_swap_of_models_and_another_save(case, tmp_path):
    fleet = load(case)
    fleet.adopt(fleet.model.replace(horizon=99.0))
    fleet.save(tmp_path / "again")
    fleet = streamprog.Fleet.load(tmp_path / "again")
    fleet.adopt(streamprog.load(FOLDER / f"{case}.json"))
    assert_carries_on(fleet, case)


def test_a_model_file_gives_the_same_results_from_the_start(case):
    fleet = load(case).blank(streamprog.load(FOLDER / f"{case}.json"))
    fleet.apply(rows(case, saved=True))
    assert_carries_on(fleet, case)
