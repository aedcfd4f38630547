"""Importing late: a folder's public names on first use, and optional extras with a helpful refusal."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec

from .errors import InputError


def lazy_exports(package: str, modules: dict[str, list[str]]) -> Callable[[str], object]:
    """Make a package's `__getattr__`, so that a command loads only the modules that it uses."""
    module_of = {name: module for module, names in modules.items() for name in names}

    def export(name: str) -> object:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(module_of[name], package), name)

    return export


def require_extra(extra: str, module: str) -> None:
    """Refuse, with the command that helps, unless the top-level `module` of an extra is installed."""
    if find_spec(module) is None:
        raise InputError(
            f"this needs the extra '{extra}', which is not installed. "
            f"In the smgwkit checkout, run: pip install '.[{extra}]'"
        )
