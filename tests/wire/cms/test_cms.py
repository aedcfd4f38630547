import subprocess
import zlib
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from asn1crypto import cms as asn1
from cryptography import x509
from cryptography.hazmat.primitives import hashes, keywrap
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.kdf.x963kdf import X963KDF
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import InputError, ProtocolError, RefusedError
from smgwkit.wire.cms import ContentCipher, enveloped, seal, signed, structures, unseal
from support.peers import program

CONTENT = "Zählerstand 4711\r\n".encode() * 20
ECKA_EG = "0.4.0.127.0.7.1.1.5.1.1.3"
RFC_5753_SHA256 = "1.3.132.1.11.1"


class Party:
    def __init__(self, name, with_key_id=True):
        self.key = ec.generate_private_key(ec.BrainpoolP256R1())
        subject = x509.Name.from_rfc4514_string(f"CN={name}")
        dates = datetime(2020, 1, 1, tzinfo=UTC), datetime(2099, 1, 1, tzinfo=UTC)
        builder = x509.CertificateBuilder(subject, subject, self.key.public_key(), 1, *dates)
        if with_key_id:
            builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(self.key.public_key()), False)
        self.certificate = builder.sign(self.key, hashes.SHA256())


SENDER, RECIPIENT, STRANGER = Party("sender"), Party("recipient"), Party("stranger")


def sealed(content=CONTENT, sender=SENDER, recipient=RECIPIENT, **options):
    return seal(
        content,
        signer_certificate=sender.certificate,
        signer_key=sender.key,
        recipient_certificate=recipient.certificate,
        **options,
    )


def opened(data, **options):
    return unseal(
        data,
        signer_certificate=SENDER.certificate,
        recipient_certificate=RECIPIENT.certificate,
        recipient_key=RECIPIENT.key,
        **options,
    )


def signed_by_sender(inner, content_type=structures.AUTH_ENVELOPED_DATA):
    return signed.sign(content_type, inner, SENDER.certificate, SENDER.key)


def envelope_of(data):
    return structures.decode_enveloped(structures.decode_signed(data).content)


@pytest.fixture
def openssl(tmp_path):
    for name, party in (("sender", SENDER), ("recipient", RECIPIENT)):
        key = party.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (tmp_path / name).write_bytes(key + party.certificate.public_bytes(Encoding.PEM))

    def run(arguments, data):
        done = subprocess.run([program("openssl"), *arguments.split()], input=data, capture_output=True, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("cipher", ContentCipher)
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("content", [b"", bytes(16), CONTENT], ids=["empty", "block", "text"])
def test_round_trip(cipher, compress, content):
    assert opened(sealed(content, cipher=cipher, compress=compress)) == content


def test_the_fields_are_those_of_the_profile():
    outer = asn1.ContentInfo.load(sealed())["content"]
    signer = outer["signer_infos"][0].native
    assert (outer["version"].native, signer["version"]) == ("v3", "v3")
    assert [each["type"] for each in signer["signed_attrs"]] == ["content_type", "message_digest"]
    inner = asn1.AuthEnvelopedData.load(bytes(outer["encap_content_info"]["content"]))
    agreement = inner["recipient_infos"][0].chosen
    assert agreement["key_encryption_algorithm"]["algorithm"].dotted == ECKA_EG
    assert agreement["recipient_encrypted_keys"][0]["rid"].name == "r_key_id"
    assert agreement["ukm"].native is inner["auth_attrs"].native is None


def test_openssl_verifies_and_decrypts_ours(openssl):
    # Not compressed: that brings authAttrs, which OpenSSL 3.0 fails to parse.
    inner = openssl("cms -verify -binary -inform DER -CAfile sender", sealed())
    # OpenSSL knows the same key agreement under the identifier of RFC 5753 only.
    envelope = structures.decode_enveloped(inner)
    renamed = replace(envelope, recipients=[replace(envelope.recipients[0], agreement_algorithm=RFC_5753_SHA256)])
    content = asn1.AuthEnvelopedData.load(structures.encode_enveloped(renamed))
    message = asn1.ContentInfo({"content_type": "authenticated_enveloped_data", "content": content}).dump()
    plain = openssl("cms -decrypt -binary -inform DER -recip recipient", message)
    assert plain == CONTENT


@pytest.mark.parametrize(("bits", "digest"), [(128, "sha256"), (192, "sha384"), (256, "sha512")])
def test_we_open_what_openssl_encrypts_and_signs(openssl, bits, digest):
    message = openssl(
        f"cms -encrypt -binary -outform DER -keyid -aes-{bits}-gcm -recip recipient -keyopt ecdh_kdf_md:{digest}",
        CONTENT,
    )
    content = asn1.ContentInfo.load(message)["content"].untag()
    ecka_eg = ECKA_EG[:-1] + {128: "3", 192: "4", 256: "5"}[bits]
    content["recipient_infos"][0].chosen["key_encryption_algorithm"]["algorithm"] = ecka_eg
    data = openssl(
        f"cms -sign -binary -nodetach -outform DER -keyid -md {digest} -signer sender "
        f"-econtent_type {structures.AUTH_ENVELOPED_DATA}",
        content.dump(force=True),
    )
    assert opened(data) == CONTENT


def test_cbc_cmac_agrees_with_openssl_primitives(openssl):
    envelope = envelope_of(sealed(cipher=ContentCipher.AES_CBC_CMAC, compress=True))
    recipient = envelope.recipients[0]
    peer = ec.EllipticCurvePublicKey.from_encoded_point(ec.BrainpoolP256R1(), recipient.ephemeral_point)
    shared_info = bytes.fromhex("3015 300b 0609608648016503040105 a206 040400000080")
    wrapping_key = X963KDF(hashes.SHA256(), 16, shared_info).derive(RECIPIENT.key.exchange(ec.ECDH(), peer))
    keys = keywrap.aes_key_unwrap(wrapping_key, recipient.wrapped_key).hex()
    mac = openssl(
        f"mac -binary -cipher AES-128-CBC -macopt hexkey:{keys[32:]} CMAC", envelope.ciphertext + envelope.attributes
    )
    plain = openssl(f"enc -d -aes-128-cbc -K {keys[:32]} -iv {'0' * 32}", envelope.ciphertext)
    assert (mac, envelope.iv) == (envelope.mac, None)
    assert asn1.CompressedData.load(plain).decompressed == CONTENT


def test_another_signer_or_recipient_is_refused():
    with pytest.raises(RefusedError, match="not signed by CN=sender"):
        opened(sealed(sender=STRANGER))
    with pytest.raises(RefusedError, match="encrypted for another certificate"):
        opened(sealed(recipient=STRANGER))


def test_a_stranger_cannot_borrow_the_key_identifier():
    forged = replace(
        structures.decode_signed(sealed(sender=STRANGER)), signer_key_id=signed.identify(SENDER.certificate)[0]
    )
    with pytest.raises(RefusedError, match="signature is wrong"):
        opened(structures.encode_signed(forged, STRANGER.certificate.public_bytes(Encoding.DER)))


def test_swapped_content_is_refused():
    swapped = replace(structures.decode_signed(sealed()), content=structures.decode_signed(sealed(b"other")).content)
    with pytest.raises(RefusedError, match="not the one that was signed"):
        opened(structures.encode_signed(swapped, SENDER.certificate.public_bytes(Encoding.DER)))


@pytest.mark.parametrize("cipher", ContentCipher)
@pytest.mark.parametrize("field", ["ciphertext", "mac"])
def test_the_mac_holds_even_under_a_good_signature(cipher, field):
    envelope = envelope_of(sealed(cipher=cipher))
    altered = replace(envelope, **{field: getattr(envelope, field)[::-1]})
    with pytest.raises(RefusedError, match="cannot be decrypted"):
        opened(signed_by_sender(structures.encode_enveloped(altered)))


def test_signed_plain_text_is_refused():
    with pytest.raises(ProtocolError, match="not encrypted"):
        opened(signed_by_sender(CONTENT, structures.DATA))


@pytest.mark.parametrize("compress", [False, True])
def test_the_size_limit(compress):
    assert opened(sealed(bytes(1000), compress=compress), max_content_bytes=1000) == bytes(1000)
    for size in (1001, 1_000_000):
        with pytest.raises(ProtocolError, match="limit of 1,000 bytes"):
            opened(sealed(bytes(size), compress=compress), max_content_bytes=1000)


def test_a_cut_zlib_stream_is_refused():
    cut = structures.encode_compressed(zlib.compress(CONTENT)[:-3])
    recipient = signed.identify(RECIPIENT.certificate)
    inner = enveloped.encrypt(structures.COMPRESSED_DATA, cut, *recipient, ContentCipher.AES_GCM)
    with pytest.raises(ProtocolError, match="cut short"):
        opened(signed_by_sender(inner))


def test_unfit_certificates_and_keys_are_named():
    with pytest.raises(InputError, match="CN=bare has no subject key identifier"):
        sealed(recipient=Party("bare", with_key_id=False))
    with pytest.raises(InputError, match="does not belong"):
        seal(
            b"",
            signer_certificate=SENDER.certificate,
            signer_key=STRANGER.key,
            recipient_certificate=SENDER.certificate,
        )


def test_no_changed_byte_gives_other_content_or_a_foreign_error():
    data = sealed(b"content", compress=True)
    inner = structures.decode_signed(data).content
    key_id = signed.identify(RECIPIENT.certificate)[0]
    for original, read in ((data, opened), (inner, lambda each: enveloped.decrypt(each, key_id, RECIPIENT.key))):
        expected = read(original)
        for position in range(len(original)):
            altered = bytearray(original)
            altered[position] ^= 1 << position % 8
            try:
                result = read(bytes(altered))
            except (ProtocolError, RefusedError):
                continue
            assert result == expected


@given(st.integers(0, 400), st.integers(0, 20), st.binary(max_size=40))
def test_spliced_bytes_give_only_our_errors(start, length, junk):
    with pytest.raises((ProtocolError, RefusedError)):
        data = sealed()
        opened(data[:start] + junk + data[start + length : -1] + bytes([data[-1] ^ 1]))
