"""Modules import each other in no circle, and a class's name has one meaning."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [path.relative_to(ROOT) for path in (ROOT / "streamprog").rglob("*.py")]
NAMES = [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in SOURCES]
MODULES = {
    name: ast.parse((ROOT / path).read_bytes()) for name, path in zip(NAMES, SOURCES, strict=True)
}

# `model.save(path)` and `Fleet.load(path)` call the formats, which import those classes.
SAVE_AND_LOAD = {
    "streamprog.engine.model": "streamprog.formats.stored.model_file",
    "streamprog.engine.fleet": "streamprog.formats.stored.checkpoint",
}
ONE_ROLE_IN_SEVERAL_FAMILIES = {"Population", "_Fit"}
TITLES_OF_PUBLISHED_SCHEMAS = {"Life"}


def imports_of(module):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import, which this check cannot follow"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_the_only_import_circles_are_those_behind_save_and_load():
    graph = {module: set(imports_of(module)) for module in MODULES}
    for module, format_module in SAVE_AND_LOAD.items():
        graph[module].remove(format_module)
    TopologicalSorter(graph).prepare()  # Its CycleError lists the modules of a circle.


def test_no_class_name_has_two_meanings():
    homes = defaultdict(list)
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(module)
    for name in ONE_ROLE_IN_SEVERAL_FAMILIES:
        assert all(module.startswith("streamprog.models.") for module in homes.pop(name))
    for name in TITLES_OF_PUBLISHED_SCHEMAS:
        homes[name].remove("streamprog.formats.messages.schemas")
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}
