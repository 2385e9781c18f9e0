import os
import subprocess
import sys

import pytest

from tests.support.cli import run_cli
from tests.support.unit_a import model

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
