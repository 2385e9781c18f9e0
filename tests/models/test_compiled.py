"""What `streamprog.compiled` builds on numba's private parts."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamprog import compiled
from tests.models.interpreted import results

SOURCE = Path(compiled.__file__).parent
LEAF = """
from typing import NamedTuple
from streamprog.compiled import lean_kernel

class {name}(NamedTuple):
    value: float

@lean_kernel
def unpack(box):
    return {factor} * box.value

def boxed(value):
    return {name}(value)
"""
MIDDLE = """
from streamprog.compiled import hot_kernel
from streamprog.deep.er import leaf

@hot_kernel
def relay(box):
    return leaf.unpack(box)
"""
CALLER = """
from streamprog.compiled import kernel
from streamprog.deep.middle import (
    relay,
)

@kernel
def call(box):
    return relay(box)
"""
PROGRAM = """
from streamprog.caller import call
from streamprog.deep.er.leaf import boxed
print(call(boxed(1.0)), "loaded" if call.stats.cache_hits else "compiled")
"""


def python(*arguments, cwd, **environment):
    environment = os.environ | environment | {"PYTHONPATH": str(cwd)}
    command = [sys.executable, "-B", *arguments]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def small_package(folder):
    package = folder / "streamprog"
    (package / "deep" / "er").mkdir(parents=True)
    for name in ("compiled.py", "compiler.py", "arrays.py"):
        shutil.copy(SOURCE / name, package)
    for name, text in {"__init__": "", "caller": CALLER, "deep/middle": MIDDLE}.items():
        (package / f"{name}.py").write_text(text)
    return package


def test_a_folder_of_kernels_serves_a_package_in_another_place(tmp_path):
    def run(place, factor, kernels):
        package = small_package(tmp_path / place)
        (package / "deep" / "er" / "leaf.py").write_text(LEAF.format(factor=factor, name="Box"))
        caches = {"NUMBA_CACHE_DIR": str(package / "cache"), "STREAMPROG_KERNELS": str(kernels)}
        return python("-c", PROGRAM, cwd=package.parent, NUMBA_CPU_NAME="generic", **caches)

    assert run("built", 2.0, tmp_path / "kernels") == "2.0 compiled"
    moved = (tmp_path / "kernels").rename(tmp_path / "moved")
    assert [run("used", 2.0, moved), run("edited", 3.0, moved)] == ["2.0 loaded", "3.0 compiled"]
    (tmp_path / "file").touch()
    assert run("unwritable", 2.0, tmp_path / "file") == "2.0 compiled"


def test_editing_an_imported_kernel_recompiles_its_caller(tmp_path):
    package = small_package(tmp_path)

    def run(factor, name="Box"):
        (package / "deep" / "er" / "leaf.py").write_text(LEAF.format(factor=factor, name=name))
        return python("-c", PROGRAM, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    assert [run(2.0), run(2.0), run(3.0)] == ["2.0 compiled", "2.0 loaded", "3.0 compiled"]
    # The cache's index names the classes of a kernel's arguments, which an upgrade may rename.
    assert [run(3.0, "Crate"), run(3.0, "Crate")] == ["3.0 compiled", "3.0 loaded"]


def imported_modules(path):
    """The project's modules that a file imports as it loads, according to Python's own parser."""
    names = []
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    ours = (name.replace(".", "/") for name in names if name.startswith("streamprog."))
    return {file for name in ours if (file := SOURCE.parent / f"{name}.py").is_file()}


def test_the_cache_follows_every_import_in_the_source():
    for path in SOURCE.rglob("*.py"):
        assert set(compiled._digest_and_imports(path)[1]) >= imported_modules(path), path
        if path.name == "__init__.py":
            # The cache does not watch these.
            assert "streamprog.compiled" not in path.read_text(), path


def test_a_fleet_of_every_family_gives_the_same_results_without_compiling():
    printed = python("-m", "tests.models.interpreted", cwd=SOURCE.parent, NUMBA_DISABLE_JIT="1")
    assert json.loads(printed) == pytest.approx(results(), rel=1e-6)
