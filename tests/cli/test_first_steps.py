import re
import subprocess
import sys
from urllib.request import urlopen

import pytest

from streamprog.formats.config.config import load_config
from streamprog.formats.config.spec import load_spec
from tests.support.cli import run_cli
from tests.support.unit_a import model


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "streamprog", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "backtest" in result.stdout
    assert re.findall(r"\| +(numba|numpy|polars|scipy|pydantic|kafka)$", result.stderr, re.M) == []


def test_init_writes_specs_and_configs_that_load_and_keeps_edits(tmp_path):
    assert run_cli("init", tmp_path).code == 0
    specs, configs = (list((tmp_path / kind).iterdir()) for kind in ("models", "consumers"))
    assert len(list(map(load_spec, specs))) == 10
    assert len(list(map(load_config, configs))) == 3
    specs[0].write_text("mine")
    assert run_cli("init", tmp_path).code == 0
    assert specs[0].read_text() == "mine"


def test_the_demo_ends_by_itself_and_compares_with_the_truth():
    result = run_cli("demo", "--seconds", 0, "--trains", 3, "--port", 0)
    assert (result.code, "SIMULATED" in result.out, "/metrics" in result.err) == (0, True, True)
    assert 70 <= int(re.search(r"true RUL (\d+) %", result.out)[1]) <= 100


def test_the_demo_never_writes_over_a_file(tmp_path):
    (tmp_path / "model.json").write_text("mine")
    assert run_cli("demo", "--export", tmp_path).code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["model.json"]


def test_a_replay_serves_metrics_until_it_is_stopped(tmp_path):
    model().save(tmp_path / "model.json")
    (tmp_path / "a.csv").write_text("unit,time,y\na,0,0\na,3,3\n")
    arguments = ["replay", "a.csv", "--model", "model.json", "--serve", "--port", "0"]
    command, pipe = [sys.executable, "-m", "streamprog", *arguments], subprocess.PIPE
    with subprocess.Popen(command, cwd=tmp_path, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            notes = ""
            while "Still serving" not in notes and process.poll() is None:
                notes += process.stderr.readline()
            with urlopen(re.search(r"http://127\.0\.0\.1:\d+/metrics", notes)[0]) as answer:
                median = re.search(r'percentile="50",unit="a"} (\S+)', answer.read().decode())
        finally:
            process.terminate()
    assert (float(median[1]), process.returncode) == (pytest.approx(6.995, abs=2e-3), 0)
