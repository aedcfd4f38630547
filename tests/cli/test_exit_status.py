"""1 where what a command examined is at fault, and 2 where it could not examine it."""

import json

import pytest

PRICES = "t;EUR/MWh\n11.05.2025 00:00;1\n11.05.2025 01:00;2\n"
HAN = "han: [{id: a, scenario: HKS7}]"
NOW = "now: 2025-05-11T00:00:00Z\n"
CAR = "{id: a, energy_kwh: 1, departure: 2025-05-12T00:00:00Z}"


@pytest.mark.parametrize(
    ("command", "content", "status"),
    [
        ("profiles validate", HAN, 1),
        ("profiles validate", "han: [", 2),
        ("profiles validate --ignore file-unreadable", "han: [", 2),
        ("profiles validate", "version: 2", 2),
        ("profiles validate", "[" * 40 + "]" * 40, 2),
        ("profiles dialects", HAN, 1),
        ("profiles dialects", "han: [", 2),
        ("prices show", PRICES, 0),
        ("prices show", PRICES + "11.05.2025 02:00;abc\n", 1),
        ("prices show", PRICES + "11.05.2025 01:00;3\n", 1),
        ("prices show", '{"unix_seconds": [1, 2], "price": [1, "abc"]}', 1),
        ("prices show", '{"unix_seconds": [1, 2', 2),
        ("prices show", '{"data": [{"of": "another kind"}]}', 2),
        ("prices show", PRICES.replace("EUR/MWh", "price"), 2),
        ("plan", NOW + f"vehicles: [{CAR}]", 0),
        ("plan", NOW + f"vehicles: [{CAR.replace('1,', '-1,')}]", 1),
        ("plan", NOW + "vehicles: [", 2),
        ("plan", "some words", 2),
        pytest.param("plan", NOW + f"vehicles: [{', '.join([CAR] * 101)}]", 2, id="too many cars"),
        ("pki lint", "-----BEGIN CERTIFICATE-----\nMIIB", 2),
    ],
)
def test_the_status_says_whether_the_file_was_examined(smgwkit, tmp_path, command, content, status):
    (path := tmp_path / "file").write_text(content)
    outcome = smgwkit(*command.split(), path, "--format", "json")
    assert outcome.status == status
    assert isinstance(json.loads(outcome.out or "{}"), dict)
    assert str(path) in outcome.err or status < 2


def test_a_wrong_value_in_an_options_file_is_no_verdict(smgwkit, tmp_path):
    (tmp_path / "prices.csv").write_text(PRICES)
    (tmp_path / "tariff.yaml").write_text("vat_percent: much")
    assert smgwkit("prices", "show", tmp_path / "prices.csv", "--tariff", tmp_path / "tariff.yaml").status == 2


def test_an_unreadable_file_hides_no_other_files_findings(smgwkit, stock_pki):
    files = [stock_pki.folder / name for name in ("aemp/tls.key", "cls/han.crt")]
    outcome = smgwkit("pki", "lint", *files, "--at", "2100-01-01", "--format", "json")
    assert [each["code"] for each in json.loads(outcome.out)["findings"]] == ["cert-expired"]
    assert (outcome.status, "tls.key" in outcome.err) == (2, True)
