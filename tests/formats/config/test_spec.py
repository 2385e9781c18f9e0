import pytest

from streamprog import InputError
from streamprog.formats.config.spec import Spec, load_spec, make_spec
from streamprog.formats.ready import ready_folder

READY = sorted(path.stem for path in ready_folder("models").glob("*.toml"))


@pytest.mark.parametrize("name", READY)
def test_ready_spec_loads_by_name_and_by_path_from_any_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    by_path = load_spec(ready_folder("models") / f"{name}.toml")
    assert load_spec(name) == load_spec(f"models/{name}.toml") == by_path != Spec()
    assert make_spec(by_path.to_dict()).to_dict() == by_path.to_dict()


def test_own_file_comes_before_a_ready_spec_of_the_same_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "laser.toml").write_text("threshold = 3.0")
    assert load_spec("laser.toml").threshold == (3.0,)


def test_missing_file_elsewhere_is_not_replaced_by_a_ready_spec(tmp_path):
    with pytest.raises(InputError, match="no such spec file"):
        load_spec(tmp_path / "laser.toml")


def test_overrides_merge_tables_key_by_key():
    base = {"threshold": 5, "stage": {"transform": "log"}, "table": {"unit_column": "id"}}
    spec = make_spec(base, threshold=None, stage={"bin": 2.0}, time_column="km", gate=False)
    assert (spec.threshold, spec.gate) == ((5.0,), False)
    assert (spec.stage.transform, spec.stage.bin) == ("log", 2.0)
    assert (spec.table.unit_column, spec.table.time_column) == ("id", "km")


def test_another_family_drops_the_choices_that_belonged_to_the_first():
    base = {"family": "gig-drift", "fixed": {"tau": 1.0}, "threshold": 5}
    assert make_spec(base, family="auto").to_dict() == {"threshold": [5.0]}
    assert make_spec(base, family="gig-drift").fixed == {"tau": 1.0}


def test_onset_is_switched_without_losing_its_settings():
    base = {"onset": {"readings": 7}}
    assert make_spec(base, onset=True).onset.readings == 7
    assert make_spec(base, onset=False).onset is False
    assert make_spec(None, onset=True).to_dict() == {"onset": {}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("treshold = 1", 'Did you mean "threshold"'),
        ('family = "gig"', "there is no family 'gig'"),
        ("threshold = nan", "finite"),
        ("threshold = true", "number"),
        ("horizon = 0", '"horizon"'),
        ('direction = "sideways"', "'up' or 'down'"),
        ("format = 2\nnew_key = 1", "Upgrade streamprog"),
        ('running_when = "import os"', "not one plain comparison"),
        ('signals = ["a", "a"]', "named twice"),
        ("threshold_sd = 1", "needs a threshold"),
        ("[fixed]\nmu = 1", "belong to one family"),
        ("[stage]\nbins = 3", 'Did you mean "bin"'),
        ("threshold =", "line 1"),
    ],
)
def test_bad_spec_is_refused_with_its_file_and_cause(text, message, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(text + "\n")
    with pytest.raises(InputError, match=message) as refusal:
        load_spec(path)
    assert "mine.toml" in str(refusal.value)
