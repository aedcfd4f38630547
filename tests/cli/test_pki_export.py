"""What `pki export` writes, read back by keytool and openssl."""

import re
import stat
import subprocess

import pytest

from smgwkit.pki import Identity, Pki, load_certificates
from smgwkit.pki.identity import fingerprint
from support.certificates import openssl
from support.peers import program


@pytest.fixture(autouse=True)
def pki(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "password").write_text("changeit\n")
    return Pki.init("pki")


def keytool_list(store, password):
    command = [program("keytool"), "-J-Duser.language=en", "-list", "-keystore", store, "-storepass", password]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


@pytest.mark.parametrize(
    ("command", "password", "kind"),
    [
        ("trust.crt trust.p12", "", "PKCS12"),
        ("trust.crt trust.p12 --password-file password", "changeit", "PKCS12"),
        ("gateway/han.crt han.pfx --truststore --legacy --password-file password", "changeit", "PKCS12"),
        ("trust.crt trust.jks --password-file password", "changeit", "JKS"),
        ("gateway/han.crt han.jks", "", "JKS"),
    ],
)
def test_keytool_trusts_every_certificate(smgwkit, pki, command, password, kind):
    pki.rollover()  # Two roots of one name.
    source, store, *options = command.split()
    assert "a truststore with" in smgwkit("pki", "export", f"pki/{source}", store, *options).err
    listed = keytool_list(store, password).stdout
    assert f"Keystore type: {kind}" in listed
    trusted = {each.replace(":", "").lower() for each in re.findall(r"trustedCertEntry, \n.*: (\S+)", listed)}
    assert trusted == {fingerprint(each) for each in load_certificates(f"pki/{source}")}
    assert "PrivateKeyEntry" not in listed


def test_jks_is_bound_to_its_password(smgwkit):
    smgwkit("pki", "export", "pki/trust.crt", "trust.jks", "--password-file", "password")
    assert "password was incorrect" in keytool_list("trust.jks", "another").stdout


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("tls.crt a.key", "a.key"),
        ("tls.key a.pem", "a.pem"),
        ("tls.crt a.key.der", "a.key.der"),
        ("tls.crt a.der", "a.key.der"),
    ],
)
def test_sec1_key_names_its_curve_and_is_private(smgwkit, tmp_path, command, file):
    source, out = command.split()
    assert "the key as SEC1" in smgwkit("pki", "export", f"pki/aemp/{source}", out, "--sec1").err
    parsed = openssl("asn1parse", "-inform", "DER" if file.endswith("der") else "PEM", "-in", file).stdout
    assert re.search(r"INTEGER +:01\n.*OCTET STRING.*\n.*cont \[ 0 \].*\n.*:brainpoolP256r1", parsed)
    assert Identity.load("pki/aemp/tls.crt", file)
    assert stat.S_IMODE((tmp_path / file).stat().st_mode) == 0o600


def test_sec1_key_with_a_password_beside_its_certificate(smgwkit, tmp_path):
    smgwkit("pki", "export", "pki/aemp/tls.crt", "a.pem", "--sec1", "--password-file", "password")
    assert "BEGIN EC PRIVATE KEY-----\nProc-Type: 4,ENCRYPTED" in (tmp_path / "a.pem").read_text()
    openssl("ec", "-in", "a.pem", "-passin", "file:password", "-out", "back.key")
    assert Identity.load("a.pem", "back.key")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("trust.crt trust.bks", "names no format"),
        ("cls/han.crt a.jks --with-key", "keytool -importkeystore"),
        ("cls/han.crt a.p12 --sec1", "PEM or DER"),
        ("cls/han.crt a.p12 --truststore --with-key", "holds no key"),
        ("cls/han.crt a.der --sec1 --password-file password", "cannot have a password"),
        ("trust.crt a.der --truststore", "DER holds one certificate"),
        ("trust.crt a.p12 --with-key", "trust.key"),
        ("trust.crt a.key", "trust.key"),
    ],
)
def test_refusal_writes_nothing(smgwkit, tmp_path, command, cause):
    outcome = smgwkit("pki", "export", *f"pki/{command}".split())
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
    assert {each.name for each in tmp_path.iterdir()} == {"pki", "password"}
