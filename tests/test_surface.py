"""What is public stays."""

import re
from importlib import import_module

import pytest
import surface

from support.manual import PAGES, ROOT

FOLDERS = sorted(path.parent.name for path in ROOT.glob("*/py.typed"))


def test_nothing_public_is_gone_or_newly_required():
    assert surface.broken_promises(surface.recorded(), surface.current()) == []


@pytest.mark.parametrize(
    ("now", "faults"),
    [
        ({"f()": {"a*", "b", "c"}, "g()": {"d*"}}, []),
        ({"f()": {"a", "b"}}, []),
        ({}, ["f(): is gone"]),
        ({"f()": {"a*"}}, ["f(): b is gone"]),
        ({"f()": {"a*", "b*"}}, ["f(): b is now required"]),
        ({"f()": {"a*", "b", "c*"}}, ["f(): c is now required"]),
    ],
)
def test_only_additions_pass(now, faults):
    assert surface.broken_promises({"f()": {"a*", "b"}}, now) == faults


def test_the_manual_lists_exactly_the_exported_names_and_their_members_exist():
    exported = {(f"smgwkit.{each}", name) for each in FOLDERS for name in import_module(f"smgwkit.{each}").__all__}
    documented = list(surface.documented_names())
    assert {(package, name) for package, name, *_ in documented} == exported
    for package, name, _, members in documented:
        thing = getattr(import_module(package), name)
        assert [member for member in members if not surface.has_member(thing, member)] == [], name


@pytest.mark.parametrize("path", [*PAGES, *sorted(ROOT.glob("examples/*.py"))], ids=lambda path: path.name)
def test_the_manual_uses_public_names_only(path):
    text, folder = path.read_text(encoding="utf-8"), "|".join(FOLDERS)
    used = re.findall(rf"\b(smgwkit\.(?:{folder}))\.(\w+)", text)
    for package, names in re.findall(r"from (smgwkit\.\w+) import (.+)", text):
        used += [(package, name.strip()) for name in names.split(",")]
    assert [(package, name) for package, name in used if name not in import_module(package).__all__] == []
