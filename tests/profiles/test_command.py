"""`smgwkit profiles`, as a user runs it."""

import json
import shutil
import subprocess
import sys

import jsonschema
import pytest
import yaml

from smgwkit.profiles import load_profiles
from smgwkit.profiles.dialect import BUNDLED

EXAMPLES = BUNDLED.parent / "examples"
CLEAN = """\
han:
  - id: küche
    name: Wärmepumpe für Straße 1
    scenario: HKS3
    max_session_seconds: 172800
    certificate: certificates/ems.crt
"""


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(EXAMPLES / "certificates", tmp_path / "certificates")
    return tmp_path


def findings_of(outcome):
    return [(finding["location"], finding["code"]) for finding in json.loads(outcome.out)["findings"]]


@pytest.mark.parametrize("path", [EXAMPLES.parent, *sorted(EXAMPLES.glob("*.yaml"))], ids=lambda path: path.name)
@pytest.mark.parametrize("at", ["2025-01-01", "2060-01-01"])
def test_examples_are_clean_for_years(smgwkit, path, at):
    outcome = smgwkit("profiles", "validate", path, "--at", at, "--format", "json")
    assert (outcome.status, findings_of(outcome)) == (0, [])


def test_the_lint_objects_only_to_the_examples_long_lifetime(smgwkit):
    outcome = smgwkit("pki", "lint", *EXAMPLES.rglob("*.crt"), "--at", "2030-01-01", "--format", "json")
    assert {code for _, code in findings_of(outcome)} == {"han-lifetime", "wan-lifetime"}


def test_examples_hold_no_private_key():
    assert [path for path in EXAMPLES.rglob("*.*") if b"PRIVATE KEY" in path.read_bytes()] == []


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("bom.yaml", CLEAN.encode("utf-8-sig")),
        ("utf16.yaml", CLEAN.replace("\n", "\r\n").encode("utf-16")),
        ("utf16be.yaml", CLEAN.encode("utf-16-be")),
        ("windows.YML", CLEAN.replace("\n", "\r\n").replace("/", "\\").encode("cp1252")),
        ("decomposed.yaml", CLEAN.replace("ü", "u\u0308").encode()),
        ("spelling.yaml", CLEAN.replace("HKS3", "hks3").replace("172800", "48h").encode()),
        ("zeros.yaml", CLEAN.replace("172800", "0172800").encode()),
        ("set.json", json.dumps(yaml.safe_load(CLEAN), ensure_ascii=False).encode("utf-16")),
        (
            "set.toml",
            '[[han]]\r\nid = "küche"\r\nname = "Wärmepumpe für Straße 1"\r\nscenario = "Hks 3"\r\n'
            'max_session_seconds = "2d"\r\ncertificate = "certificates/ems.crt"'.encode("utf-8-sig"),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_as_people_save_it_gives_the_same_set(folder, name, content):
    (folder / "clean.yaml").write_bytes(CLEAN.encode())
    (folder / name).write_bytes(content)
    assert load_profiles(folder / name) == load_profiles(folder / "clean.yaml")


def test_yaml_surprises_keep_their_value(folder):
    (folder / "a.yaml").write_text(
        "han: [{id: 007, name: no, scenario: HKS2, consumer_id: 1.10, username: 12:30, password: 0x1F, attempts: 010}]"
    )
    (han,) = load_profiles(folder / "a.yaml").han
    assert (han.id, han.name, han.consumer_id, han.username, han.attempts) == ("007", "no", "1.10", "12:30", 10)
    assert han.password.get_secret_value() == "0x1F"


def test_one_run_reports_every_file_at_its_line(smgwkit, folder):
    (folder / "a.json").write_text('{"han": [\n{"id": "a",\n "id": "a",\n "scenario": "HKS7"}]}')
    (folder / "b.toml").write_text(
        '[[han]]\nid = "b"\nscenario = "HKS3"\ncertificate = "certificates/ems.crt"\n\n'
        '[[han]]\nid = "a"\nscenario = "HKS4"\ncertificate = "certificates/ems.crt"\naddresses = [\n "a:1",\n "b",\n]\n'
    )
    (folder / "c.yaml").write_text("han: [\n")
    outcome = smgwkit("profiles", "validate", folder, "--format", "json")
    assert [(location.removeprefix(f"{folder}/"), code) for location, code in findings_of(outcome)] == [
        ("a.json:3", "key-duplicate"),
        ("a.json:4", "field-invalid"),
        ("b.toml:7", "id-duplicate"),
        ("b.toml:12", "address-invalid"),
        ("c.yaml:2", "file-unreadable"),
    ]
    assert outcome.status == 2


def test_a_flood_of_faults_ends_at_a_limit(smgwkit, tmp_path, monkeypatch):
    monkeypatch.setattr("smgwkit.profiles.reading.MAX_FINDINGS", 1000)
    (tmp_path / "a.json").write_text(json.dumps({"proxy": [{"start": {"times": ["x"] * 1100}}] * 3}))
    (tmp_path / "0.json").write_text(json.dumps({"han": [{"addresses": ["x"] * 10_000}]}))
    outcome = smgwkit("profiles", "validate", tmp_path)
    assert outcome.status == 2
    assert "more than the limit of 10,000 values" in outcome.out
    assert "more than the limit of 1,000 faults" in outcome.out
    assert "more than the limit of 1,000 findings" in outcome.out


def test_text_sarif_and_ignoring(smgwkit, folder):
    path = folder / "a.yaml"
    path.write_bytes(CLEAN.replace("max_session_seconds", "max_sesion_seconds").encode())
    text = smgwkit("profiles", "validate", path)
    assert text.status == 1
    assert f"{path}:5: error field-unknown" in text.out
    assert "did you mean 'max_session_seconds'?" in text.out
    (result,) = json.loads(smgwkit("profiles", "validate", path, "--format", "sarif").out)["runs"][0]["results"]
    assert result["locations"][0]["physicalLocation"]["region"] == {"startLine": 5}
    assert smgwkit("profiles", "validate", path, "--ignore", "field-unknown").status == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["validate", "absent.yaml"], "no such file"),
        (["validate", "certificates"], "no YAML, JSON or TOML file"),
        (["validate", EXAMPLES, "--vendor", "teben"], "did you mean 'theben'"),
        (["new", "--pki", "certificates"], "pki init"),
    ],
)
def test_what_cannot_be_examined_exits_with_2(smgwkit, folder, monkeypatch, arguments, cause):
    monkeypatch.chdir(folder)
    outcome = smgwkit("profiles", *arguments)
    assert outcome.status == 2
    assert cause in outcome.err


@pytest.mark.parametrize("hks", [3, 4, 5])
def test_new_writes_a_commented_valid_set(smgwkit, pki, now, tmp_path, hks):
    path, at = tmp_path / "sets" / "new.yaml", ("--at", now.isoformat())
    new = ("profiles", "new", "--pki", pki.folder, "--hks", hks, "--admin", "gwa.lab:1", "gwa.lab:2", *at)
    assert smgwkit(*new, "-o", path).status == 0
    assert smgwkit(*new, "-o", path).status == 2
    outcome = smgwkit("profiles", "validate", path, "--whole", "--trust", pki.trust_path, *at)
    assert outcome.out == "no findings in 5 profiles of 1 file\n"
    assert "# At most 172800" in path.read_text()
    (tmp_path / "inline.yaml").write_text(smgwkit(*new).out)
    assert load_profiles(tmp_path / "inline.yaml") == load_profiles(path)
    assert load_profiles(path).proxy[0].scenario == f"HKS{hks}"


def test_the_table_of_dialects_has_the_users_own(smgwkit, tmp_path):
    (tmp_path / "own.toml").write_text('dialect = "own"\nscenarios = ["hks4"]\n')
    outcome = smgwkit("profiles", "dialects", EXAMPLES / "hks5.yaml", "--dialects", tmp_path, "--format", "json")
    verdicts = {row["dialect"]: row["verdict"] for row in json.loads(outcome.out)["dialects"]}
    expected = {"ppc": "works", "efr": "unknown", "theben": "fails", "wan-cls": "after-convert", "own": "fails"}
    assert expected.items() <= verdicts.items()


def test_convert_rewrites_or_says_why_not(smgwkit, tmp_path):
    source, result = EXAMPLES / "hks3.yaml", tmp_path / "out.yaml"
    refusal = smgwkit("profiles", "convert", source, "--vendor", "sagemcom", "-o", result)
    assert (refusal.status, result.exists()) == (1, False)
    assert "but no HKS3" in refusal.err
    done = smgwkit("profiles", "convert", source, "--vendor", "scheme-required", "-o", result)
    assert "becomes https://aemp.example:8883" in done.err
    assert smgwkit("profiles", "validate", result, "--vendor", "scheme-required").status == 0


def test_an_outside_validator_takes_the_examples_by_our_schema(smgwkit):
    schema = json.loads(smgwkit("profiles", "schema").out)
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for path in EXAMPLES.glob("*.yaml"):
        validator.validate(yaml.safe_load(path.read_text()))
    assert not validator.is_valid(yaml.safe_load(CLEAN.replace("scenario", "szenario")))


def test_validate_loads_nothing_that_it_does_not_need():
    script = (
        "import atexit, sys; from smgwkit.cli.main import main;"
        "atexit.register(lambda: print(*sys.modules, file=sys.stderr)); main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", script, "profiles", "validate", EXAMPLES]
    modules = set(subprocess.run(command, capture_output=True, text=True, check=True).stderr.split())
    ours = {name.split(".")[1] for name in modules if name.startswith("smgwkit.")}
    assert ours == {"base", "cli", "pki", "profiles"}
    heavy = {"OpenSSL", "asyncio", "sqlite3", "ssl", "rich", "numpy", "fastapi", "httpx", "amqtt", "tomllib"}
    assert modules & (heavy | {"smgwkit.pki.ca.authority", "smgwkit.profiles.convert"}) == set()
