import base64
import json
from contextlib import suppress

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, pkcs7
from hypothesis import given, settings
from hypothesis import strategies as st

from smgwkit.base.errors import InputError, SmgwkitError
from smgwkit.pki import Identity, Pki
from smgwkit.pki.ca.authority import make_csr
from smgwkit.pki.crls import Crl
from smgwkit.pki.describe import device_id_of, is_quality_seal, role_of, use_of
from smgwkit.pki.encoding import parse_certificates, parse_crls, to_pem
from smgwkit.pki.keyfiles import key_file_content, load_key
from smgwkit.pki.lint import lint_certificates
from support.certificates import NOW, openssl


@pytest.fixture(scope="module")
def pki():
    return Pki.in_memory(now=NOW)


@pytest.fixture(scope="module")
def issued(pki):
    return pki.issue("emt", "shop", hosts=["shop.lab"], now=NOW)


def der(chain):
    return b"".join(each.public_bytes(Encoding.DER) for each in chain)


def pem(chain):
    return to_pem(chain).decode()


FORMS = {
    "windows": lambda chain: pem(chain).replace("\n", "\r\n").encode("utf-8-sig"),
    "powershell": lambda chain: pem(chain).encode("utf-16"),
    "commented": lambda chain: f"0 Zertifikat für Süd\n{pem(chain)}\n# Ende".encode("cp1252"),
    "indented": lambda chain: pem(chain).replace("\n", " \n    ").encode(),
    "one line": lambda chain: pem(chain).replace("\n", "").encode(),
    "from json": lambda chain: json.dumps(pem(chain)).encode(),
    "joined with marks": lambda chain: b"".join(pem([each]).strip().encode("utf-8-sig") for each in chain),
    "der": der,
    "der with newline": lambda chain: der(chain) + b"\r\n",
    "base64": lambda chain: base64.encodebytes(der(chain)),
    "hex": lambda chain: der(chain).hex().upper().encode(),
    "pkcs7 der": lambda chain: pkcs7.serialize_certificates(list(chain), Encoding.DER),
    "pkcs7 pem": lambda chain: pkcs7.serialize_certificates(list(chain), Encoding.PEM),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_gives_the_same_certificates(issued, form):
    found = parse_certificates(FORMS[form](issued.certificates), "file")
    assert (len(found), set(found)) == (2, set(issued.certificates))


def test_a_cut_bundle_is_never_taken_for_a_shorter_one(issued):
    for whole, first in [(to_pem(issued.certificates), to_pem([issued.certificate])), (der(issued.certificates), None)]:
        boundary = len(first or der([issued.certificate]))
        for length in range(boundary + 1, len(whole) - 1, 3):
            with pytest.raises(InputError, match="file"):
                parse_certificates(whole[:length], "file")


def test_key_and_chain_may_share_a_file_in_any_order(issued, tmp_path):
    both = tmp_path / "both.pem"
    both.write_bytes(to_pem(reversed(issued.certificates)) + key_file_content(issued.key))
    assert Identity.load(both, both).certificates == issued.certificates


def test_keys_as_openssl_writes_them(tmp_path):
    openssl("ecparam", "-name", "brainpoolP256r1", "-genkey", "-out", tmp_path / "sec1.pem")
    openssl("pkey", "-in", tmp_path / "sec1.pem", "-outform", "DER", "-out", tmp_path / "key.der")
    assert load_key(tmp_path / "sec1.pem").public_key() == load_key(tmp_path / "key.der").public_key()
    openssl("genpkey", "-algorithm", "ed25519", "-out", tmp_path / "other.pem")
    with pytest.raises(InputError, match="not an elliptic-curve key"):
        load_key(tmp_path / "other.pem")


@pytest.mark.parametrize("layout", [PrivateFormat.PKCS8, PrivateFormat.TraditionalOpenSSL])
def test_an_encrypted_key_is_named_as_such(issued, tmp_path, layout):
    encryption = serialization.BestAvailableEncryption(b"secret")
    (tmp_path / "key").write_bytes(issued.key.private_bytes(Encoding.PEM, layout, encryption))
    with pytest.raises(InputError, match="encrypted"):
        load_key(tmp_path / "key")


def test_an_identity_does_not_show_its_key(issued):
    assert "key=" not in repr(issued)


DAMAGE = st.lists(st.tuples(st.integers(0, 1500), st.integers(0, 255)), min_size=1, max_size=3)


def damaged(data, damage):
    changed = bytearray(data)
    for position, value in damage:
        changed[position % len(changed)] = value
    return bytes(changed)


@settings(max_examples=300)
@given(DAMAGE)
def test_a_damaged_certificate_gives_only_our_errors_and_never_verifies(pki, issued, damage):
    with suppress(SmgwkitError):
        chain = parse_certificates(damaged(der([issued.certificate]), damage), "file")
        lint_certificates([*chain, *issued.chain], "file", NOW)
        for describe in (role_of, use_of, device_id_of, is_quality_seal):
            describe(chain[0])
        pki.trust_store().verify(chain, NOW)
        assert chain[0].tbs_certificate_bytes == issued.certificate.tbs_certificate_bytes


@given(DAMAGE)
def test_damaged_requests_crls_and_keys_give_only_our_errors(pki, issued, tmp_path_factory, damage):
    with suppress(SmgwkitError):
        pki.sign(damaged(der([make_csr(issued.key, "emt", "shop")]), damage), "emt")
    with suppress(SmgwkitError):
        for crl in parse_crls(damaged(der(pki.refresh_crl(now=NOW)[:1]), damage), "file"):
            Crl.read(crl, "file").is_signed_by(issued.chain[0])
    path = tmp_path_factory.getbasetemp() / "damaged.key"
    for content in (key_file_content(issued.key), b'{"version": 1, "token": "none", "label": "a"}'):
        path.write_bytes(damaged(content, damage))
        with suppress(SmgwkitError):
            load_key(path)


@given(st.binary(max_size=60) | st.text("-BEGIN CERTIFICATE\n0=", max_size=60).map(str.encode))
def test_noise_is_refused(data):
    with pytest.raises(InputError):
        parse_certificates(data, "file")
