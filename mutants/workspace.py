"""The copy that mutmut works on. It names modules by their paths, so the folders stand below smgwkit/ there."""

import ast
import json
import shutil
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

_UNWRAPPED = ("property", "cached_property", "model_validator", "field_validator")
_NO_PROCESSES = "not test_killed_processes"  # They import the checkout, and so would not meet the mutant.
# The first failure settles a mutant, so the quickest tests go first, and no failing example is shrunk.
_HURRY = """

from hypothesis import Phase as _Phase
from mutmut.state import state as _state

settings.register_profile("mutants", settings.default, phases=[_Phase.explicit, _Phase.generate])
settings.load_profile("mutants")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: _state().duration_by_test.get(item.nodeid, 0))
"""


def lay_out(folder: Path, sources: list[str], tests: list[str]) -> list[Path]:
    """Make a fresh copy, and return the files to mutate, relative to it."""
    project = (ROOT / "pyproject.toml").read_text()
    shutil.rmtree(folder, ignore_errors=True)
    packages = tomllib.loads(project)["tool"]["setuptools"]["package-dir"].values()
    for name, target in [*((name, f"smgwkit/{name}") for name in packages), ("tests", "tests")]:
        shutil.copytree(ROOT / name, folder / target, ignore=shutil.ignore_patterns("__pycache__"))
    with (folder / "tests" / "conftest.py").open("a") as conftest:
        conftest.write(_HURRY)
    roots = [folder / "smgwkit" / source for source in sources]
    paths = [path for root in roots for path in (sorted(root.rglob("*.py")) if root.is_dir() else [root])]
    for path in paths:
        path.write_text(without_decorators(path.read_text()))
    paths = [path.relative_to(folder) for path in paths]
    settings = {
        "source_paths": ["smgwkit"],
        "only_mutate": [path.as_posix() for path in paths],
        "pytest_add_cli_args_test_selection": tests,
        "pytest_add_cli_args": ["-p", "no:cacheprovider", "-p", "no:xdist", "--tb=line", "-k", _NO_PROCESSES],
        "timeout_multiplier": 5,
        "timeout_constant": 3,
        "use_git_change_detection": False,
    }
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    (folder / "pyproject.toml").write_text("\n".join([project, "[tool.mutmut]", *lines, ""]))
    return paths


def without_decorators(source: str) -> str:
    """mutmut passes over decorated methods. So `@property` becomes `name = property(name)` below its method."""
    lines = source.splitlines()
    classes = [node for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]
    for method in reversed([node for each in classes for node in each.body if isinstance(node, ast.FunctionDef)]):
        for decorator in method.decorator_list[:1]:
            if (text := ast.unparse(decorator)).partition("(")[0] in _UNWRAPPED:
                lines.insert(method.end_lineno, f"{' ' * method.col_offset}{method.name} = {text}({method.name})")
                del lines[decorator.lineno - 1 : decorator.end_lineno]
    return "\n".join([*lines, ""])
