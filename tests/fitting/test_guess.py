import polars as pl
import pytest

import streamprog
from streamprog.fitting.refit.full import spec_of
from tests.support.cli import run_cli
from tests.support.wearing import THRESHOLD, coverage, wearing_fleet

GUESS = {"signal": "wear", "new_level": 0.0, "threshold": THRESHOLD}


@pytest.mark.parametrize("life", [(90.0, 110.0), (2e5, 6e5), (0.1, 1.0), (1.0, 100.0)])
@pytest.mark.parametrize("levels", [(0.0, 10.0), (920.0, 840.0)])
def test_a_new_unit_has_the_range_of_lives_that_was_given(life, levels):
    model = streamprog.guess(signal="y", new_level=levels[0], threshold=levels[1], life=life)
    assert model.new_unit_life().quantile([0.05, 0.95]) == pytest.approx(life, rel=0.01)


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_refits_mend_a_guess_that_is_wrong_by_half(factor):
    readings, truth = wearing_fleet(30, 260, noise_sd=0.1)
    model = streamprog.guess(**GUESS, life=(42.0 * factor, 60.0 * factor))
    later = truth.filter(pl.col("start") > 120)
    with pytest.warns(streamprog.StreamprogWarning, match="refit"):
        refitted = streamprog.replay(readings, model, refit_every=1500).estimates
    assert coverage(streamprog.replay(readings, model).estimates, later) < 0.75
    assert 0.85 <= coverage(refitted, later) <= 0.96


def test_the_command_writes_a_model_whose_full_refit_chooses_a_family(tmp_path):
    flags = ["--signal", "wear", "--new-level", 0, "--threshold", THRESHOLD, "--life", 40, 60]
    assert run_cli("guess", *flags, "-o", tmp_path / "model.json").code == 0
    model = streamprog.load(tmp_path / "model.json")
    assert model.version == streamprog.guess(**GUESS, life=(40, 60)).version
    assert (spec_of(model).family, spec_of(model).threshold) == ("auto", (THRESHOLD,))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"life": (60, 40)}, "short life and then a long one"),
        ({"life": (0, 40)}, "life"),
        ({"life": 50}, "life"),
        ({"new_level": THRESHOLD}, "are equal"),
        ({"new_level": float("nan")}, "new_level"),
    ],
)
def test_an_impossible_guess_is_refused(keys, words):
    with pytest.raises(streamprog.InputError, match=words):
        streamprog.guess(**GUESS | {"life": (40, 60)} | keys)
