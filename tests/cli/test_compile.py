import os
import re
import subprocess
import sys

import pytest

from tests.support.cli import run_cli
from tests.support.unit_a import model
from tests.support.workers import Deployment, reading

WORKER = """
import sys
import streamprog
from streamprog.engine.warm_up import warm_up

rules = [{"name": "soon", "p_fail_above": 0.1, "horizon": 3.0}]
fleet = streamprog.Fleet(streamprog.load(sys.argv[1]), rules)
warm_up(fleet)
assert fleet.update("a", range(12), {"y": range(12)})
fleet.estimates()
"""
SETTINGS = '[archive]\npath = "archive"\n[[alerts]]\nname = "soon"\nrul_below = 3.0'


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )


@pytest.mark.timeout(900)
def test_nothing_is_left_to_compile_for_a_model(tmp_path):
    model().save(path := tmp_path / "model.json")
    assert "All is compiled" in python("-m", "streamprog", "compile", path).stderr
    account = python("-c", WORKER, path, NUMBA_DEBUG_CACHE="1").stdout
    assert "data loaded" in account
    assert "data saved" not in account


def test_a_missing_model_is_named(tmp_path):
    result = run_cli("compile", tmp_path / "absent.json")
    assert result.code == 2
    assert "absent.json" in result.err


def kernels_in(account):
    """Those that a process needed, whether or not an earlier one had left them in the cache."""
    return set(re.findall(r"data (?:loaded from|saved to) (.*)", account))


@pytest.mark.cluster
@pytest.mark.timeout(900)
def test_a_worker_needs_no_kernel_that_was_not_compiled_ahead(tmp_path, broker, capfd):
    debug = {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
    with Deployment(tmp_path, broker, settings=SETTINGS) as deployment:
        ahead = python("-m", "streamprog", "compile", deployment.folder / "model.json", **debug)
        worker = deployment.spawn(environment=debug)
        deployment.send(*(reading(unit, step, step) for step in range(9) for unit in "ab"))
        deployment.settle()
        worker.end()
        worker = deployment.spawn(environment=debug)
        late = {"unit": "a", "time": 4.5, "event": "replaced"}
        deployment.send(late, {"unit": "b", "time": 9, "event": "retired"})
        worker.wait_for_line("rebuilt")
        deployment.settle()
        assert worker.metric("units") == 1
        assert deployment.alerts()
    needed = kernels_in(capfd.readouterr().out)
    assert needed
    assert needed - kernels_in(ahead.stdout) == set()
