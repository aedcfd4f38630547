import json
import stat

import pytest

from smgwkit.pki import Identity, Pki, load_certificates
from smgwkit.pki.lint import RULES
from support.certificates import openssl


@pytest.fixture
def pki(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Pki.init("pki")


@pytest.fixture
def certificates(smgwkit):
    def run(*arguments):
        outcome = smgwkit("pki", *arguments, "--format", "json")
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)["certificates"]

    return run


def test_a_new_pki_passes_its_own_lint_and_is_not_overwritten(smgwkit, tmp_path):
    made = smgwkit("pki", "init", tmp_path)
    files = list(tmp_path.rglob("*.crt"))
    assert (made.status, len(files)) == (0, 19)
    assert str(tmp_path / "aemp/tls.crt") in made.out
    linted = smgwkit("pki", "lint", *files, "--format", "json")
    assert (linted.status, json.loads(linted.out)) == (0, {"findings": []})
    assert smgwkit("pki", "init", tmp_path).status == 2


def test_a_certificates_life(smgwkit, certificates, pki):
    triple = certificates("issue", "pki", "emt", "shop", "--use", "triple", "--days", "10", "--host", "shop.lab")
    assert [each["use"] for each in triple] == ["tls", "sig", "enc"]
    verify = ("pki", "verify", triple[0]["certificate"], "--pki", "pki", "--role", "aemp", "--format", "json")
    assert json.loads(smgwkit(*verify).out)["path"] == ["shop.EMT", "smgwkit-Test.CA", "SM-Test-Root.CA"]
    late = smgwkit(*verify, "--at", "2200-01-01")
    assert (late.status, json.loads(late.out)["reason"]) == (1, "expired")

    certificates("revoke", "pki", "shop", "--use", "tls", "--reason", "key-compromise")
    assert json.loads(smgwkit(*verify).out)["reason"] == "revoked"
    assert "Key Compromise" in openssl("crl", "-in", "pki/crl.pem", "-noout", "-text").stdout
    assert json.loads(smgwkit("pki", "crl", "pki", "--days", "7", "--format", "json").out)["revoked"] == 1

    assert len(certificates("rollover", "pki")) == 3
    assert len(certificates("renew", "pki", "shop")) == 3
    assert smgwkit(*verify).status == 0
    old_trust = ("pki", "verify", triple[0]["certificate"], "--trust", "pki/ca/root-1.crt")
    assert [smgwkit(*old_trust, *more).status for more in ([], ["--untrusted", "pki/ca/link-2.crt"])] == [1, 0]
    listed = [each["status"] for each in certificates("list", "pki") if each["name"] == "shop.EMT"]
    assert listed == ["revoked"] + ["valid"] * 5


def test_commissioning_the_gateway_of_init(smgwkit, certificates, pki):
    operating = certificates("commission", "pki", "EKIT0000000001")
    assert [each["certificate"] for each in operating] == [f"pki/gateway/{use}.crt" for use in ("tls", "sig", "enc")]
    assert "revoked" in smgwkit("pki", "verify", "pki/gateway/seal/tls.crt", "--pki", "pki").err


def test_signing_a_request_from_openssl(smgwkit, certificates, pki):
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:brainpoolP256r1", "-nodes", "-keyout", "my.key")
    openssl("req", "-new", *key, "-subj", "/CN=mine", "-out", "my.csr")
    assert certificates("sign", "pki", "emt", "my.csr")[0]["name"] == "mine.EMT"
    assert pki.trust_store().verify(Identity.load("my.crt", "my.key").certificates, role="emt", use="tls")
    assert smgwkit("pki", "sign", "pki", "emt", "my.csr").status == 2
    assert "sign its request again" in smgwkit("pki", "renew", "pki", "mine").err


@pytest.mark.parametrize("options", [[], ["--legacy"]])
def test_openssl_opens_the_pkcs12(smgwkit, pki, tmp_path, options):
    (tmp_path / "password").write_text("grüße\r\n")
    assert smgwkit("pki", "export", "pki/aemp/tls.crt", "a.p12", "--password-file", "password", *options).status == 0
    openssl("pkcs12", "-in", "a.p12", "-passin", "pass:grüße", "-nodes", "-out", "back.pem")
    assert Identity.load("back.pem", "back.pem").certificates == pki.identity("aemp").certificates
    assert stat.S_IMODE((tmp_path / "a.p12").stat().st_mode) == 0o600
    assert openssl("pkcs12", "-in", "a.p12", "-passin", "pass:wrong", "-noout", check=False).returncode


def test_export_adds_the_key_only_when_asked(smgwkit, pki, tmp_path):
    aemp = pki.identity("aemp")
    for arguments in (["a.pem"], ["b.pem", "--with-key"], ["c.der", "--with-key"]):
        assert smgwkit("pki", "export", "pki/aemp/tls.crt", *arguments).status == 0
    assert "PRIVATE" not in (tmp_path / "a.pem").read_text()
    assert tuple(load_certificates("a.pem")) == Identity.load("b.pem", "b.pem").certificates == aemp.certificates
    assert Identity.load("c.der", "c.key.der").certificates == (aemp.certificate,)
    assert "aemp.EMT" in openssl("x509", "-inform", "DER", "-in", "c.der", "-noout", "-subject").stdout
    assert smgwkit("pki", "export", "pki/aemp/tls.crt", "pki/root.crt").status == 2


def test_lint_reports_in_every_format_and_ignores_by_code(smgwkit, pki):
    file = pki.issue("emt", "shop", broken="wrong-curve", into="bad").certificate_path
    text = smgwkit("pki", "lint", file)
    assert (text.status, text.out.splitlines()[-1]) == (1, "1 error in 1 file")
    (finding,) = json.loads(smgwkit("pki", "lint", file, "--format", "json").out)["findings"]
    assert finding.keys() >= {"code", "severity", "message", "location", "clause"}
    (result,) = json.loads(smgwkit("pki", "lint", file, "--format", "sarif").out)["runs"][0]["results"]
    assert (result["ruleId"], result["level"]) == ("wan-curve", "error")
    assert result["locations"][0]["physicalLocation"] == {"artifactLocation": {"uri": "pki/bad/tls-wrong-curve.crt"}}
    ignoring = smgwkit("pki", "lint", file, "--ignore", "cert-expired,WAN-CURVE")
    assert (ignoring.status, ignoring.out) == (0, "no findings in 1 file (1 ignored)\n")
    assert len(json.loads(smgwkit("pki", "rules", "--format", "json").out)["rules"]) == len(RULES)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("list nowhere", "holds no PKI"),
        ("init pki/root.crt", "this is a file, not a folder"),
        ("init new --gateway-id 12345", "no gateway id"),
        ("issue pki emt a --days 1 --not-after 2040-01-01", "either"),
        ("issue pki emt a --not-after 31.12.2040", "not a time"),
        ("issue pki emt a --not-after 2040-01-01T00:00", "offset"),
        ("issue pki emt a --into aemp", "exists already"),
        ("revoke pki nobody", "has issued no"),
        ("renew pki sub-ca.crt", "rollover"),
        ("verify pki/aemp/tls.crt", "whom to trust"),
        ("lint pki/aemp/tls.key", "only PRIVATE KEY"),
        ("lint pki/root.crt --ignore typo", "no rule has the code"),
        ("export pki/aemp/tls.crt x.p12 --key pki/gwa/tls.key", "does not belong"),
    ],
)
def test_what_cannot_be_done_exits_2_with_the_cause(smgwkit, pki, command, cause):
    outcome = smgwkit("pki", *command.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err
