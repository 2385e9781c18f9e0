import json

import pytest

import streamprog
from tests.support.cli import run_cli
from tests.support.fleets import wiener_fleet

QUICK = "--threshold 10 --time-scale linear --no-forest"


@pytest.fixture
def wear(tmp_path):
    wiener_fleet().write_csv(tmp_path / "wear.csv")
    return tmp_path / "wear.csv"


def test_fit_writes_the_model_and_sums_it_up(wear, tmp_path):
    result = run_cli("fit", wear, *QUICK.split(), "-o", tmp_path / "model.json")
    model = streamprog.load(tmp_path / "model.json")
    for fact in (model.version, "600 readings of 20 lives", "In a backtest", "out of sample"):
        assert fact in result.out


def test_the_command_and_the_library_give_one_model(wear):
    printed = run_cli("fit", wear, "--threshold", 10, "--family", "gig-drift").out
    assert json.loads(printed) == streamprog.fit(wear, threshold=10, family="gig-drift").to_dict()


def test_flags_override_the_spec_and_the_model_can_be_piped(wear, tmp_path):
    spec = tmp_path / "spec.toml"
    spec.write_text('family = "gig-drift"\nthreshold = 5.0\nhorizon = 7.0\n[fixed]\ntau = 1.0\n')
    flags = "--family adaptive-drift --threshold 12 --no-gate --fix sigma2_eps=0 --start-level 0"
    document = json.loads(run_cli("fit", wear, "--spec", spec, *flags.split()).out)
    assert (document["family"], document["threshold"], document["horizon"]) == (
        "adaptive-drift",
        12,
        7,
    )
    assert (document["parameters"]["sigma2_eps"], document["start"]["level"]) == (0, 0)
    assert "gate" not in document


def test_fit_never_overwrites_its_data(wear):
    before = wear.read_bytes()
    assert run_cli("fit", wear, "--threshold", 10, "-o", wear).code == 2
    assert wear.read_bytes() == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--run-to-failure"),
        ("--spec lazer", 'Did you mean "laser"'),
        ("--threshold nan", "finite"),
        ("--threshold 10 --family gig-drift --fix tau", "NAME=VALUE"),
        ("--threshold 10 --family gig-drift --fix tua=1", 'Did you mean "tau"'),
        ("--threshold 10 --time-scale cubic", "'exp' or 'power'"),
    ],
)
def test_bad_usage_exits_2_and_writes_nothing(flags, message, wear, tmp_path):
    result = run_cli("fit", wear, "-o", tmp_path / "model.json", *flags.split())
    assert result.code == 2
    assert message in result.err
    assert not (tmp_path / "model.json").exists()
