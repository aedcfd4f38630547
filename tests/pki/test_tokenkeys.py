"""The CAs' keys and the SIG keys in either kind of token."""

import json
import subprocess
import sys

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from smgwkit.base.errors import InputError
from smgwkit.pki import Identity, Pki
from smgwkit.pki.tokenkeys import close_tokens
from support.certificates import openssl
from support.tokens import PIN, new_tokens


@pytest.fixture(params=["software", "pkcs11"])
def token(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with new_tokens(request.param, tmp_path, "authority") as (spec,):
        yield spec
        close_tokens()


def keys_in_files(folder):
    return {path.stem for path in folder.rglob("*.key") if b"PRIVATE KEY" in path.read_bytes()}


def test_a_whole_life_with_the_keys_in_a_token(smgwkit, token, tmp_path):
    assert smgwkit("pki", "init", "pki", "--token", token.location, "--pin-file", "pin").status == 0
    close_tokens()
    for command in ("issue pki emt shop --use triple", "rollover pki", "renew pki gwa --use sig", "revoke pki shop"):
        outcome = smgwkit("pki", *command.split())
        assert outcome.status == 0, outcome.err
    old_gwa_key = next((tmp_path / "pki/archive").glob("*.key"))
    assert "label" in json.loads(old_gwa_key.read_text())
    assert keys_in_files(tmp_path / "pki") == {"tls", "enc", "han"}
    assert not any(PIN.encode() + b'"' in path.read_bytes() for path in (tmp_path / "pki").rglob("*.key"))

    check = ("verify", "-x509_strict", "-crl_check_all", "-CAfile", "pki/trust.crt", "-CRLfile", "pki/crl.pem")
    assert "OK" in openssl(*check, "pki/gwa/sig.crt").stdout
    assert "revoked" in openssl(*check, "pki/issued/shop.emt/tls.crt", check=False).stderr

    gwa = Identity.load("pki/gwa/sig.crt", "pki/gwa/sig.key")
    algorithm = ec.ECDSA(hashes.SHA256())
    gwa.certificate.public_key().verify(gwa.key.sign(b"wake up", algorithm), b"wake up", algorithm)
    exported = smgwkit("pki", "export", "pki/gwa/sig.crt", "gwa.p12")
    assert "cannot leave its token" in exported.err
    assert not (tmp_path / "gwa.p12").exists()


def test_a_party_may_have_a_token_of_its_own_but_not_for_tls(token, tmp_path):
    pki = Pki.init("pki", parties=False)
    pki.renew(pki.issue("emt", "shop", use="sig", token=token))
    assert keys_in_files(tmp_path / "pki") == {"root-1", "sub-ca-1"}
    with pytest.raises(InputError, match="TLS library"):
        pki.issue("emt", "shop", token=token)


def test_another_process_needs_the_pin_to_sign_but_not_to_list(token, monkeypatch):
    def run(*arguments):
        return subprocess.run([sys.executable, "-m", "smgwkit.cli", "pki", *arguments], capture_output=True, text=True)

    monkeypatch.setenv("SMGWKIT_PIN", PIN)
    assert run("init", "pki", "--ca-only", "--token", token.location).returncode == 0
    monkeypatch.setenv("SMGWKIT_PIN", "654321")
    refused = run("issue", "pki", "emt", "shop")
    assert refused.returncode == 2
    assert "wrong PIN" in refused.stderr
    assert len(Pki.open("pki").entries()) == 2
