"""The manual's `python` and `console` examples run, page by page, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest

from tests.support.cli import run_cli
from tests.support.manual import BLOCK, DOCS, ROOT, blocks, keep_pictures

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def examples(page):
    """test_examples.py runs the pages that need a kernel or a broker."""
    return [] if page.stem in ("engines", "live-feed") else blocks(page, "python", "console")


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def starter(demo_files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("starter")
    assert run_cli("init", folder).code == 0
    return shutil.copytree(demo_files, folder, dirs_exist_ok=True)


@pytest.mark.xdist_group("docs")
@pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.stem)
def test_the_examples_run(page, starter, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(starter, tmp_path / "work"))
    names = {"__name__": "__main__"}
    for kind, text in examples(page):
        if kind == "python":
            exec(compile(text, str(page), "exec"), names)
            continue
        for line in re.findall(r"^\$ (.*)", text.replace("\\\n", " "), re.MULTILINE):
            program, *arguments = shlex.split(line, comments=True)
            result = run_cli(*arguments)
            assert (program, result.code) == ("streamprog", 0), f"{line}\n{result.err}"
    for name, function in list(names.items()):
        if name.startswith("test_"):
            function()
    keep_pictures(tmp_path / "work")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            anchors = [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in anchors, f"{path}#{anchor}"
