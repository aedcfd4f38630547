"""Each rule has a fixture of its name. `# expect: CODE` marks every finding at its line; any other one fails."""

import json
import re
from pathlib import Path

import pytest

from smgwkit.profiles.rules import RULES


@pytest.mark.parametrize("code", RULES)
def test_fixture_has_exactly_its_findings(code, fixtures, smgwkit, monkeypatch, now, tmp_path):
    monkeypatch.chdir(fixtures)
    path = Path(f"{code}.yaml")
    text = path.read_text(encoding="utf-8")
    marks = [(n, mark) for n, line in enumerate(text.split("\n"), 1) for mark in re.findall(r"# expect: (\S+)", line)]
    expected = [(f"{path}:{line}", mark) for line, mark in marks]
    options = "".join(re.findall(r"# options: (.*)", text)).split()
    if code == "file-skipped":  # Only a file that is found in a folder is skipped.
        (tmp_path / path).write_text(text)
        path, expected = tmp_path, [(str(tmp_path / path), code)]

    outcome = smgwkit("profiles", "validate", "_base.yaml", path, "--at", now.isoformat(), "--format", "json", *options)

    findings = json.loads(outcome.out)["findings"]
    assert code in [mark for _, mark in expected]
    assert [(finding["location"], finding["code"]) for finding in findings] == expected
    assert all(finding["clause"] and finding["fix"] and finding["message"] for finding in findings)
    unexamined = code in ("file-unreadable", "format-version")
    assert outcome.status == (2 if unexamined else int(RULES[code].severity == "error"))


def test_rules_are_listed_and_documented(smgwkit):
    listed = [rule["code"] for rule in json.loads(smgwkit("profiles", "rules", "--format", "json").out)["rules"]]
    manual = (Path(__file__).parents[2] / "docs" / "profiles.md").read_text(encoding="utf-8")
    assert listed == list(RULES)
    assert [code for code in listed if f"`{code}`" not in manual] == []
