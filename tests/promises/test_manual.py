"""The release's Python examples still run, and its specs and configs mean what they meant."""

import shutil

import pytest

from streamprog.formats.config.config import load_config
from streamprog.formats.config.spec import load_spec
from tests.promises.samples import RELEASE, expected_in

STARTER = RELEASE / "starter"


@pytest.fixture(scope="module")
def starter(demo_files, tmp_path_factory):
    """The release's model, specs and configs, beside readings from today's simulator."""
    folder = tmp_path_factory.mktemp("starter")
    shutil.copytree(demo_files, folder, dirs_exist_ok=True)
    return shutil.copytree(STARTER, folder, dirs_exist_ok=True)


@pytest.mark.xdist_group("docs")
@pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")
@pytest.mark.parametrize("page", sorted(RELEASE.glob("manual/*")), ids=lambda page: page.stem)
def test_the_examples_still_run(page, starter, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(starter, tmp_path / "work"))
    names = {"__name__": "__main__"}
    exec(compile(page.read_text(), str(page), "exec"), names)
    for name, function in list(names.items()):
        if name.startswith("test_"):
            function()


def cut_to(then, now):
    """`now` without the keys that have been added since."""
    if isinstance(then, dict):
        return {key: cut_to(value, now[key]) for key, value in then.items()}
    if isinstance(then, list):
        return [cut_to(*pair) for pair in zip(then, now, strict=True)]
    return now


@pytest.mark.parametrize("name", expected_in(STARTER))
def test_specs_and_configs_keep_their_values_and_defaults(name):
    path, then = STARTER / name, expected_in(STARTER)[name]
    loaded = load_spec(path) if name.startswith("models") else load_config(path, {})
    assert cut_to(then, loaded.model_dump(mode="json", warnings="error")) == then
