"""docs/stacks.md and the README of the recipes say what the matrix finds."""

import re
from pathlib import Path

import pytest

from support.manual import ROOT, commands
from support.stacks.cases import HAPROXY, HKS3_CLIENT, RECIPES, VARIANTS


@pytest.mark.parametrize("page", ["docs/stacks.md", "examples/stacks/README.md"])
def test_the_table_has_each_recipe_with_its_failures(page):
    rows = re.findall(r"^\|.*\| `(\S+\.\w+)` \|.*\| (?:Passes|Fails (.*)) \|$", (ROOT / page).read_text(), re.MULTILINE)
    listed = {Path(file).name: set(re.findall(r"`(.+?)`", failures)) for file, failures in rows}
    assert listed == {Path(case.recipe.path).name: set(case.cannot.split()) for case in RECIPES}


@pytest.mark.parametrize("case", [HAPROXY, HKS3_CLIENT], ids=str)
def test_the_page_quotes_a_recipes_own_commands(case):
    assert set(case.recipe.commands()) <= set(commands("stacks.md"))


def test_the_page_counts_the_variants():
    assert f" {len(VARIANTS)} variants " in (ROOT / "docs/stacks.md").read_text()
