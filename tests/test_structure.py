"""What import-linter's contracts cannot see: circles between any two modules, and single names."""

import ast
import graphlib
import tomllib
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parent.parent
PACKAGES = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["root_packages"]
CLOCK_AND_FILES = {"now", "utcnow", "open", "read_bytes", "read_text", "write_bytes", "write_text"}
# All that the pure folders may take from outside. Before you add to it, see that it reads no clock and no file.
PURE_LIBRARIES = """
    OpenSSL abc asn1crypto bisect collections contextlib cryptography csv dataclasses datetime decimal defusedxml enum
    fractions functools hashlib heapq hmac io ipaddress itertools json math pydantic random re secrets struct threading
    typing uuid xml zlib zoneinfo
"""
PURE_NAMES = """
    Address is_ip_address Choice ConfigModel ConfigPath DescribedModel Model Seconds parse_seconds check_model
    first_fault suggest InputError LinkError ProtocolError RefusedError SmgwkitError WrongValueError lazy_exports
    decode_text printable BERLIN DEVICE_ID Identity MessageRefusedError Reason
    Device DevicePlan Leeway Limit Role minimum_power_w_of
"""


def test_no_import_forms_a_circle_even_for_typing():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 400


def impurities(path):
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.Attribute(value=ast.Name(id="self")):
                pass
            case ast.Attribute(value=ast.Name(id="date" | "datetime"), attr="today"):
                yield "today"
            case ast.Attribute(attr=name) if name in CLOCK_AND_FILES:
                yield name
            case ast.Call(func=ast.Name(id="open" | "print" | "input" as name)):
                yield name
            case ast.Import(names=names):
                yield from (each.name for each in names if each.name.split(".")[0] not in PURE_LIBRARIES.split())
            case ast.ImportFrom(level=0, module=module) if module.split(".")[0] not in PURE_LIBRARIES.split():
                yield module
            case ast.ImportFrom(module=str(module), names=names) if module.split(".")[0] in ("base", "pki", "planning"):
                yield from (each.name for each in names if each.name not in PURE_NAMES.split())


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("ems/control", []),
        ("aemp/fleet", []),
        ("wire", ["prices/reading.py: pathlib", "prices/reading.py: read_bytes"]),
    ],
)
def test_the_rules_and_the_protocols_read_no_clock_and_no_file(folder, allowed):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    assert [f"{path.relative_to(ROOT / folder)}: {name}" for path in paths for name in impurities(path)] == allowed
