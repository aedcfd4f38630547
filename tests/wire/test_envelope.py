import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.pki.keys import MessageRefusedError
from smgwkit.wire import envelope
from smgwkit.wire.envelope import Header, Level

hexa = bytes.fromhex

# Test case 16 of McGrew and Viega, "The Galois/Counter Mode of Operation".
KEY = AESGCM(hexa("feffe9928665731c6d6a8f9467308308" * 2))
NONCE = hexa("cafebabefacedbaddecaf888")
PLAIN = hexa(
    "d9313225f88406e5a55909c5aff5269a86a7a9531534f7da2e4c303d8a318a721c3c0c95956809532fcf0e2449a6b525"
    "b16aedf5aa0de657ba637b39"
)
CIPHER = hexa(
    "522dc1f099567d07f47f37a32a84427d643a8cdcbfe5c0c97598a2bd2555d1aa8cb08e48590dbb3da7b08b1056828838"
    "c5f61e6393ba7a0abcc9f662"
)
TAG = hexa("76fc6ece0f4e1768cddf8853bb2d551b")
FIELDS = hexa("0000000000000001 0000000000000002 0000000000000003 0000000000000004") + NONCE


def test_encrypted_is_aes_gcm_as_published():
    assert KEY.encrypt(NONCE, PLAIN, hexa("feedfacedeadbeeffeedfacedeadbeefabaddad2")) == CIPHER + TAG
    head = hexa("f54d0103") + FIELDS
    data = envelope.protect(Header(Level.ENCRYPTED, 1, 2, 3, 4, NONCE), PLAIN, b"context", KEY)
    assert data[:-16] == head + CIPHER
    assert KEY.decrypt(NONCE, data[len(head) :], b"context" + head) == PLAIN


def test_authenticated_is_gmac_over_a_readable_payload():
    body = hexa("f54d0102") + FIELDS + b"{}"
    data = envelope.protect(Header(Level.AUTHENTICATED, 1, 2, 3, 4, NONCE), b"{}", b"context", KEY)
    assert data == body + KEY.encrypt(NONCE, b"", b"context" + body)


@given(st.text())
def test_no_text_is_taken_for_an_envelope(text):
    assert envelope.level_of(text.encode()) is Level.NONE


@given(st.sampled_from([b"\xf5", b"\xf5M\x01\x01", b"\xf5M\x01\x02", b"\xf5M\x01\x03"]), st.binary(max_size=100))
def test_junk_gives_only_our_error(start, rest):
    data = start + rest
    with pytest.raises(MessageRefusedError):
        if envelope.level_of(data) is Level.CHECKSUM:
            envelope.remove_checksum(data, b"")
        else:
            envelope.unprotect(envelope.read_header(data), data, b"", KEY)


def test_an_empty_payload_is_whole_and_a_byte_less_is_malformed():
    header = Header(Level.ENCRYPTED, 1, 2, 3, 4, NONCE)
    data = envelope.protect(header, b"", b"context", KEY)
    assert envelope.read_header(data) == header
    for junk in (data[:-1], b"\xf5M\x02" + data[3:], b"\xf5M\x01\x01" + data[4:]):
        with pytest.raises(MessageRefusedError) as raised:
            envelope.read_header(junk)
        assert raised.value.reason == "malformed"
