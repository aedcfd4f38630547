"""What import-linter's contracts cannot see: circles between any two modules, and calls."""

import ast
import graphlib
import tomllib
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["root_packages"]
CLOCK_AND_FILES = {"now", "utcnow", "today", "open", "print", "read_bytes", "read_text", "write_bytes", "write_text"}


def test_no_import_forms_a_circle_even_for_typing():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 400


def calls_to_clock_or_files(path):
    """A method of the same name on `self` is the module's own."""
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.Call(func=ast.Attribute(value=ast.Name(id="self"))):
                pass
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) if name in CLOCK_AND_FILES:
                yield f"{path.relative_to(ROOT)}: {name}"


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [("ems/control", []), ("aemp/fleet", []), ("wire", ["wire/prices/reading.py: read_bytes"])],
)
def test_the_rules_and_the_protocols_call_no_clock_and_open_no_file(folder, allowed):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    assert [call for path in paths for call in calls_to_clock_or_files(path)] == allowed
