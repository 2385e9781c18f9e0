"""The worked examples that need more than an interpreter, and the examples in docstrings."""

import doctest
import inspect
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import streamprog
from streamprog.consumers.replay.replay import Run
from streamprog.evaluation.backtest import Backtest
from tests.support.broker import free_ports
from tests.support.browser import expect
from tests.support.cli import run_cli
from tests.support.manual import DOCS, blocks, keep_pictures
from tests.support.workers import wait_for
from tests.test_public_interface import recorded

pytestmark = pytest.mark.filterwarnings("ignore::streamprog.StreamprogWarning")
THINGS = {name: getattr(streamprog, name) for name in streamprog.__all__}
THINGS |= {"Run": Run, "Backtest": Backtest}


@pytest.mark.parametrize("name", THINGS)
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    """A member's example goes on from its class's."""
    monkeypatch.chdir(tmp_path)
    thing, prefix = THINGS[name], f"python {name}."
    members = [line.removeprefix(prefix) for line in recorded() if line.startswith(prefix)]
    found = [inspect.getattr_static(thing, m, None) for m in sorted(members) if m.isidentifier()]
    for each in [thing, *(member for member in found if hasattr(member, "__get__"))]:
        assert ">>> " in (each.__doc__ or ""), each
        text = thing.__doc__ if each is thing else f"{thing.__doc__}\n\n{each.__doc__}"
        test = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
        assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed


def test_the_engines_run_in_a_jupyter_kernel(tmp_path):
    cells = [
        nbformat.v4.new_code_cell(t) for _, t in blocks(DOCS / "examples/engines.md", "python")
    ]
    notebook = nbformat.v4.new_notebook(cells=cells)
    client = NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}})
    client.execute()
    shown = [[kind for out in cell.outputs for kind in out.get("data", ())] for cell in cells]
    assert "text/html" in shown[1]
    assert any(output.output_type == "display_data" for output in cells[1].outputs)
    assert shown[2].count("image/png") == 1
    assert "rul_p50" in cells[-1].outputs[0].data["text/html"]
    keep_pictures(tmp_path)


@pytest.mark.xdist_group("broker")
def test_the_live_feed_reaches_the_page(broker, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (port,), running = free_ports(1), []
    with ExitStack() as processes:
        for kind, text in blocks(DOCS / "examples/live-feed.md", "console", "toml", "sh", "python"):
            text = text.replace("127.0.0.1:9092", broker)
            if kind == "console":
                assert run_cli(*text.split()[2:]).code == 0
            elif kind == "toml":
                Path("pumps.toml").write_text(text)
            elif kind == "python":
                wait_for(lambda: "joined the group" in Path("run.log").read_text(), "the worker")
                exec(text, {})
            for line in text.splitlines() if kind == "sh" else ():
                words = line.split()[:-1]
                log = processes.enter_context(Path(f"{words[1]}.log").open("w"))
                listen = ["--port", str(port if words[1] == "serve" else 0)]
                running.append(
                    subprocess.Popen([sys.executable, "-m", *words, *listen], stderr=log)
                )
                processes.callback(running[-1].wait)
                processes.callback(running[-1].terminate)
        wait_for(lambda: f":{port}" in Path("serve.log").read_text(), "the page")
        page.goto(f"http://127.0.0.1:{port}")
        expect(page.locator("tbody .name")).to_have_text([f"pump-{n}" for n in range(1, 9)])
        expect(page.locator("#alerts .name")).to_have_count(2)
        page.screenshot(path="live-feed.png")
    keep_pictures(tmp_path)
