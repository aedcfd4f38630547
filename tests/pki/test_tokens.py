import copy
import sqlite3
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.kdf.kbkdf import KBKDFCMAC, CounterLocation, Mode
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import InputError, RefusedError, SmgwkitError, StorageError
from smgwkit.pki.keys import (
    KeyUse,
    TokenSpec,
    change_pin,
    create_token,
    describe_token,
    open_token,
    read_pin,
    unblock,
)
from smgwkit.pki.keys.layers import derive
from smgwkit.pki.keys.pkcs11_uri import Pkcs11Uri, parse_pkcs11_uri
from smgwkit.wire import cms
from support.tokens import NOW, PIN, PUK, new_tokens

hexa = bytes.fromhex


@pytest.fixture(params=["software", "pkcs11"])
def spec(request, tmp_path):
    with new_tokens(request.param, tmp_path, "one") as (made,):
        yield made


@pytest.fixture
def token(spec):
    with spec.open() as opened:
        yield opened


@pytest.fixture
def file(tmp_path):
    with new_tokens("software", tmp_path, "one") as (made,):
        return Path(made.location)


def test_cmac_vectors_of_nist_sp_800_38b(token):
    block = hexa("6bc1bee22e409f96e93d7e117393172a")
    token.install_secret("128", KeyUse.MAC, hexa("2b7e151628aed2a6abf7158809cf4f3c"))
    token.install_secret("256", KeyUse.MAC, hexa("603deb1015ca71be2b73aef0857d77811f352c073b6108d72d9810a30914dff4"))
    assert token.cmac("128", block).hex() == "070a16b46b4d4144f79bdd9dd04a287c"
    assert token.cmac("256", block).hex() == "28a7023f452e8f82bd4bf28d8c37c35c"


def test_key_wrap_vector_of_rfc_3394_section_4_6(token):
    wrapped = hexa("28c9f404c4b810f4cbccb35cfb87f8263f5786e2d80ed326cbc7f0e71a99f43bfb988b9b7a02dd21")
    token.install_secret("kek", KeyUse.WRAP, bytes(range(32)))
    token.install_secret("plain", KeyUse.MAC, hexa("00112233445566778899aabbccddeeff") + bytes(range(16)))
    token.unwrap_secret("unwrapped", KeyUse.MAC, wrapped, wrap_with="kek")
    assert token.cmac("unwrapped", b"x") == token.cmac("plain", b"x")
    with pytest.raises(RefusedError, match="altered"):
        token.unwrap_secret("altered", KeyUse.MAC, wrapped[::-1], wrap_with="kek")
    assert "altered" not in token.labels()


def test_kdf_vector_of_nist_cavp(token):
    """KBKDF, counter mode, CMAC_AES128, 8-bit counter before the fixed input, count 0."""
    key = hexa("dff1e50ac0b69dc40f1051d46c2b069c")
    fixed = hexa(
        "c16e6e02c5a3dcc8d78b9ac1306877761310455b4e41469951d9e6c2245a064b33fd8c3b01203a7824485bf0a64060c4"
        "648b707d2607935699316ea5"
    )
    token.install_secret("key", KeyUse.MAC, key)
    assert derive(token, "key", fixed, 16).hex() == "8be8f0869b3c0ba97b71863d1b9f7813"
    peer = KBKDFCMAC(AES, Mode.CounterMode, 32, 1, None, CounterLocation.BeforeFixed, None, None, fixed)
    assert derive(token, "key", fixed, 32) == peer.derive(key)


def test_a_generated_key_is_the_one_that_was_wrapped(token):
    token.install_secret("kek", KeyUse.WRAP, bytes(32))
    token.unwrap_secret("copy", KeyUse.MAC, token.generate_secret("new", KeyUse.MAC, wrap_with="kek"), wrap_with="kek")
    assert token.cmac("copy", b"x") == token.cmac("new", b"x")


def test_a_key_has_one_use_and_is_never_overwritten(token):
    token.install_secret("wraps", KeyUse.WRAP, bytes(32))
    token.install_secret("macs", KeyUse.MAC, bytes(32))
    with pytest.raises(InputError, match="holds no mac key 'wraps'"):
        token.cmac("wraps", b"x")
    with pytest.raises(InputError, match="holds no wrap key 'macs'"):
        token.generate_secret("new", KeyUse.MAC, wrap_with="macs")
    with pytest.raises(InputError, match="already holds"):
        token.generate_private_key("macs", ec.SECP256R1())
    with pytest.raises(InputError, match="holds no private key"):
        token.private_key("macs")


def test_keys_last_and_are_listed_by_folder(spec):
    with spec.open() as token:
        for label in ("a/1", "a/Zähler", "a/b/1", "ab/1"):
            token.install_secret(label, KeyUse.MAC, bytes(32))
        public_key = token.generate_private_key("ca", ec.BrainpoolP384R1()).public_key()
        token.cmac("a/1", b"x")
        token.delete("a/1")
        with pytest.raises(InputError):
            token.cmac("a/1", b"x")
    with pytest.raises(StorageError):
        token.labels()
    with spec.open() as token:
        assert token.labels("a") == ["a/Zähler"]
        assert token.labels() == ["a/Zähler", "a/b/1", "ab/1", "ca"]
        assert token.private_key("ca").public_key() == public_key


@pytest.mark.parametrize(
    "curve", [ec.SECP256R1, ec.SECP384R1, ec.BrainpoolP256R1, ec.BrainpoolP384R1, ec.BrainpoolP512R1]
)
def test_private_keys_sign_certificates_and_serve_cms(token, curve):
    key = token.generate_private_key("sig", curve())
    name = x509.Name.from_rfc4514_string("CN=token")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, NOW, NOW + timedelta(1))
    builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
    certificate = builder.sign(copy.deepcopy(key), hashes.SHA384())
    certificate.verify_directly_issued_by(certificate)
    parties = {"signer_certificate": certificate, "recipient_certificate": certificate}
    assert cms.unseal(cms.seal(b"body", signer_key=key, **parties), recipient_key=key, **parties) == b"body"
    signature = key.sign(hashes.Hash.hash(hashes.SHA256(), b"x"), ec.ECDSA(Prehashed(hashes.SHA256())))
    key.public_key().verify(signature, b"x", ec.ECDSA(hashes.SHA256()))
    with pytest.raises(RefusedError, match="cannot leave"):
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def test_softhsm_itself_refuses_to_reveal_our_keys(tmp_path):
    from pkcs11 import Attribute, ObjectClass

    with new_tokens("pkcs11", tmp_path, "one") as (spec,), spec.open() as token:
        token.install_secret("kek", KeyUse.WRAP, bytes(32))
        token.generate_secret("new", KeyUse.MAC, wrap_with="kek")
        token.generate_private_key("sig", ec.BrainpoolP256R1())
        session = token._login.session
        kinds = ObjectClass.SECRET_KEY, ObjectClass.PRIVATE_KEY
        keys = [key for kind in kinds for key in list(session.get_objects({Attribute.CLASS: kind}))]
        flags = [(key[Attribute.SENSITIVE], key[Attribute.EXTRACTABLE], key[Attribute.DECRYPT]) for key in keys]
        assert flags == [(True, False, False)] * 3


def test_changing_and_resetting_the_pin_keeps_the_keys(spec):
    with spec.open() as token:
        token.install_secret("key", KeyUse.MAC, bytes(32))
        expected = token.cmac("key", b"x")
    change_pin(spec.location, PIN, "Gru\u0308ße 1")
    with pytest.raises(InputError, match="wrong PIN"):
        spec.open()
    open_token(spec.location, "Grüße 1").close()
    with pytest.raises(InputError, match="wrong PUK"):
        unblock(spec.location, "00000000", PIN)
    unblock(spec.location, PUK, PIN)
    with spec.open() as token:
        assert token.cmac("key", b"x") == expected


def test_a_token_can_be_open_twice_but_not_without_the_pin(spec, token):
    with pytest.raises(InputError, match="wrong PIN"):
        open_token(spec.location, "000000")
    with spec.open() as second:
        second.install_secret("key", KeyUse.MAC, bytes(32))
    assert len(token.cmac("key", b"x")) == 16


def test_three_wrong_pins_in_a_row_block_the_software_token(file):
    for outlook in ("tries left: 2", "tries left: 1", None, "tries left: 2", "tries left: 1", "is blocked"):
        if outlook is None:
            open_token(file, PIN).close()
        else:
            with pytest.raises(InputError, match=outlook):
                open_token(file, "000000")
    with pytest.raises(InputError, match="is blocked"):
        open_token(file, PIN)
    unblock(file, PUK, "new pin")
    assert describe_token(file).pin_tries_left == 3


def test_ten_wrong_puks_end_unblocking(file):
    for _ in range(10):
        with pytest.raises(InputError, match="wrong PUK"):
            unblock(file, "00000000", PIN)
    with pytest.raises(InputError, match="blocked for good"):
        unblock(file, PUK, PIN)


def test_the_file_is_private_holds_no_clear_key_and_is_never_overwritten(file):
    with open_token(file, PIN) as token:
        token.install_secret("key", KeyUse.MAC, b"a recognisable key of 32 bytes..")
    before = file.read_bytes()
    assert b"recognisable" not in before
    assert file.stat().st_mode & 0o777 == 0o600
    with pytest.raises(InputError, match="never overwritten"):
        create_token(file, pin=PIN, puk=PUK, kdf_cost=1)
    assert file.read_bytes() == before


def test_a_key_cannot_be_moved_to_another_label_or_use(file):
    with open_token(file, PIN) as token:
        token.install_secret("a", KeyUse.MAC, bytes(32))
        token.install_secret("b", KeyUse.WRAP, bytes(32))
    with closing(sqlite3.connect(file)) as database:
        database.executescript("UPDATE keys SET label = 'c' WHERE label = 'a'; UPDATE keys SET use = 'mac'")
    with open_token(file, PIN) as token:
        for label in "bc":
            with pytest.raises(StorageError, match="damaged or was altered"):
                token.cmac(label, b"x")


def test_a_value_of_the_wrong_type_is_damage(file):
    with closing(sqlite3.connect(file)) as database:
        schema = database.execute("SELECT sql FROM sqlite_schema WHERE name = 'credentials'").fetchone()[0]
    content = file.read_bytes()
    file.write_bytes(content.replace(schema.encode(), schema.replace("salt BLOB", "salt TEXT").encode()))
    with pytest.raises(InputError, match="damaged"):
        open_token(file, PIN)


@given(position=st.integers(0, 20_000), junk=st.binary(min_size=1, max_size=8), cut=st.booleans())
def test_a_damaged_file_gives_the_right_key_or_our_error(file, position, junk, cut):
    with open_token(file, PIN) as token:
        if not token.labels():
            token.install_secret("key", KeyUse.MAC, bytes(32))
        expected = token.cmac("key", b"x")
    content, damaged = file.read_bytes(), file.with_name("damaged")
    position = position if position % 2 else position // 400 * 4096 % len(content) + 4096 - position % 400
    damaged.write_bytes(content[:position] + (b"" if cut else junk + content[position + len(junk) :]))
    try:
        with open_token(damaged, PIN) as token:
            assert token.cmac("key", b"x") == expected
    except SmgwkitError as error:
        assert str(damaged) in str(error)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_pin_file_as_people_save_it(tmp_path, encoding):
    (tmp_path / "pin").write_bytes("Grüße 1 \r\n\r\n".encode(encoding))
    assert read_pin(tmp_path / "pin", "UNUSED") == "Grüße 1"


def test_the_pin_comes_from_the_environment(file, monkeypatch):
    monkeypatch.delenv("SMGWKIT_PIN", raising=False)
    with pytest.raises(InputError, match="SMGWKIT_PIN"):
        TokenSpec(str(file)).open()
    monkeypatch.setenv("OWN_PIN", PIN)
    TokenSpec(str(file), pin_env="OWN_PIN").open().close()


@given(st.text(min_size=1), st.text(min_size=1))
def test_pkcs11_uris_round_trip(label, module):
    assert parse_pkcs11_uri(str(Pkcs11Uri(label, module))) == Pkcs11Uri(label, module)


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("pkcs11:token=a?module-path=/none.so&pin-value=secret", "with no other part"),
        ("pkcs11:token=a?module-path=/none.so", "no such PKCS#11 module"),
        (f"pkcs11:token=a?module-path={__file__}", "the token failed"),
        (__file__, "not a software token"),
        ("/none.token", "no such token"),
    ],
    ids=range(5),
)
def test_a_wrong_location_is_explained(location, cause):
    with pytest.raises(SmgwkitError, match=cause) as raised:
        open_token(location, PIN)
    assert "secret" not in str(raised.value)


def test_two_paths_to_one_pkcs11_module_share_its_login(tmp_path):
    with new_tokens("pkcs11", tmp_path, "one") as (spec,), spec.open() as token:
        uri = parse_pkcs11_uri(spec.location)
        (tmp_path / "alias.so").symlink_to(uri.module_path)
        with TokenSpec(str(Pkcs11Uri(uri.token, str(tmp_path / "alias.so"))), spec.pin_file).open() as same:
            same.install_secret("kek", KeyUse.WRAP, bytes(32))
        assert token.labels() == ["kek"]
